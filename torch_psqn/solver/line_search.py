"""Try a step on the loss itself, and bend, shorten or lengthen it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .bounds import Box, projected_gradient
from .protocols import Objective, Point
from .subproblem import Step
from .vectors import is_finite

# The paper's η₁, and its authors' limit on backtracking.
_ACCEPTED_RATIO = 1e-4
_BACKTRACKS = 10
_RATIO_TO_BEND = 0.5
# Above this ratio, the parabola through the loss is lower at the longer step.
_RATIO_TO_EXTEND = 1.25
_EXTENSION, _EXTENSIONS = 1.6, 5
# A loss that keeps this share of its slope shows no curvature: Wolfe's test, with c₂ = 0.9.
_STRAIGHT = 0.95
_STRETCH, _STRETCHES = 4, 40


class Trial(NamedTuple):
    point: Point | None  # None if every length was rejected.
    length: float  # As a multiple of the step: the accepted one, or the next that was due.
    ratio: float  # Actual over predicted decrease, for the whole step.
    decrease: float = 0.0
    is_above_noise: bool = False
    is_bent: bool = False


class _Probe(NamedTuple):
    x: Tensor
    length: float
    values: tuple[float, float]
    decrease: float  # -inf where the loss is not finite.
    gradient: Tensor | None = None  # Known if round-off hid the decrease.


class LineSearch:
    """`noise` is the round-off of the loss. At most `evaluations` values are computed."""

    def __init__(
        self,
        objective: Objective,
        box: Box | None,
        start: Point,
        step: Step,
        noise: float,
        evaluations: float,
    ) -> None:
        self._objective, self._box = objective, box
        self._start, self._step = start, step
        self._noise, self._evaluations = 10 * noise, evaluations
        self._bend: Tensor | None = None
        self.is_spent = False  # Whether a value was wanted beyond those.

    def run(self, shrink: float | None, bend: Callable[[], Tensor | None], stretch: bool) -> Trial:
        """Backtrack by `shrink`. With None the factor is fitted, and the step may grow or bend.

        BFGS learns nothing where the loss is straight. With `stretch`, go on until it curves.
        """
        probe = self._probe(1.0) if self._step.predicted() > 0 else None
        if probe is None:
            return Trial(None, 1.0, -math.inf)
        may_adapt = shrink is None and probe.gradient is None
        if may_adapt and -math.inf < self._ratio(probe) < _RATIO_TO_BEND:
            probe = self._bent(probe, bend())
        ratio = self._ratio(probe)
        if stretch and probe.gradient is None and ratio > _RATIO_TO_EXTEND:
            probe = self._extended(probe, _STRETCH, _STRETCHES, self._is_straight)
        elif may_adapt and ratio > _RATIO_TO_EXTEND:
            probe = self._extended(probe, _EXTENSION, _EXTENSIONS)
        for backtracks in range(_BACKTRACKS + 1):
            if (point := self._accepted(probe)) is not None:
                flags = probe.gradient is None, self._bend is not None
                return Trial(point, probe.length, ratio, probe.decrease, *flags)
            length = min(probe.length, 1.0) * (self._fitted(probe) if shrink is None else shrink)
            probe = self._probe(length) if backtracks < _BACKTRACKS else None
            if probe is None:
                break
        return Trial(None, length, min(ratio, 0.0))

    def follow(self, vector: Tensor, limit: float, factor: float, times: int) -> Trial | None:
        """Go along another vector, and further while that pays. None unless it gains `limit`."""
        end, self._bend = self._start.x + vector, None
        end = end if self._box is None else self._box.project(end)
        self._step = self._step._replace(end=end, vector=vector, slope=-math.inf, curvature=0.0)
        probe = self._probe(1.0)
        if probe is None or not probe.decrease > limit:
            return None
        probe = self._extended(probe, factor, times)
        point = self._point_of(probe)
        return point and Trial(point, probe.length, 1.0, probe.decrease)

    def _ratio(self, probe: _Probe) -> float:
        predicted = self._step.predicted(min(probe.length, 1.0))
        return probe.decrease / predicted if predicted > 0 else -math.inf

    def _accepted(self, probe: _Probe) -> Point | None:
        return self._point_of(probe) if self._ratio(probe) >= _ACCEPTED_RATIO else None

    def _point_of(self, probe: _Probe) -> Point | None:
        gradient = self._objective.gradient(probe.x) if probe.gradient is None else probe.gradient
        is_usable = is_finite(projected_gradient(self._box, probe.x, gradient))
        if not is_usable:
            self._objective.note_non_finite(probe.x)
        return Point(probe.x, *probe.values, gradient) if is_usable else None

    def _probe(self, length: float) -> _Probe | None:
        """None if the point does not move, or no evaluation is left."""
        start, x = self._start, self._along(length)
        if torch.equal(x, start.x):
            return None
        if self._evaluations < 1:
            self.is_spent = True
            return None
        self._evaluations -= 1
        values = self._objective.value(x) if is_finite(x) else (math.nan, math.nan)
        decrease = start.value - values[0]
        if not math.isfinite(decrease):
            self._objective.note_non_finite(x)
            return _Probe(x, length, values, -math.inf)
        is_visible = decrease and max(abs(decrease), self._step.predicted(length)) > self._noise
        if length > 1 or is_visible:
            return _Probe(x, length, values, decrease)
        # The two values differ by round-off. The trapezoid rule on the slopes has no such limit.
        gradient, move = self._objective.gradient(x), x - start.x
        decrease = -float(torch.where(move == 0, 0, start.gradient + gradient).dot(move)) / 2
        return _Probe(
            x, length, values, decrease if math.isfinite(decrease) else -math.inf, gradient
        )

    def _along(self, length: float) -> Tensor:
        x = self._step.end
        if length != 1 or self._bend is not None:
            x = torch.add(self._start.x, self._step.vector, alpha=length)
            x = x if self._bend is None else x.add_(self._bend, alpha=length**2)
            x = x if self._box is None else self._box.project(x)
        return self._objective.representable(x)

    def _bent(self, straight: _Probe, bend: Tensor | None) -> _Probe:
        self._bend = bend
        bent = None if bend is None else self._probe(1.0)
        if bent is not None and bent.decrease > straight.decrease:
            return bent
        self._bend = None
        return straight

    def _extended(
        self,
        probe: _Probe,
        factor: float,
        times: int,
        may_go_on: Callable[[_Probe], bool] = lambda _: True,
    ) -> _Probe:
        for _ in range(times):
            further = self._probe(factor * probe.length) if may_go_on(probe) else None
            if further is None or further.decrease <= probe.decrease:
                break
            probe = further
        return probe

    def _is_straight(self, probe: _Probe) -> bool:
        return probe.decrease >= -_STRAIGHT * probe.length * self._step.slope

    def _fitted(self, probe: _Probe) -> float:
        """The minimum of the parabola through what is known, within safe limits."""
        fall = -probe.length * self._step.slope
        if not -math.inf < probe.decrease < fall:
            return 0.5
        return min(max(fall / (2 * (fall - probe.decrease)), 0.25), 0.5)
