"""Read `global_indices`: which of the whole problem's variables a rank's parameters hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..closure.variables import Variables
from ..linear.block_jacobi import MAX_WIDTH
from .ownership import Array

Numbers = list[Array | None]


def numbers_of(given: Any, tensors: Sequence[Tensor], variables: Variables) -> Numbers | None:
    """An array for each tensor of the variables. `given` has an entry for each of `tensors`."""
    if given is None:
        return None
    entries = _entries(given)
    if len(entries) != len(tensors):
        raise ValueError(
            f"global_indices has {len(entries)} entries for {len(tensors)} parameters. Give an "
            "integer tensor for each, in order, or None for one that every rank holds whole."
        )
    by_tensor = dict(zip(map(id, tensors), entries, strict=True))
    return [_checked(by_tensor[id(tensor)], tensor) for tensor in variables.tensors]


def _entries(given: Any) -> list[Any]:
    is_list = isinstance(given, tuple | list) and not all(map(np.isscalar, given))
    return list(given) if is_list else [given]


def _checked(given: Any, like: Tensor) -> Array | None:
    if given is None:
        return None
    numbers = given.numpy(force=True) if isinstance(given, Tensor) else np.asarray(given)
    if numbers.dtype.kind not in "iu":
        raise TypeError(f"global_indices must be integers, not {numbers.dtype}. Use .long().")
    if numbers.shape != like.shape[: numbers.ndim]:
        raise ValueError(
            f"global_indices of shape {numbers.shape} do not fit a parameter of shape "
            f"{tuple(like.shape)}. Give a number for each row, or for each entry."
        )
    ordered = np.sort(numbers, axis=None, kind="stable")
    if len(ordered) and ordered[0] < 0:
        raise ValueError(f"global_indices must not be negative, but one is {ordered[0]}.")
    if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise ValueError(
            f"global_indices hold {twice[0]} twice. List each variable once on a rank, and index "
            "it twice in the loss."
        )
    return numbers.astype(np.int64)


def shapes_of(numbers: Numbers | None, variables: Variables) -> list[Any]:
    """What all ranks must have in common: of a numbered parameter, the shape of a row."""
    lists = numbers or [None] * len(variables.tensors)
    return [
        (tuple(tensor.shape[0 if rows is None else rows.ndim :]), tensor.dtype)
        for tensor, rows in zip(variables.tensors, lists, strict=True)
    ]


def keys_of(numbers: Numbers, variables: Variables) -> Array:
    """A key for each variable, in a range for each parameter."""
    span, keys = 2**62 // len(numbers), []
    for place, (rows, size) in enumerate(zip(numbers, variables.sizes, strict=True)):
        rows = np.zeros(1, np.int64) if rows is None else rows.ravel()
        width = size // max(len(rows), 1)
        if (int(rows.max(initial=0)) + 1) * width > span or rows.min(initial=0) < 0:
            raise ValueError(f"global_indices must be below {span // width:,} here.")
        keys.append((place * span + rows[:, None] * width + np.arange(width)).ravel())
    return np.concatenate(keys)


def fields_of(variables: Variables, positions: Array) -> Array:
    """Which quantity each of these variables is: a parameter, or a column of one with few."""
    shapes = [
        (torch.view_as_real(t.detach()) if t.is_complex() else t).shape for t in variables.tensors
    ]
    widths = np.array([s[-1] if len(s) > 1 and 0 < s[-1] <= MAX_WIDTH else 1 for s in shapes])
    starts = np.cumsum([0, *variables.sizes])
    tensors = np.searchsorted(starts, positions, side="right") - 1
    return (widths.cumsum() - widths)[tensors] + (positions - starts[tensors]) % widths[tensors]
