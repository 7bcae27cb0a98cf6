"""True Hessian products: by differences of gradients, where nothing better is to be had."""

import math

import torch
from torch import Tensor

from .bounds import Box
from .protocols import Objective, Point
from .vectors import is_finite

# A step is tried again if it was this many times too long or too short, and changes by `_LEAP`
# at most. Five tries so span the units from 10⁻¹⁶ to 10¹⁶.
_SLACK, _LEAP, _TRIES = 100.0, 1e4, 5


def without_constant(point: Point, gained: float, eps: float) -> Point:
    """For sizing differences: a loss that is far larger than its gains is mostly a constant."""
    return point._replace(
        magnitude=min(point.magnitude, max(100 * gained, eps**0.5 * point.magnitude))
    )


def true_product(objective: Objective, box: Box | None, point: Point, v: Tensor) -> Tensor:
    """H·v at the accepted point."""
    product = objective.hessian_product(v)
    is_usable = product is not None and is_finite(product)
    return (
        product
        if product is not None and is_usable
        else _difference_product(objective, box, point, v)
    )


def _difference_product(objective: Objective, box: Box | None, point: Point, v: Tensor) -> Tensor:
    """H·v, from points within the bounds.

    The step is fitted to the curvature that it finds, as in Gill, Murray, Saunders and Wright
    (1983), so it does not depend on the units of the variables.
    """
    x, eps = point.x, objective.eps
    speed = float((v.abs() / x.abs().clamp_min(1)).max())
    if not 0 < speed < math.inf:
        return torch.zeros_like(v)
    # Below this, rounding x + t·v spoils two of the digits that are left.
    shortest = 100 * eps * float((x * v).abs().sum() / v.dot(v))
    slope = abs(float(torch.where(v == 0, 0, point.gradient).dot(v)))
    length = max(math.sqrt(eps) / speed, shortest)
    for _ in range(_TRIES):
        product = _quotient(objective, box, point, length, v)
        curvature = abs(float(torch.where(v == 0, 0, product).dot(v)))
        if not math.isfinite(curvature):
            wanted = length / _LEAP
        elif curvature > 0:  # The step changes the loss by √ε of its size, in the second order.
            size = max(point.magnitude, slope * slope / curvature)
            wanted = math.sqrt(math.sqrt(eps) * size / curvature) or length
        else:
            wanted = length * _LEAP if slope else length
        wanted = max(min(max(wanted, length / _LEAP), length * _LEAP), shortest)
        if wanted < length * _SLACK and length < wanted * 3:
            break
        length = wanted
    return product.nan_to_num(0, 0, 0)


def _quotient(
    objective: Objective, box: Box | None, point: Point, length: float, v: Tensor
) -> Tensor:
    """A variable with no room ahead steps back instead."""
    x, move = point.x, length * v
    is_blocked = torch.zeros_like(x, dtype=torch.bool)
    if box is not None:
        is_blocked = box.project(x + move) != x + move
    change = torch.zeros_like(x)
    for sign, part in (1, move.masked_fill(is_blocked, 0)), (-1, move.masked_fill(~is_blocked, 0)):
        if part.any():
            end = x + sign * part
            end = objective.representable(end if box is None else box.project(end))
            change += sign * (objective.gradient(end) - point.gradient)
    return change / length
