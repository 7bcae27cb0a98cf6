"""What a strategy asks of its trust region."""

from typing import Protocol

from .line_search import Trial
from .protocols import Objective, Point
from .subproblem import Step
from .system import System


class Region(Protocol):
    """What keeps a step where the model holds."""

    damping: float
    radius: float
    shrink: float | None  # The factor of a backtrack; None fits it.

    def restrict(self, system: System, objective: Objective) -> System:
        return system

    def tolerance(self, grad_norm: float) -> float: ...

    def leaves_free(self, step: Step) -> bool:
        """Whether the step is about the model's own minimiser."""

    def needed_for(self, step: Step, system: System) -> float | None:
        """The damping with which to solve again, or None if the step will do."""

    def review(
        self,
        objective: Objective,
        start: Point,
        step: Step,
        system: System,
        trial: Trial,
        exact: bool,
    ) -> Trial:
        """Look at the outcome in detail, and take back whatever part of it did harm."""
        return trial

    def update(self, step: Step, trial: Trial) -> None: ...
