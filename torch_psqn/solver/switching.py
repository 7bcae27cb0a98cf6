"""When to trade Gauss-Newton matrices for exact Hessians, as VE10 and NL2SOL do."""

from dataclasses import dataclass

from .line_search import Trial
from .objective import Point
from .subproblem import Step

import os

P = lambda k, d: float(os.environ.get(k, d))
# A step that gains less than this share of the loss leaves large residuals (Fletcher and Xu, 1987).
_SLOW_GAIN = P("SG", 0.01)
_BAD_PREDICTION = P("BP", 0.25)


@dataclass
class Switching:
    is_exact: bool = False
    misses: int = 0
    patience: int = int(P("SP", 2))

    def observe(self, point: Point, step: Step, trial: Trial) -> None:
        if self.is_exact:
            if trial.length < P("BACK", 0.5):
                self.retreat()
            return
        is_slow = trial.decrease < _SLOW_GAIN * point.magnitude
        is_miss = is_slow and abs(1 - trial.ratio) > _BAD_PREDICTION
        self.misses = self.misses + 1 if is_miss else 0
        self.is_exact = self.misses >= self.patience

    def retreat(self) -> None:
        """The exact model did badly, so wait longer before the next try."""
        self.is_exact, self.misses, self.patience = False, 0, 2 * self.patience
