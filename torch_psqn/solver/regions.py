"""Two ways to keep a step where the model holds: a radius, or damping."""

import math
from dataclasses import dataclass

from .line_search import Trial
from .subproblem import Step
from .system import System

import os

P = lambda k, d: float(os.environ.get(k, d))


@dataclass
class Radius:
    """The paper's Euclidean trust region, with the constants of its authors' code."""

    radius: float
    largest: float
    tolerance: float = 0.1
    shrink = 1 / 1.2

    def damp(self, system: System) -> System:
        return system

    def needs_retry(self, step: Step, system: System) -> bool:
        return False

    def update(self, step: Step, trial: Trial) -> None:
        length = trial.length * float(step.vector.norm())
        if trial.point is None:
            self.radius = min(length, self.radius) / 3
        elif trial.length < 1:
            self.radius = length
        elif trial.ratio >= 0.95:
            self.radius = min(max(self.radius, 1.5 * length), self.largest)


@dataclass
class Damping:
    """Levenberg and Marquardt's region: the step solves (B + damping·D)s = -g, with D ≈ diag B.

    Unlike a radius, it makes a singular or indefinite B fit to factor.
    """

    damping: float
    smallest: float
    tolerance: float = 0.1
    shrink = None
    radius = math.inf

    def damp(self, system: System) -> System:
        return system._replace(shift=self.damping * system.scales)

    def needs_retry(self, step: Step, system: System) -> bool:
        """Raise the damping if the system was indefinite. Return whether that left no step."""
        if step.first.ending != "indefinite":
            return False
        needed = 0.0
        if step.first.downhill is not None:
            direction, curvature = step.first.downhill
            size = float((system.scales * direction).dot(direction))
            needed = self.damping - curvature / size if size > 0 else 0.0
        grown = (
            2 * needed
            if 0 < needed < math.inf
            else max(P("UP", 10) * self.damping, math.sqrt(self.damping * 1e-3))
        )
        self.damping = max(grown, 2 * self.damping)
        return not step.predicted() > 0 or P("RETRY", 0) > 0

    def update(self, step: Step, trial: Trial) -> None:
        # The damping that would halve this step.
        halving = self.damping * -step.slope / step.damping if step.damping > 0 else self.damping
        halving = min(max(halving, self.damping), 1e30)
        if trial.point is None:
            self.damping += halving * min(1 / trial.length, 1e3)
        elif trial.length < 1:
            self.damping += P("BT", 1) * halving * (1 / trial.length - 1)
        elif step.first.ending == "indefinite":
            pass
        elif trial.ratio < 0.25:
            self.damping += P("POOR", 0.5) * halving
        elif trial.ratio > P("GOOD", 0.5):
            lower = self.damping / (P("FAST", 10) if trial.ratio > 0.9 else P("SLOW", 3))
            is_only_limit = step.damping > -step.slope / 2
            self.damping = lower if is_only_limit else max(lower, min(self.smallest, self.damping))
        self.damping = min(max(self.damping, 1e-30), 1e30)
        self.tolerance = min(max(abs(1 - trial.ratio), P("TMIN", 0.01)), P("TMAX", 0.1))
