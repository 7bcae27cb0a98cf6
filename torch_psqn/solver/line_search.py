"""Try a step on the loss itself, and shorten or lengthen it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .bounds import Box, projected_gradient
from .objective import Objective, Point
from .subproblem import Step

# The paper's η₁, and its authors' limit on backtracking.
ACCEPTED_RATIO = 1e-4
_BACKTRACKS = 10
_EXTENSIONS = 5
import os

P = lambda k, d: float(os.environ.get(k, d))
# Above this ratio, the parabola through the loss is still falling at one and a half steps.
_RATIO_TO_EXTEND = P("EXT", 1.25)


class Trial(NamedTuple):
    point: Point | None  # None if every length was rejected.
    length: float  # As a multiple of the step: the accepted one, or the last that was tried.
    ratio: float  # Actual over predicted decrease, for the whole step.
    decrease: float


class LineSearch:
    """`shrink` is the factor of each backtrack. With None it is fitted, and steps may grow too."""

    def __init__(
        self, objective: Objective, box: Box | None, start: Point, step: Step, noise: float
    ) -> None:
        self._objective, self._box = objective, box
        self._start, self._step, self._noise = start, step, noise

    def run(self, shrink: float | None, evaluations: float) -> Trial:
        step, length, first_ratio = self._step, 1.0, None
        if not step.predicted() > 0:
            return Trial(None, length, -math.inf, 0.0)
        for tried in range(1, int(min(_BACKTRACKS + 1, evaluations)) + 1):
            x = self._along(length)
            if torch.equal(x, self._start.x):
                break
            values, gradient, decrease = self._evaluate(x, length)
            ratio = decrease / step.predicted(length) if step.predicted(length) > 0 else -math.inf
            first_ratio = ratio if first_ratio is None else first_ratio
            if ratio >= ACCEPTED_RATIO:
                if shrink is None and gradient is None and tried == 1 and ratio > _RATIO_TO_EXTEND:
                    length, x, values = self._extended(x, values, evaluations - tried)
                    decrease = self._start.value - values[0]
                gradient = self._objective.gradient(x) if gradient is None else gradient
                if is_finite(projected_gradient(self._box, x, gradient)):
                    return Trial(Point(x, *values, gradient), length, first_ratio, decrease)
                length, decrease, first_ratio = min(length, 1.0), -math.inf, -math.inf
            length *= self._fitted(length, decrease) if shrink is None else shrink
        return Trial(None, length, -math.inf if first_ratio is None else first_ratio, 0.0)

    def _along(self, length: float) -> Tensor:
        x = self._step.end
        if length != 1:
            x = torch.add(self._start.x, self._step.vector, alpha=length)
            x = x if self._box is None else self._box.project(x)
        return self._objective.representable(x)

    def _evaluate(
        self, x: Tensor, length: float
    ) -> tuple[tuple[float, float], Tensor | None, float]:
        values = self._objective.value(x) if is_finite(x) else (math.nan, math.nan)
        decrease = self._start.value - values[0]
        if not math.isfinite(decrease):
            return values, None, -math.inf
        if max(abs(decrease), self._step.predicted(length)) > self._noise:
            return values, None, decrease
        # The two values differ by round-off. The trapezoid rule on the slopes has no such limit.
        gradient = self._objective.gradient(x)
        move = x - self._start.x
        slopes = torch.where(move == 0, 0, self._start.gradient + gradient)
        return values, gradient, -float(slopes.dot(move)) / 2

    def _fitted(self, length: float, decrease: float) -> float:
        """The minimum of the parabola through what is known, within safe limits."""
        if not math.isfinite(decrease):
            return P("NF", 0.5)
        fall = -length * self._step.slope
        return (
            min(max(fall / (2 * (fall - decrease)), P("LO", 0.25)), 0.5) if fall > decrease else 0.5
        )

    def _extended(
        self, x: Tensor, values: tuple[float, float], evaluations: float
    ) -> tuple[float, Tensor, tuple[float, float]]:
        length = 1.0
        for _ in range(int(min(_EXTENSIONS, evaluations))):
            further = self._along(P("GROW", 1.6) * length)
            found = self._objective.value(further)
            if not -math.inf < found[0] < values[0]:
                break
            length, x, values = P("GROW", 1.6) * length, further, found
        return length, x, values


def is_finite(vector: Tensor) -> bool:
    return math.isfinite(vector.sum()) or bool(vector.isfinite().all())
