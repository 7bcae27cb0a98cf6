"""Euclidean trust regions, with the constants of the paper's code: TRUNK, of JSOSolvers.jl."""

import math
from dataclasses import dataclass

from .line_search import Trial
from .region import Region
from .subproblem import Step
from .system import System

_VERY_SUCCESSFUL = 0.95
# The paper's stopping tolerance, which TRUNK also gives CG, both relative and absolute.
_TOLERANCE = 1e-6


@dataclass
class Radius(Region):
    """A backtrack is by `shrink`; None fits the length."""

    radius: float
    largest: float
    gradient_unit: float
    shrink: float | None
    damping: float = 0.0

    def tolerance(self, grad_norm: float) -> float:
        return max(min(0.1, math.sqrt(grad_norm / self.gradient_unit)), 1e-4)

    def leaves_free(self, step: Step) -> bool:
        return step.first.ending == "solved"

    def needed_for(self, step: Step, system: System) -> None:
        """Negative curvature just leads to the boundary."""

    def update(self, step: Step, trial: Trial) -> None:
        if trial.point is None:
            self.radius = min(trial.length * step.norm(), self.radius) / 3
        elif trial.length < 1:
            self.radius = trial.length * step.norm()
        elif trial.ratio >= _VERY_SUCCESSFUL:
            self.radius = min(max(self.radius, max(1.5, trial.length) * step.norm()), self.largest)


@dataclass
class PaperRadius(Radius):
    """TRUNK's own rules, which depend on the scale of the loss."""

    forcing: float = 1.0

    def tolerance(self, grad_norm: float) -> float:
        """Tighter at every iteration, whatever the gradient does."""
        self.forcing = max(min(0.1, math.sqrt(grad_norm), 0.9 * self.forcing), _TOLERANCE)
        return min(self.forcing + _TOLERANCE / max(grad_norm, _TOLERANCE), 0.1)

    def update(self, step: Step, trial: Trial) -> None:
        """A backtrack that succeeds keeps the radius, which is slow to grow again."""
        if trial.point is None or trial.length >= 1:
            super().update(step, trial)
        elif trial.decrease >= _VERY_SUCCESSFUL * step.predicted(trial.length):
            self.radius = min(max(self.radius, 1.5 * trial.length * step.norm()), self.largest)
