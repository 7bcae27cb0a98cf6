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
    damping = 0.0

    @classmethod
    def at_start(
        cls, grad_norm: float, largest: float, *, as_in_paper: bool, is_partitioned: bool
    ) -> "Radius":
        unit = 1.0 if as_in_paper else grad_norm or 1.0
        # A fitted length costs further values, which are cheap only in a partitioned loss.
        shrink = None if is_partitioned and not as_in_paper else 1 / 1.2
        return cls(min(max(grad_norm / 10, 1), 100), largest, unit, shrink)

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
            self.radius = min(max(self.radius, max(1.5, trial.length) * step.norm()), self.largest)
