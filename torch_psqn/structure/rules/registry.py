"""The table of op rules, and what a rule may ask of its caller.

A rule takes the op's arguments as ATen passes them. Floating-point tensors, Python numbers that
act as data, and masks that depend on the variables arrive as nodes; constant integer and Boolean
tensors arrive as CPU tensors. It returns a node, or one per output (None for an output that it
cannot give). It raises `UnsplittableError` for a case that it does not cover.

A rule must not look at the values of constants, as they change between steps. The one exception
goes through `nonzeros`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..constants import all_values
from ..nodes import Node, UnsplittableError
from ..positions import Array
from ..torch_internals import Op

Rule = Callable[..., Node | Sequence[Node | None]]
_AnyRule = TypeVar("_AnyRule", bound=Rule)
_RULES: dict[str, tuple[Rule, bool]] = {}


class SparseConstant(NamedTuple):
    """A sparse tensor as stored: `indices` is [dimensions, entries], and may repeat."""

    indices: Array
    values: Node
    shape: tuple[int, ...]


class ZeroPattern(NamedTuple):
    node: Node
    zeros: Array

    def holds(self) -> bool:
        return not all_values(self.node)[self.zeros].any()


_patterns: ContextVar[list[ZeroPattern]] = ContextVar("patterns")


def rule(*names: str, takes_op: bool = False) -> Callable[[_AnyRule], _AnyRule]:
    """Register a rule for every overload of the named ops, in-place variants included."""

    def register(function: _AnyRule) -> _AnyRule:
        _RULES.update(dict.fromkeys(names, (function, takes_op)))
        return function

    return register


def rule_for(name: str, op: Op) -> Rule:
    if name not in _RULES:
        raise UnsplittableError("has no rule for finding elements")
    function, takes_op = _RULES[name]
    return partial(function, op) if takes_op else function


def nonzeros(node: Node, *, at_most: float = 1.0) -> Array | None:
    """The mask of a constant's nonzero entries, or None if their share exceeds `at_most`.

    The structure may rest on the mask: the loss is split anew if one of the zeros changes.
    """
    mask = all_values(node) != 0
    if np.count_nonzero(mask) > at_most * mask.size:
        return None
    _patterns.get().append(ZeroPattern(node, ~mask))
    return mask


@contextmanager
def collecting_zero_patterns(patterns: list[ZeroPattern]) -> Iterator[None]:
    token = _patterns.set(patterns)
    try:
        yield
    finally:
        _patterns.reset(token)
