"""When to use exact Hessians and when their convex stand-ins, in the manner of VE10."""

from dataclasses import dataclass

from .line_search import Trial
from .objective import Point

# A step that gains less than this share of the loss leaves large residuals (Fletcher and Xu, 1987).
_SLOW_GAIN = 0.01
_BAD_PREDICTION = 0.15
# An exact model that needs more damping is slower than a convexified one.
_MOST_DAMPING = 1e-3


@dataclass
class Switching:
    """Least squares starts from Gauss-Newton, and returns to it at the first trouble."""

    favours_exact: bool
    is_exact: bool
    misses: int = 0
    patience: int = 2

    def retreats_from(self, needed_damping: float) -> bool:
        """The model proved indefinite. Return whether the stand-in takes over."""
        if self.is_exact and (needed_damping > _MOST_DAMPING or not self.favours_exact):
            self._retreat()
            return True
        return False

    def retreats_after(self, start: Point, trial: Trial) -> bool:
        """Learn from a step. Return whether the stand-in takes over."""
        if not self.is_exact:
            is_slow = trial.decrease < _SLOW_GAIN * start.magnitude
            is_miss = is_slow and abs(1 - trial.ratio) > _BAD_PREDICTION
            self.misses = self.misses + 1 if is_miss else 0
            self.is_exact = self.misses >= self.patience
        elif trial.length < 0.5 and not self.favours_exact:
            self._retreat()
            return True
        return False

    def _retreat(self) -> None:
        self.is_exact, self.misses, self.patience = False, 0, 2 * self.patience
