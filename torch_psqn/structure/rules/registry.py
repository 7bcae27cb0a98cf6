"""The table of op rules, and what a rule may ask of its caller.

A rule takes the op's arguments as ATen passes them. Floating-point tensors, Python numbers that
act as data, and masks that depend on the variables arrive as nodes; constant integer and Boolean
tensors arrive as CPU tensors. It returns a node, or one per output (None for an output that it
cannot give). It raises `UnsplittableError` for a case that it does not cover.

A rule must not look at the values of constants, as they change between steps. The exceptions go
through `nonzeros`, `pinned` and `derived`, which follow those changes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from ..graph.constants import all_values
from ..graph.nodes import Constant, Node, UnsplittableError
from ..graph.positions import Array
from ..record.torch_internals import Op

Rule = Callable[..., Node | Sequence[Node | None]]
_AnyRule = TypeVar("_AnyRule", bound=Rule)
_RULES: dict[str, tuple[Rule, bool]] = {}
# The name of the rule for pointwise ops that have none of their own.
ANY_POINTWISE = "*"


class SparseConstant(NamedTuple):
    """A sparse tensor as stored: `indices` is [dimensions, entries], and may repeat."""

    indices: Array
    values: Node
    shape: tuple[int, ...]


# Follows new constants, and says whether the structure still holds.
Watcher = Callable[[], bool]
_watchers: ContextVar[list[Watcher]] = ContextVar("watchers")
# While set, a structure holds only if the new constants would lead to that very one.
reloads_strictly: ContextVar[bool] = ContextVar("strictly", default=False)
current_dtype: ContextVar[torch.dtype] = ContextVar("dtype")


def rule(*names: str, takes_op: bool = False) -> Callable[[_AnyRule], _AnyRule]:
    """Register a rule for every overload of the named ops, in-place variants included."""

    def register(function: _AnyRule) -> _AnyRule:
        _RULES.update(dict.fromkeys(names, (function, takes_op)))
        return function

    return register


def rule_for(name: str, op: Op) -> Rule:
    if name not in _RULES and torch.Tag.pointwise in op.tags:
        name = ANY_POINTWISE
    if name not in _RULES or op.namespace != "aten":
        raise UnsplittableError("has no rule for finding elements")
    function, takes_op = _RULES[name]
    return partial(function, op) if takes_op else function


def result_dtype() -> torch.dtype:
    """The dtype of the current op's first output. Nodes themselves have none."""
    return current_dtype.get()


def nonzeros(node: Node, *, at_most: float = 1.0) -> Array | None:
    """The mask of a constant's nonzero entries, or None if their share exceeds `at_most`.

    The structure may rest on the mask: the loss is split anew if one of the zeros changes.
    """

    def find() -> Array | None:
        mask = all_values(node) != 0
        return None if np.count_nonzero(mask) > at_most * mask.size else mask

    def holds() -> bool:
        if not reloads_strictly.get():
            return mask is None or not all_values(node)[~mask].any()
        new = find()
        return new is mask if new is None or mask is None else np.array_equal(new, mask)

    mask = find()
    _watchers.get().append(holds)
    return mask


def pinned(node: Node) -> Array:
    """The values of a constant. The loss is split anew if any of them changes."""
    values = all_values(node).copy()
    _watchers.get().append(lambda: np.array_equal(all_values(node), values, equal_nan=True))
    return values


def derived(node: Node, function: Callable[[Array], Array] = np.asarray) -> Constant:
    """A function of a constant as a whole, computed now and whenever the constants change."""
    result = Constant(function(all_values(node)))

    def follow() -> bool:
        result.load(function(all_values(node)))
        return True

    _watchers.get().append(follow)
    return result


@contextmanager
def collecting_watchers(watchers: list[Watcher]) -> Iterator[None]:
    token = _watchers.set(watchers)
    try:
        yield
    finally:
        _watchers.reset(token)
