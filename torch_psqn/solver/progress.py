"""When the steps say that a run is over. That is only a claim, until a certificate bears it out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..devices import widened
from .line_search import Trial
from .protocols import Point, Tolerances
from .scaling import Scaling
from .stopping import ROUGH, TOO_FINE, Stopping, loss_tolerance
from .subproblem import Step

_WINDOW = 12
_FIRST_DOUBT = 32
_LARGE_GAIN = 1e-3
# The largest slope over a typical one. Networks and meshes stay well below it.
_WILD = 1e4
_WELL_PREDICTED = 0.05


class Claim(NamedTuple):
    status: str
    message: str
    limit: float  # A step that gains more refutes it.
    noise: float  # What round-off may make a model promise.


class Outcome(NamedTuple):
    """An iteration, as the tests see it. `point` and `grad_norm` are those after it."""

    point: Point
    grad_norm: float
    step: Step
    trial: Trial
    scaling: Scaling
    is_free: bool  # The region did not hold the step back.
    damping: float
    is_learnt: bool
    noise: float
    resolution: float

    def gradient_gain(self) -> float:
        """What the variables would gain, each alone. No region or solve can hide that."""
        gradient = widened(self.scaling.gradient)
        return float((gradient / self.scaling.curvatures).dot(gradient)) / 2

    def change(self) -> float:
        trial = self.trial
        if not (self.is_free and trial.point is not None and trial.length >= 1):
            return math.inf
        return min(trial.decrease, trial.length * float(self.step.vector.abs().max()))


def size_of(point: Point) -> float:
    """Of the loss, without any constant that the partition could tell from its terms."""
    return min(abs(point.value), point.magnitude)


@dataclass
class Progress:
    """What the tests remember since the problem last changed."""

    total: float = 0.0  # All that was gained.
    steps: int = 0
    small_steps: int = 0
    held: int = 0
    gains: tuple[float, ...] = ()
    lowest_norm: float = math.inf
    lowest_value: float = math.inf
    gained: float = 0.0  # Since the last clear progress,
    idle: int = 0  # which was this many iterations ago.

    def after_step(self, outcome: Outcome, start: Stopping, limits: Tolerances) -> Claim | None:
        self.total += outcome.trial.decrease
        promise, creep = self._small_promise(outcome, start), self._creeping(outcome, start, limits)
        return (
            (promise or _vanished(outcome, start) if limits.uses_default_test else None)
            or creep
            or self._beyond_precision(outcome, start)
            or self._no_progress(outcome, start, limits)
        )

    def doubt(self, outcome: Outcome, is_partitioned: bool) -> Claim | None:
        """Now and then, ask whether one true step would beat many steps of a learnt model.

        For a loss that is one element that is costly, so its slopes must first show wild units.
        """
        self.steps += 1
        rounds = math.log(self.steps / _FIRST_DOUBT, 4)
        if not (outcome.is_learnt and rounds >= 0 and rounds.is_integer()):
            return None
        slopes = outcome.point.gradient.abs()
        logs = float(torch.where(slopes > 0, (slopes / slopes.max()).log(), 0).nan_to_num().sum())
        is_wild = logs < -math.log(_WILD) * float((slopes > 0).sum())
        limit = sum(self.gains[-_WINDOW:]) + 10 * outcome.noise
        return Claim("running", "", limit, 0.0) if is_partitioned or is_wild else None

    def limit(self, point: Point, eps: float) -> float:
        """A constant inside the loss makes it large, but not what there was to gain."""
        tolerance = loss_tolerance(eps)
        return min(tolerance * size_of(point), math.sqrt(tolerance) * self.total)

    def _small_promise(self, outcome: Outcome, start: Stopping) -> Claim | None:
        promised = outcome.step.first.decrease + outcome.step.damping / 2
        floor = outcome.resolution + start.eps**2 * outcome.point.magnitude
        limit = max(self.limit(outcome.point, start.eps), floor)
        is_small = outcome.is_free and promised <= limit and outcome.gradient_gain() <= 100 * limit
        self.small_steps = self.small_steps + 1 if is_small else 0
        # A learnt model can be too stiff for a while, and so promise too little.
        if self.small_steps < (5 if outcome.is_learnt else 1) and outcome.grad_norm > 0:
            return None
        facts = f"A full step would decrease the loss by {promised:.3g}, at or below {limit:.3g}."
        message = facts if outcome.grad_norm > 0 else "The gradient is zero."
        return Claim("converged", message, limit, _hidden_noise(outcome, start))

    def _creeping(self, outcome: Outcome, start: Stopping, limits: Tolerances) -> Claim | None:
        """Tiny gains can go on for ever: along a kink, or as a landmark drifts to infinity."""
        gains = self.gains = (*self.gains[1 - 2 * _WINDOW :], outcome.trial.decrease)
        earlier, later = sum(gains[:_WINDOW]), sum(gains[_WINDOW:])
        limit = max(1e-8, 10 * start.eps) * min(size_of(outcome.point), 1e3 * self.total)
        if len(gains) < 2 * _WINDOW or not earlier / 3 < later <= min(earlier, limit):
            return None
        facts = f"The last {_WINDOW} iterations decreased the loss by {later:.3g}"
        offered, noise = outcome.gradient_gain(), _hidden_noise(outcome, start)
        if offered > 1e4 * max(limit, noise):
            facts = f"{facts}, though its slopes offer {offered:.3g}. {ROUGH}"
            return Claim("stalled", facts, limit, noise)
        if offered > limit or not limits.uses_default_test:
            return None
        facts = f"{facts}, at or below {limit:.3g}, and the gains are shrinking."
        return Claim("converged", facts, limit, noise)

    def _beyond_precision(self, outcome: Outcome, start: Stopping) -> Claim | None:
        """Damping below the round-off of the matrix holds back steps that gain much."""
        is_held = 0 < outcome.damping < start.eps and outcome.step.damping > -outcome.step.slope / 2
        self.held += is_held and outcome.trial.decrease > _LARGE_GAIN * self.total
        if self.held < 2 * _WINDOW or start.eps < 1e-10:
            return None
        message = (
            "The loss is too ill-conditioned for float32: its softest directions have less "
            "curvature than the round-off of its stiffest. Use float64."
        )
        return Claim("stalled", message, math.inf, 0.0)

    def _no_progress(self, outcome: Outcome, start: Stopping, limits: Tolerances) -> Claim | None:
        norm, size = outcome.grad_norm, size_of(outcome.point)
        self.gained += outcome.trial.decrease
        # Slopes that bear out a prediction show progress where the values cannot.
        is_real = outcome.trial.decrease > self.limit(outcome.point, start.eps) + outcome.resolution
        self.idle += not (is_real and abs(1 - outcome.trial.ratio) < _WELL_PREDICTED)
        is_lower = outcome.point.value < self.lowest_value - start.eps * size
        if is_lower or norm < 0.9 * self.lowest_norm:
            self.gained, self.idle, self.lowest_norm = 0.0, 0, min(norm, self.lowest_norm)
            self.lowest_value = min(outcome.point.value, self.lowest_value)
        if self.idle < (40 if outcome.is_learnt else 5):
            return None
        facts = (
            f"The last {self.idle} iterations decreased the loss by {self.gained:.3g}, within its "
            f"round-off of {outcome.noise:.3g}; the gradient norm is {norm:.3g}."
        )
        noise = _hidden_noise(outcome, start)
        is_round_off = outcome.gradient_gain() <= noise
        if is_round_off and limits.uses_default_test:
            return Claim("converged", facts, 10 * outcome.noise, noise)
        if self.idle < 15:
            return None
        limit = max(1e-8 * size, 10 * outcome.noise)
        return Claim("stalled", f"{facts} {TOO_FINE if is_round_off else ROUGH}", limit, noise)


def _vanished(outcome: Outcome, start: Stopping) -> Claim | None:
    """Relative tests never hold on the way to a minimum of 0 at 0, or to exp(-∞)."""
    # A little over ε², where a singular Hessian runs out of digits.
    limit, magnitude = start.eps**1.75 * min(start.first_magnitude, 1), outcome.point.magnitude
    if not (magnitude <= limit and outcome.grad_norm < start.eps * start.first_norm):
        return None
    facts = f"The loss's terms fell from {start.first_magnitude:.3g} to {magnitude:.3g}"
    return Claim("converged", f"{facts}, which is zero within round-off.", limit, limit)


def _hidden_noise(outcome: Outcome, start: Stopping) -> float:
    """The variables may be small offsets to larger numbers, whose round-off then counts."""
    if outcome.grad_norm > 100 * start.first_norm:  # At a pole, the curvature excuses anything.
        return 100 * outcome.noise
    stiffness = float(widened(outcome.scaling.curvatures).sum()) * start.first_reach**2
    inside = math.sqrt(outcome.point.magnitude) * math.sqrt(stiffness) + start.eps * stiffness
    return 100 * (outcome.noise + start.eps * inside)
