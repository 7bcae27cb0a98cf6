"""When a run ends, and what to tell the user."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..devices import widened
from .line_search import Trial
from .protocols import Point, Stop, Tolerances
from .scaling import Scaling
from .subproblem import Step

_WINDOW = 12
_TOO_FINE = "The tolerance or target is out of reach: loosen it, or use float64."
_ROUGH = (
    "The loss may have a kink, a jump, noise or a wrong gradient here: smooth it, fix its random "
    "draws, or state its domain with bounds."
)


class Outcome(NamedTuple):
    """An iteration, as the tests see it. `point` and `grad_norm` are those after it."""

    point: Point
    grad_norm: float
    step: Step
    trial: Trial
    scaling: Scaling
    is_free: bool  # The region did not hold the step back.
    is_learnt: bool
    noise: float
    resolution: float

    @property
    def size(self) -> float:
        """Of the loss, without any constant in it."""
        return min(abs(self.point.value), self.point.magnitude)

    def gradient_gain(self) -> float:
        """What the variables would gain, each alone. No region or solve can hide that."""
        gradient = widened(self.scaling.gradient)
        return float((gradient / self.scaling.curvatures).dot(gradient)) / 2


@dataclass
class Stopping:
    """The tests, and what they remember since the problem last changed."""

    eps: float
    first_norm: float
    first_magnitude: float
    first_reach: float  # The largest variable at the start, or 1.
    small_steps: int = 0
    gains: tuple[float, ...] = ()
    lowest_norm: float = math.inf
    lowest_value: float = math.inf
    gained: float = 0.0  # Since the last clear progress,
    idle: int = 0  # which was this many iterations ago.

    @property
    def farthest(self) -> float:
        """No variable goes this far on a loss that has a minimum."""
        return self.first_reach * (1e20 if self._is_double else 1e12)

    @property
    def _is_double(self) -> bool:
        return self.eps < 1e-10

    def at_point(
        self, point: Point, slopes: Tensor, norm: float, limits: Tolerances
    ) -> Stop | None:
        """`slopes` is the projected gradient, and `norm` its 2-norm."""
        if not (math.isfinite(point.value) and math.isfinite(norm)):
            return non_finite_start(point)
        return (
            _target(point, limits)
            or self._small_gradient(slopes, norm, limits)
            or self._vanished_loss(point, norm, limits)
            or self._unbounded(point)
        )

    def after_step(self, outcome: Outcome, limits: Tolerances) -> Stop | None:
        promise, creep = self._small_promise(outcome), self._creeping(outcome, limits)
        return (
            (promise if limits.uses_default_test else None)
            or creep
            or _small_change(outcome, limits)
            or self._no_progress(outcome, limits)
        )

    def _small_gradient(self, slopes: Tensor, norm: float, limits: Tolerances) -> Stop | None:
        limit = max((limits.gtol or 0) * self.first_norm, limits.gatol or 0)
        if norm <= limit:
            return Stop("converged", f"The gradient norm {norm:.3g} is at or below {limit:.3g}.")
        largest = float(slopes.abs().max()) if limits.tolerance_grad else math.inf
        if largest > (limits.tolerance_grad or 0):
            return None
        return Stop(
            "converged",
            f"The largest gradient entry {largest:.3g} is at or below "
            f"tolerance_grad={limits.tolerance_grad:g}.",
        )

    def _vanished_loss(self, point: Point, norm: float, limits: Tolerances) -> Stop | None:
        """Relative tests never hold on the way to a minimum of 0 at 0, or to exp(-∞)."""
        is_zero = point.magnitude <= self.eps**2 * min(self.first_magnitude, 1)
        if not (limits.uses_default_test and is_zero and norm < self.eps * self.first_norm):
            return None
        return Stop(
            "converged",
            f"The loss's terms fell from {self.first_magnitude:.3g} to {point.magnitude:.3g}, "
            "which is zero within round-off.",
        )

    def _unbounded(self, point: Point) -> Stop | None:
        if point.value >= 0:
            return None
        reach = float(point.x.abs().max())
        deepest = (self.first_magnitude + self.first_norm * self.first_reach) / self.eps**2
        if reach < self.farthest and point.value > -deepest:
            return None
        return Stop(
            "unbounded",
            f"The loss seems unbounded below: it fell to {point.value:.3g}, with a variable of "
            f"size {reach:.3g}. Check its signs, or add bounds or a regulariser.",
        )

    def _small_promise(self, outcome: Outcome) -> Stop | None:
        promised = outcome.step.first.decrease + outcome.step.damping / 2
        limit = max((1e-14 if self._is_double else 1e-9) * outcome.size, outcome.resolution)
        is_small = outcome.is_free and promised <= limit and outcome.gradient_gain() <= 100 * limit
        self.small_steps = self.small_steps + 1 if is_small else 0
        # A learnt model can be too stiff for a while, and so promise too little.
        if self.small_steps < (5 if outcome.is_learnt else 2):
            return None
        return Stop(
            "converged",
            f"A full step would decrease the loss by {promised:.3g}, at or below {limit:.3g}.",
        )

    def _creeping(self, outcome: Outcome, limits: Tolerances) -> Stop | None:
        """Tiny gains can go on for ever: along a kink, or as a landmark drifts to infinity."""
        gains = self.gains = (*self.gains[1 - 2 * _WINDOW :], outcome.trial.decrease)
        earlier, later = sum(gains[:_WINDOW]), sum(gains[_WINDOW:])
        limit = max(1e-8, 10 * self.eps) * outcome.size
        if len(gains) < 2 * _WINDOW or not earlier / 3 < later <= min(earlier, limit):
            return None
        facts = f"The last {_WINDOW} iterations decreased the loss by {later:.3g}"
        offered = outcome.gradient_gain()
        if offered > 1e4 * max(limit, self._hidden_noise(outcome)):
            return Stop("stalled", f"{facts}, though its slopes offer {offered:.3g}. {_ROUGH}")
        if offered > limit or outcome.is_learnt or not limits.uses_default_test:
            return None
        return Stop("converged", f"{facts}, at or below {limit:.3g}, and the gains are shrinking.")

    def _no_progress(self, outcome: Outcome, limits: Tolerances) -> Stop | None:
        norm = outcome.grad_norm
        self.gained += outcome.trial.decrease
        self.idle += 1
        # The noise is a worst case, so a value that keeps falling counts too.
        is_lower = outcome.point.value < self.lowest_value - self.eps * outcome.size
        if self.gained > outcome.noise or is_lower or norm < 0.9 * self.lowest_norm:
            self.gained, self.idle, self.lowest_norm = 0.0, 0, min(norm, self.lowest_norm)
            self.lowest_value = min(outcome.point.value, self.lowest_value)
        if self.idle < (40 if outcome.is_learnt else 5):
            return None
        facts = (
            f"The last {self.idle} iterations decreased the loss by {self.gained:.3g}, within its "
            f"round-off of {outcome.noise:.3g}; the gradient norm is {norm:.3g}."
        )
        is_round_off = outcome.gradient_gain() <= self._hidden_noise(outcome)
        if is_round_off and limits.uses_default_test:
            return Stop("converged", facts)
        if self.idle < 15:
            return None
        remedy = _TOO_FINE if is_round_off else _ROUGH
        return Stop("stalled", f"{facts} {remedy}")

    def _hidden_noise(self, outcome: Outcome) -> float:
        """The variables may be small offsets to larger numbers, whose round-off then counts."""
        if outcome.grad_norm > 100 * self.first_norm:  # At a pole, the curvature excuses anything.
            return 100 * outcome.noise
        stiffness = float(widened(outcome.scaling.curvatures).sum()) * self.first_reach**2
        inside = math.sqrt(outcome.point.magnitude) * math.sqrt(stiffness) + self.eps * stiffness
        return 100 * (outcome.noise + self.eps * inside)


def _target(point: Point, limits: Tolerances) -> Stop | None:
    if limits.f_target is None or point.value > limits.f_target:
        return None
    return Stop(
        "target", f"The loss {point.value:.9g} is at or below f_target={limits.f_target:g}."
    )


def _small_change(outcome: Outcome, limits: Tolerances) -> Stop | None:
    trial, limit = outcome.trial, limits.tolerance_change
    if not (limit and outcome.is_free and trial.point is not None and trial.length >= 1):
        return None
    change = min(trial.decrease, trial.length * float(outcome.step.vector.abs().max()))
    if change > limit:
        return None
    return Stop(
        "converged",
        f"A full step changed the loss or the variables by {change:.3g}, at or below "
        f"tolerance_change={limit:g}.",
    )


def out_of_budget(option: str, limit: float, point: Point, norm: float) -> Stop:
    return Stop(
        option,
        f"Reached {option}={limit:g} with the loss at {point.value:.9g} and the gradient norm at "
        f"{norm:.3g}. Raise {option}, or go on from here.",
    )


def non_finite_start(point: Point) -> Stop:
    what = (
        f"The loss is {point.value}"
        if not math.isfinite(point.value)
        else f"The gradient is NaN or infinite in {int((~point.gradient.isfinite()).sum())} entries"
    )
    return Stop(
        "non_finite",
        f"{what} at the start, and must be finite. Start inside the loss's domain, and check the "
        "data for NaN and for a sqrt, log or division at 0.",
    )
