"""The paper's Euclidean trust region, with the constants of its authors' code."""

import math
from dataclasses import dataclass

from .line_search import Trial
from .subproblem import Step
from .system import System

_VERY_SUCCESSFUL = 0.95


@dataclass
class Radius:
    """`gradient_unit` is 1 in the paper. The first gradient norm frees it of the loss's scale."""

    radius: float
    largest: float
    gradient_unit: float
    shrink = 1 / 1.2
    damping = 0.0

    @classmethod
    def at_start(cls, grad_norm: float, largest: float, *, as_in_paper: bool) -> "Radius":
        return cls(
            min(max(grad_norm / 10, 1), 100), largest, 1.0 if as_in_paper else grad_norm or 1.0
        )

    def restrict(self, system: System) -> System:
        return system

    def tolerance(self, grad_norm: float) -> float:
        return max(min(0.1, math.sqrt(grad_norm / self.gradient_unit)), 1e-4)

    def leaves_free(self, step: Step) -> bool:
        return step.first.ending == "solved"

    def update(self, step: Step, trial: Trial) -> None:
        if trial.point is None:
            self.radius = min(trial.length * step.norm(), self.radius) / 3
        elif trial.length < 1:
            self.radius = trial.length * step.norm()
        elif trial.ratio >= _VERY_SUCCESSFUL:
            self.radius = min(max(self.radius, 1.5 * step.norm()), self.largest)
