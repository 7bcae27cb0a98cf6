"""The `x0` of `minimize` and `partition`, as variables of our own."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .variables import Variables, check_dtype


class Start:
    """`x0` is a tensor, an array or a list of numbers; or a tuple of those, one per argument."""

    def __init__(self, x0: Any) -> None:
        # A list of tensors with dimensions can only mean several arguments.
        is_list_of_tensors = isinstance(x0, list) and any(
            isinstance(x, Tensor) and x.ndim for x in x0
        )
        self._is_tuple = isinstance(x0, tuple) or is_list_of_tensors
        tensors = [_as_leaf(part) for part in (x0 if self._is_tuple else [x0])]
        if not any(tensor.numel() for tensor in tensors):
            raise ValueError("x0 is empty. Give at least one variable.")
        self.variables = Variables(tensors)

    def bind(self, loss: Callable[..., Tensor]) -> Callable[[], Tensor]:
        if not callable(loss):
            raise TypeError(
                f"loss must be a function of x0, not a {type(loss).__name__}. "
                "Pass the function itself, without calling it."
            )
        return lambda: loss(*self.variables.tensors)

    def shaped(self, x: Tensor) -> Tensor | tuple[Tensor, ...]:
        parts = self.variables.split(x)
        return tuple(parts) if self._is_tuple else parts[0]


def _as_array(given: Any) -> np.typing.NDArray[Any]:
    if isinstance(given, list):
        given = [entry.item() if isinstance(entry, Tensor) else entry for entry in given]
    try:
        array = np.array(given)
    except ValueError:  # Rows of unequal lengths.
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"x0 must hold numbers in rows of one length, not {reprlib.repr(given)}. Pass a "
            "tensor, array or list, or a tuple of them with one for each argument of the loss."
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _as_leaf(given: Any) -> Tensor:
    if not isinstance(given, Tensor):
        array = _as_array(given)
        given = torch.from_numpy(array if array.dtype.kind in "fc" else array.astype(np.float64))
    check_dtype(given, "x0")
    with torch.inference_mode(False):
        return given.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
