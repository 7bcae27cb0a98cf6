"""The user's `bounds`, as flat vectors."""

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..solver.bounds import Box
from .variables import Variables

Limits = list[tuple[Tensor, Tensor]]


def limits_of(bounds: Any, tensors: Sequence[Tensor]) -> Limits | None:
    """(low, high) for each tensor. A side is None, a number, an array, or a list by tensor."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be a pair (low, high), not {reprlib.repr(bounds)}. Each of the two is a "
            "number, a tensor or None."
        )
    if any(tensor.is_complex() for tensor in tensors):
        raise TypeError("bounds cannot apply to complex parameters. Use a real tensor per part.")
    lows, highs = _side(bounds[0], tensors, -torch.inf), _side(bounds[1], tensors, torch.inf)
    for low, high in zip(lows, highs, strict=True):
        crossed = ~((low <= high) & (low < torch.inf) & (high > -torch.inf))
        if crossed.any():
            raise ValueError(
                f"bounds are crossed or NaN at {int(crossed.sum())} variables, the first with low="
                f"{float(low[crossed][0]):g} and high={float(high[crossed][0]):g}. "
                "Give (low, high) with low <= high."
            )
    return list(zip(lows, highs, strict=True))


def box_of(limits: Sequence[tuple[Tensor, Tensor] | None], variables: Variables) -> Box | None:
    """`limits` has an entry for each tensor of the variables."""
    if all(pair is None for pair in limits):
        return None
    sides: list[list[Tensor]] = [[], []]
    for pair, size in zip(limits, variables.sizes, strict=True):
        for side, default in enumerate((-torch.inf, torch.inf)):
            unlimited = torch.full((size,), default, device=variables.device)
            sides[side].append(unlimited if pair is None else pair[side])
    return Box(*map(variables.join, sides))


def _side(given: Any, tensors: Sequence[Tensor], default: float) -> list[Tensor]:
    if isinstance(given, tuple | list) and len(given) == len(tensors):
        return [_fitted(*pair, default) for pair in zip(given, tensors, strict=True)]
    sizes = [tensor.numel() for tensor in tensors]
    if len(tensors) > 1 and getattr(given, "shape", None) == (sum(sizes),):
        parts = zip(torch.as_tensor(given).split(sizes), tensors, strict=True)
        return [_fitted(part.reshape(like.shape), like, default) for part, like in parts]
    return [_fitted(given, tensor, default) for tensor in tensors]


def _fitted(given: Any, like: Tensor, default: float) -> Tensor:
    if isinstance(given, np.ndarray):
        given = given.copy()  # torch takes neither negative strides nor read-only memory.
    try:
        side = torch.as_tensor(
            default if given is None else given, dtype=like.dtype, device=like.device
        )
        return side.detach().expand(like.shape)
    except (RuntimeError, TypeError, ValueError) as error:
        shape = tuple(given.shape) if hasattr(given, "shape") else reprlib.repr(given)
        raise ValueError(
            f"bounds of shape or value {shape} do not fit a parameter of shape "
            f"{tuple(like.shape)}. Give numbers, tensors that broadcast, or one for each parameter."
        ) from error
