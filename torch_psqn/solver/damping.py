"""Levenberg and Marquardt's trust region, which makes a singular or indefinite B fit to factor."""

import math
from dataclasses import dataclass

from .line_search import Trial
from .protocols import Objective
from .region import Region
from .subproblem import Step
from .system import System

# Below this, round-off in the null space of a singular model would make up the step.
_SMALLEST = 1e-12
_LIMITS = 1e-30, 1e30
_TOLERANCES = 0.01, 0.1


@dataclass
class Damping(Region):
    """The step solves (B + damping·D)s = -g, where D is about the diagonal of B."""

    damping: float
    successes: int = 5
    forcing: float = _TOLERANCES[0]
    shrink: float | None = None
    radius: float = math.inf

    def restrict(self, system: System, objective: Objective) -> System:
        return system._replace(shift=self.damping * system.scaling.weights)

    def tolerance(self, grad_norm: float) -> float:
        return self.forcing

    def leaves_free(self, step: Step) -> bool:
        is_slight = step.damping <= -step.slope / 2 or self.damping <= _SMALLEST
        return step.first.ending == "solved" and is_slight

    def needed_for(self, step: Step, system: System) -> float | None:
        if step.first.ending != "indefinite":
            return None
        needed = max(10 * self.damping, math.sqrt(1e-3 * self.damping))
        if step.first.downhill is not None:
            direction, curvature = step.first.downhill
            size = float((system.scaling.weights * direction).dot(direction))
            if 0 < size < math.inf and -math.inf < curvature <= 0:
                needed = 2 * (self.damping - curvature / size)
        return min(needed, _LIMITS[1])

    def update(self, step: Step, trial: Trial) -> None:
        # Adding this much would halve the step, so the damping can jump to where it matters.
        halving = self.damping * max(-step.slope / step.damping if step.damping > 0 else 1, 1)
        is_success = trial.length >= 1 and trial.ratio > 0.5 and trial.point is not None
        self.successes = self.successes + 1 if is_success else 0
        if trial.point is None:
            self.damping += halving * min(1 / trial.length, 1e3)
        elif trial.length < 1:
            self.damping += halving * (1 / trial.length - 1)
        elif trial.ratio < 0.25:
            self.damping += halving / 2
        elif is_success:
            self.damping = self._relaxed(step, trial, halving)
        self.damping = min(max(self.damping, _LIMITS[0]), _LIMITS[1])
        # There is no use in solving the model more exactly than it predicts.
        self.forcing = min(max(abs(1 - trial.ratio), _TOLERANCES[0]), _TOLERANCES[1])

    def _relaxed(self, step: Step, trial: Trial, halving: float) -> float:
        # The model's relative error grows with about the cube of the step.
        growth = (0.5 / max(1 - trial.ratio, 1e-9)) ** (1 / 3)
        is_trusted = abs(1 - trial.ratio) < (0.03 if self.successes > 3 else 1e-7)
        fastest = 100 if is_trusted else min(1 + 2 * self.successes, 10)
        lower = max(self.damping - halving * (1 - 1 / growth), self.damping / fastest)
        is_only_limit = trial.is_above_noise and step.damping > -step.slope / 2
        return lower if is_only_limit else max(lower, min(_SMALLEST, self.damping))
