"""The paper's Euclidean trust region, with the constants of its authors' code."""

import math
from dataclasses import dataclass

from .line_search import Trial
from .subproblem import Step
from .system import System

_VERY_SUCCESSFUL = 0.95


@dataclass
class Radius:
    """In the paper `gradient_unit` is 1. A backtrack is by `shrink`; None fits the length."""

    radius: float
    largest: float
    gradient_unit: float
    shrink: float | None
    damping: float = 0.0

    def restrict(self, system: System) -> System:
        return system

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
