"""A small loss whose Hessian is to be had only by products, as the dense solver's one part."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...devices import widened
from ..bounds import Box
from ..differences import true_product, without_constant
from ..protocols import Objective, Point
from ..vectors import is_finite
from .parts import Expansion

# Nocedal and Wright's (2006, 6.26) test for an SR1 update, but in the metric of the diagonal.
_LEAST_COSINE = 1e-8
_TRIES, _SHRINK = 14, 8


class OnePart:
    """Between true Hessians, SR1 updates serve, which no change of units affects either."""

    offset = 0.0

    def __init__(self, objective: Objective, point: Point, box: Box | None, is_split: bool) -> None:
        self._objective, self._box = objective, box
        self.hessian_cost: int | None = 0 if is_split else len(point.x)
        self.gained = 0.0
        self.index = torch.arange(len(point.x), device=point.x.device)[None]
        self.accuracy = math.sqrt(objective.eps)

    def expand(self, point: Point, is_first: bool) -> Tensor:
        basis = torch.eye(len(point.x), dtype=point.x.dtype, device=point.x.device)
        products = [self._product(point, axis) for axis in basis]
        columns = widened(torch.stack(products))
        # A closure that masks a variable's gradient means to keep it still.
        columns = columns * columns.any(0)[:, None]
        may_probe = is_first and (self.hessian_cost or not self._objective.may_change)
        return _table(point, columns / 2, self._bends(point, basis, columns) if may_probe else None)

    def _bends(self, point: Point, basis: Tensor, hessian: Tensor) -> Tensor:
        """The inverse square of the length over which each variable's own parabola holds.

        With no residuals to look at, that is found by trying. Later steps go by their ratios.
        """
        bends, noise = [], 100 * self._objective.eps * point.magnitude
        pairs = zip(point.gradient.tolist(), hessian.diagonal().tolist(), strict=True)
        for axis, (slope, curvature) in zip(basis, pairs, strict=True):
            stiffness = max(abs(curvature), slope * slope / (2 * point.magnitude or math.inf))
            whole = math.sqrt(2 * point.magnitude / stiffness) if stiffness > 0 else 0.0
            length = whole if math.isfinite(slope) else 0.0
            for _ in range(_TRIES):
                x = point.x - math.copysign(length, slope) * axis
                x = self._objective.representable(x if self._box is None else self._box.project(x))
                if not 0 < abs(move := float((x - point.x).dot(axis))) < math.inf:
                    break
                first, second = slope * move, curvature * move * move / 2
                error = abs(self._objective.value(x)[0] - point.value - first - second)
                if error <= (abs(first) + abs(second)) / 2 + noise:
                    break
                length = abs(move) / _SHRINK
            bends.append(1 / length / length if 0 < length < whole else 0.0)
        return hessian.new_tensor(bends)

    def carry_over(self, point: Point, last: Tensor) -> Tensor:
        return _table(point, Expansion.of(last, len(point.x)).halves)

    def try_out(self, x: Tensor, last: Callable[[], Tensor], last_x: Tensor) -> Tensor:
        point, before = self._point_at(x), Expansion.of(last(), len(x))
        hessian, step = before.matrices()[0][0], widened(x - last_x)
        miss = (point.gradient - before.gradient[0] - hessian @ step).nan_to_num_(0, 0, 0)
        diagonal, along = hessian.diagonal().abs(), miss.dot(step)
        sizes = (miss.square() / diagonal).nan_to_num_(0, 0).sum() * diagonal.dot(step.square())
        weight = torch.where(along.square() > _LEAST_COSINE**2 * sizes, 1 / along, 0)
        return _table(point, (hessian + torch.outer(miss * weight, miss)) / 2)

    def products(self, x: Tensor, here: Tensor, v: Tensor, exact: bool) -> Tensor:
        value, magnitude, gradient, *_, halves = Expansion.of(here, len(x))
        v = v * halves[:, 0].any(2)  # Masked variables stay out of it.
        point = Point(x, float(value), float(magnitude), gradient[0].to(x.dtype))
        return widened(self._product(point, v[0].to(x.dtype)))[None]

    def _product(self, point: Point, v: Tensor) -> Tensor:
        point = without_constant(point, self.gained, self._objective.eps)
        return true_product(self._objective, self._box, point, v)

    def rounding(self, x: Tensor) -> Tensor:
        return widened(x.new_zeros(1))

    def subset(self, chosen: Tensor) -> "OnePart":
        return self

    def _point_at(self, x: Tensor) -> Point:
        values = self._objective.value(x) if is_finite(x) else (math.nan, math.nan)
        gradient = self._objective.gradient(x) if math.isfinite(values[0]) else 0 * x
        return Point(x, *values, gradient)


def _table(point: Point, half: Tensor, bends: Tensor | None = None) -> Tensor:
    values, gradient = half.new_tensor([point.value, point.magnitude]), widened(point.gradient)
    steepness = torch.zeros_like(gradient) if bends is None else half.diagonal().abs()
    bends = steepness if bends is None else bends * steepness
    return torch.cat([values, gradient, steepness, bends, half.flatten()])[None]
