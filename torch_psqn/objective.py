"""A closure as the solver's objective: its partition and its model, kept current."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .closure import Closure
from .elements.whole import Evaluated
from .operators.model import Model
from .operators.selection import UNSTRUCTURED, ModelOptions
from .options import Options
from .solver.objective import Point
from .tracking import Change, Tracker


@dataclass
class Counts:
    values: int = 0
    gradients: int = 0
    products: int = 0


class ClosureObjective:
    """With `follows_detached`, detached functions of the variables are renewed every iteration."""

    def __init__(
        self, closure: Closure, options: Options, counts: Counts, *, follows_detached: bool
    ) -> None:
        self._closure, self._counts = closure, counts
        self._follows_detached = follows_detached
        self._tracker = Tracker(closure, options.backend, quiet=options.method in UNSTRUCTURED)
        self._options = ModelOptions(
            options.method, options.memory, options.initial, options.memory_budget
        )
        self._model: Model | None = None
        self._trial: tuple[Tensor, Evaluated] | None = None
        self._magnitude = 0.0

    @property
    def model(self) -> Model:
        assert self._model is not None
        return self._model

    @property
    def has_model(self) -> bool:
        return self._model is not None

    @property
    def eps(self) -> float:
        return max(self._closure.variables.eps, torch.finfo(self._closure.loss_dtype).eps)

    @property
    def native(self) -> bool:
        return self._tracker.loss.native

    def representable(self, x: Tensor) -> Tensor:
        return self._closure.variables.representable(x)

    def anywhere(self, flag: bool) -> bool:
        """Whether `flag` is set in any process that shares the loss."""
        return flag

    def start(self, x: Tensor, last: Point | None) -> tuple[Point, bool]:
        """Run the closure at `x`. Return the point, and whether the problem is another one."""
        change = self._tracker.refresh(x)
        if change == Change.NONE and last is not None and torch.equal(x, last.x):
            return last, False
        point = self._measure(x)
        is_new_model = self._follow(point)
        if not is_new_model:
            self.model.restart(x, point.gradient)
        return point, is_new_model or last is None or not is_same_point(point, last)

    def advance(self, point: Point) -> Point:
        tracker = self._tracker
        if tracker.is_local or (tracker.has_detached_parts and self._follows_detached):
            tracker.refresh(point.x)
            point = self._measure(point.x)
        if not self._follow(point):
            self.model.advance(point.x, point.gradient)
        return point

    def value(self, x: Tensor) -> tuple[float, float]:
        self._counts.values += 1
        if not self._tracker.is_local:
            return self._tracker.loss.value(x)
        value = float(self._evaluated(x).loss.detach())
        return value, max(abs(value), self._magnitude)

    def gradient(self, x: Tensor) -> Tensor:
        self._counts.gradients += 1
        if not self._tracker.is_local:
            return self._tracker.loss.gradient(x)
        return self._evaluated(x).gradient()

    def _evaluated(self, x: Tensor) -> Evaluated:
        if self._trial is None or self._trial[0] is not x:
            self._trial = x, self._closure.evaluate(x)
        return self._trial[1]

    def _measure(self, x: Tensor) -> Point:
        self._counts.values += 1
        self._counts.gradients += 1
        self._trial, loss = None, self._tracker.loss
        value, magnitude = loss.value(x)
        self._magnitude = magnitude if math.isfinite(magnitude) else 0.0
        return Point(x, value, magnitude, loss.gradient(x))

    def _follow(self, point: Point) -> bool:
        """Give a new partition a new model, and say whether that happened."""
        if self._model is not None and self._model.loss is self._tracker.loss:
            return False
        self._model = None  # Frees the old matrices first.
        self._model = Model(self._tracker.loss, self._options, point.x, point.gradient, self._count)
        return True

    def _count(self) -> None:
        self._counts.products += 1


def is_same_point(a: Point, b: Point) -> bool:
    return a.value == b.value and torch.equal(a.x, b.x) and torch.equal(a.gradient, b.gradient)
