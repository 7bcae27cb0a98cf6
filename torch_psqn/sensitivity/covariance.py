"""Covariances: the inverse of a Hessian, whole or in blocks."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..closure.variables import Variables
from ..devices import widened
from ..elements.split_loss import SplitLoss
from .graphs import Scalar
from .hessian import ALWAYS_FORMED, Hessian, in_widest
from .inverse import Inverse, inverse_of
from .shifted import FLAT, Definite, IndefiniteError, dominant, leading, shifts
from .squares import squares_of
from .unsplit_squares import unsplit_squares

KINDS = ("likelihood", "least-squares")
# CG takes about this many products for a column, where forming the matrix takes one a variable.
_PRODUCTS_A_COLUMN = 30
# The matrix, its sparse form with indices, their copies and the factor.
_BYTES_A_DENSE_ENTRY = 64
# Less negative curvature than this, beside the diagonal, may be a symmetry's at an inexact x.
_CLEARLY_NEGATIVE = 1e-3


def covariance(
    loss: SplitLoss,
    function: Scalar,
    variables: Variables,
    x: Tensor,
    blocks: Any,
    kind: str,
    memory_budget: int,
) -> Tensor:
    if kind not in KINDS:
        raise ValueError(f"kind must be 'likelihood' or 'least-squares', not {kind!r}")
    positions = _positions(blocks, len(x), memory_budget)
    loss = in_widest(loss)
    point = x.to(loss.dtype)
    gradient = loss.gradient(point)
    if not (math.isfinite(loss.value(point)[0]) and gradient.isfinite().all()):
        raise ValueError(
            "the loss or its gradient is NaN or infinite at x, so it has no covariance"
        )
    affordable = min(
        _PRODUCTS_A_COLUMN * positions.numel(), math.isqrt(memory_budget // _BYTES_A_DENSE_ENTRY)
    )
    formed_up_to = max(ALWAYS_FORMED, affordable)
    if kind == "likelihood":
        hessian, variance = Hessian.at(loss, point, "exact", formed_up_to), 1.0
    else:
        hessian, variance = _gauss_newton(loss, function, point, formed_up_to, memory_budget)
    try:
        inverse = inverse_of(hessian, positions, memory_budget)
        flat = _flat_direction(inverse)
        if flat is None and kind == "likelihood":
            flat = _passing_curvature(inverse, loss, point, gradient, variables.eps)
        if flat is None:
            entries = (variance * inverse.blocks()).to(x.device, x.dtype)
            return entries[0] if blocks is None else entries
        is_negative = False
    except IndefiniteError:
        flat, is_negative = _lowest_direction(hessian, memory_budget)
    names = variables.names_of(leading(flat))
    if is_negative:
        raise ValueError(
            f"x is not a minimum, so it has no covariance: the loss curves downward along {names}. "
            "Minimise it first."
        )
    raise ValueError(
        f"the loss does not determine {names}: the Hessian is singular, as far as x tells. Remove "
        "redundant parameters, or add a prior, such as one that pins a graph's first pose."
    )


def _gauss_newton(
    loss: SplitLoss, function: Scalar, x: Tensor, formed_up_to: int, memory_budget: int
) -> tuple[Hessian, float]:
    """2 JᵀJ, and 2 s²."""
    if loss.whole is None:
        total, number = squares_of(loss, x)
        hessian = Hessian.at(loss, x, "gauss-newton", formed_up_to)
    elif _BYTES_A_DENSE_ENTRY * len(x) ** 2 > memory_budget:
        raise MemoryError(
            f"this loss did not split, so JᵀJ is dense, and with {len(x):,} variables would not "
            f"fit in memory_budget={memory_budget:,}. Raise that, or use kind='likelihood'."
        )
    else:
        (total, number), matrix = unsplit_squares(function, x)
        hessian = Hessian(loss)
        hessian.hold_dense(matrix)
    if number <= len(x):
        raise ValueError(
            f"{number} residuals leave no degree of freedom for {len(x)} variables, so the noise "
            "cannot be estimated. If you know it, divide the residuals by it, halve the loss and "
            "use kind='likelihood'."
        )
    return hessian, 2 * total / (number - len(x))


def _positions(blocks: Any, size: int, memory_budget: int) -> Tensor:
    """[m, k] on the host."""
    if blocks is None:
        positions = torch.arange(size, device="cpu")[None]
    else:
        given = blocks.copy() if isinstance(blocks, np.ndarray) else blocks
        positions = torch.as_tensor(given, device="cpu")
    if positions.is_floating_point() or positions.is_complex() or positions.dtype == torch.bool:
        raise TypeError(f"blocks must hold integer positions, not {positions.dtype}")
    if positions.ndim != 2:
        raise ValueError(
            f"blocks must have the shape [m, k], for m blocks of k variables, not "
            f"{list(positions.shape)}. For variances alone, pass positions[:, None]."
        )
    positions = positions.long()
    if (outside := (positions < -size) | (positions >= size)).any():
        raise ValueError(
            f"blocks holds the position {int(positions[outside][0])}, of only {size} variables"
        )
    count, width = positions.shape
    if (needed := 8 * count * width**2) > memory_budget:
        what = "the whole covariance" if blocks is None else f"{count:,} blocks"
        raise MemoryError(
            f"{what} of {width:,} variables would take {needed / 2**30:,.1f} GiB, above "
            f"memory_budget={memory_budget:,}. Ask for small `blocks`, or raise memory_budget."
        )
    return positions % size


def _flat_direction(inverse: Inverse) -> Tensor | None:
    """Round-off may leave a singular matrix positive pivots, so find its least eigenvalue."""
    direction, growth = dominant(lambda v: inverse.solve(v * inverse.units**2), inverse.units, 3)
    return None if growth * FLAT * inverse.hessian.noise < 1 else direction


def _passing_curvature(
    inverse: Inverse, loss: SplitLoss, x: Tensor, gradient: Tensor, eps: float
) -> Tensor | None:
    """A direction that owes its curvature to the small gradient that is left, as a rotation may."""
    step = inverse.solve(widened(gradient))
    length, reach = float(step.abs().max()), float(x.abs().max())
    if not 0 < length <= eps ** (1 / 3) * reach:
        return None  # Not at a minimum, so the Hessian is taken as it is.
    # The change over so short a step may be all round-off, so a longer one is scaled down.
    stretch = max(1, math.sqrt(inverse.hessian.noise) * reach / length)
    moved = Hessian.at(loss, x - stretch * step, formed_up_to=0)

    def change(v: Tensor) -> Tensor:
        return inverse.solve(moved.product(v) - inverse.hessian.product(v)) / stretch

    direction, drift = dominant(change, inverse.units, 3)
    return direction if drift > 0.25 else None


def _lowest_direction(hessian: Hessian, memory_budget: int) -> tuple[Tensor, bool]:
    """Of a matrix that is not positive definite, and whether it is clearly indefinite."""
    free = torch.ones(hessian.pattern.size, dtype=torch.bool, device=hessian.device)
    for shift in shifts(FLAT * hessian.noise, 10):
        is_negative = shift > _CLEARLY_NEGATIVE
        try:
            system = Definite(hessian, free, shift, memory_budget)
            return system.lowest_direction(30), is_negative
        except IndefiniteError:
            pass
    raise ValueError("the Hessian at x is not finite, so it has no covariance")
