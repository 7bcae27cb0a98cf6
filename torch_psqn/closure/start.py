"""The `x0` of `minimize` and `partition`, as variables of our own."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .charts import variables_of
from .limits import Limits, limits_of
from .manifolds import dressed, plain
from .trees import Branch, branch_of, holds_only_numbers
from .variables import check_dtype

_ABSENT = Branch({}, lambda _: None)  # As for a layer with no bias.


class Start:
    """`x0` is a tensor, an array, a list of numbers or a pytree; or a tuple, one per argument."""

    def __init__(self, x0: Any) -> None:
        # A list of tensors with dimensions can only mean several arguments.
        if isinstance(x0, list) and any(isinstance(x, Tensor) and x.ndim for x in x0):
            x0 = tuple(x0)
        self._is_tuple = isinstance(x0, tuple)
        self._tensors: list[Tensor] = []
        self._labels: list[str] = []
        self._has_trees = False
        if self._is_tuple:
            parts = {at: self._argument(part, f"x0[{at}]") for at, part in enumerate(x0)}
            self._tree: Branch | int = Branch(parts, getattr(type(x0), "_make", tuple))
        else:
            self._tree = self._argument(x0, "x0")
        if not any(tensor.numel() for tensor in self._tensors):
            raise ValueError("x0 is empty. Give at least one variable.")
        self.variables = variables_of(self._tensors, self._labels)

    def bind(
        self, loss: Callable[..., Tensor], tensors: list[Tensor] | None = None
    ) -> Callable[[], Tensor]:
        """`loss` as a closure over the variables, or over `tensors` that are like them."""
        if not callable(loss):
            raise TypeError(
                f"loss must be a function of x0, not a {type(loss).__name__}. "
                "Pass the function itself, without calling it."
            )
        leaves = tensors or self.variables.given
        # The containers are made anew for each call, as a loss may pop from them.
        if self._is_tuple:
            return lambda: loss(*self.rebuilt(leaves))
        return lambda: loss(self.rebuilt(leaves))

    def of_flat(self, loss: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
        """`loss` as a function of the flat vector, which leaves the variables alone."""
        return lambda x: self.bind(loss, self.variables.points(x))()

    def shaped(self, x: Tensor) -> Any:
        return self.rebuilt(self.variables.points(x))

    def rebuilt(self, tensors: list[Tensor]) -> Any:
        """A tensor for each of the variables, in the containers of `x0`."""
        return tensors[0] if isinstance(self._tree, int) else self._tree.filled(tensors)

    def limits(self, bounds: Any, *, keep_graph: bool = False) -> Limits | None:
        """`bounds` is (low, high) with each side shaped like `x0`, or a dict of such pairs."""
        if self._has_trees and bounds is not None:
            if isinstance(bounds, Mapping):
                bounds = [_side_of(bounds, side) for side in (0, 1)]
            if isinstance(bounds, tuple | list):
                bounds = [self.by_tensor(side) for side in bounds]
        return limits_of(bounds, self.variables.given, self._labels, keep_graph=keep_graph)

    def by_tensor(self, side: Any) -> Any:
        """A list with an entry for each tensor, if `side` is a pytree like `x0`."""
        if not (self._has_trees and isinstance(self._tree, Branch)) or branch_of(side) is None:
            return side
        return self._tree.spread(side, "x0")

    def _argument(self, given: Any, label: str) -> Branch | int:
        """Lists of rows, arrays and tensors of no dimension make one tensor, as for NumPy."""
        if holds_only_numbers(given, _is_row):
            return self._leaf(given, label)
        return self._node(given, label)

    def _node(self, given: Any, label: str) -> Branch | int:
        is_numbers = (
            type(given) in (list, tuple) and given and holds_only_numbers(given, np.isscalar)
        )
        branch = None if is_numbers else branch_of(given)
        if branch is None:
            return self._leaf(given, label)
        self._has_trees = True
        parts = {
            key: _ABSENT if part is None else self._node(part, label + branch.label(key))
            for key, part in branch.parts.items()
        }
        return branch._replace(parts=parts)

    def _leaf(self, given: Any, label: str) -> int:
        if not isinstance(given, Tensor):
            array = _as_array(given, label)
            given = torch.from_numpy(array if array.dtype.kind in "fc" else array.astype(float))
        check_dtype(given, label)
        with torch.inference_mode(False):
            copy = plain(given).detach().clone(memory_format=torch.contiguous_format)
            self._tensors.append(dressed(copy, given).requires_grad_())
        self._labels.append(label)
        return len(self._tensors) - 1


def _is_row(given: Any) -> bool:
    return not given.ndim if isinstance(given, Tensor) else branch_of(given) is None


def _side_of(pairs: Any, side: int) -> Any:
    if isinstance(pairs, Mapping):
        return {key: _side_of(pair, side) for key, pair in pairs.items()}
    if pairs is not None and not (isinstance(pairs, tuple | list) and len(pairs) == 2):
        raise ValueError(
            f"a dict of bounds must hold pairs (low, high), not {reprlib.repr(pairs)}. "
            "Or give one pair of dicts."
        )
    return pairs and pairs[side]


def _as_array(given: Any, label: str) -> np.typing.NDArray[Any]:
    if isinstance(given, list):
        given = [entry.item() if isinstance(entry, Tensor) else entry for entry in given]
    try:
        array = np.array(given)
    except ValueError:  # Rows of unequal lengths.
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{label} must hold numbers in rows of one length, not {reprlib.repr(given)}. Pass a "
            "tensor, array, list or dict, or a tuple with one for each argument of the loss."
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)
