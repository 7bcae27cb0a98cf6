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


def limits_of(
    bounds: Any, tensors: Sequence[Tensor], labels: Sequence[str] = (), *, keep_graph: bool = False
) -> Limits | None:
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
    labels = labels or ["a parameter"] * len(tensors)
    limits = []
    sides = (_by_tensor(side, tensors) for side in bounds)
    for *pair, like, label in zip(*sides, tensors, labels, strict=True):
        fitted = _fitted(pair[0], like, label, -torch.inf), _fitted(pair[1], like, label, torch.inf)
        low, high = (side.detach() for side in fitted)
        crossed = ~((low <= high) & (low < torch.inf) & (high > -torch.inf))
        if crossed.any():
            raise ValueError(
                f"bounds are crossed or NaN at {int(crossed.sum())} variables of {label}, the "
                f"first with low={float(low[crossed][0]):g} and high={float(high[crossed][0]):g}. "
                "Give (low, high) with low <= high."
            )
        limits.append(fitted if keep_graph else (low, high))
    return limits


def box_of(limits: Sequence[tuple[Tensor, Tensor] | None], variables: Variables) -> Box | None:
    """`limits` has an entry for each tensor of the variables."""
    if all(pair is None for pair in limits):
        return None
    sides: list[list[Tensor]] = [[], []]
    charted = {id(tensor) for tensor, _ in variables.placed}
    for pair, size, given in zip(limits, variables.sizes, variables.given, strict=True):
        if pair is not None and id(given) in charted:
            if any(side.isfinite().any() for side in pair):
                variables.refuse_manifolds("bounds")
            pair = None
        for side, default in enumerate((-torch.inf, torch.inf)):
            unlimited = torch.full((size,), default, device=variables.device)
            sides[side].append(unlimited if pair is None else pair[side])
    return Box(*map(variables.join, sides))


def _by_tensor(given: Any, tensors: Sequence[Tensor]) -> Sequence[Any]:
    if isinstance(given, tuple | list) and len(given) == len(tensors):
        return given
    sizes = [tensor.numel() for tensor in tensors]
    if len(tensors) > 1 and getattr(given, "shape", None) == (sum(sizes),):
        parts = zip(torch.as_tensor(given).split(sizes), tensors, strict=True)
        return [part.reshape(like.shape) for part, like in parts]
    return [given] * len(tensors)


def _fitted(given: Any, like: Tensor, label: str, default: float) -> Tensor:
    try:
        return as_tensor_like(default if given is None else given, like).expand(like.shape)
    except (RuntimeError, TypeError, ValueError) as error:
        shape = tuple(given.shape) if hasattr(given, "shape") else reprlib.repr(given)
        raise ValueError(
            f"bounds of shape or value {shape} do not fit {label} of shape "
            f"{tuple(like.shape)}. Give numbers, tensors that broadcast, or one for each parameter."
        ) from error


def as_tensor_like(given: Any, like: Tensor) -> Tensor:
    """In the dtype and on the device of `like`. Tensors in a list keep their graphs."""
    if isinstance(given, np.ndarray):
        given = given.copy()  # torch takes neither negative strides nor read-only memory.
    if isinstance(given, tuple | list) and _has_graph(given):
        return torch.stack([as_tensor_like(part, like) for part in given])
    return torch.as_tensor(given, dtype=like.dtype, device=like.device)


def _has_graph(given: Any) -> bool:
    if isinstance(given, tuple | list):
        return any(map(_has_graph, given))
    return isinstance(given, Tensor) and given.requires_grad
