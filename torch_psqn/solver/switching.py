"""When to use exact Hessians and when their convex stand-ins, in the manner of VE10."""

from dataclasses import dataclass

from .line_search import Trial
from .protocols import Point

# A step that gains less than this share of the loss leaves large residuals (Fletcher and Xu, 1987).
_SLOW_GAIN = 0.01
_BAD_PREDICTION = 0.15
# An exact model that needs more damping is slower than a convexified one.
_MOST_DAMPING = 1e-3
_LONGEST_PATIENCE = 16


@dataclass
class Switching:
    """Least squares starts from Gauss-Newton, and returns to it at the first trouble.

    If that keeps disappointing, it goes on as an energy does, with damped exact Hessians.
    """

    favours_exact: bool
    is_exact: bool
    misses: int = 0
    patience: int = 2
    stand_in_damping: float = 0.0

    def retreats_from(self, needed_damping: float) -> bool:
        """The model proved indefinite. Return whether the stand-in takes over."""
        most = _MOST_DAMPING * max(self.patience, 1) ** 2  # The stand-in keeps disappointing.
        allowed = max(3 * self.stand_in_damping, most if self.favours_exact else 0)
        if self.is_exact and needed_damping > allowed:
            self._retreat()
            # As at a saddle, or for a repulsion, whose Gauss-Newton matrix is zero.
            self.favours_exact |= self.patience >= _LONGEST_PATIENCE
            return True
        return False

    def retreats_after(self, start: Point, trial: Trial, damping: float) -> bool:
        """Learn from a step. Return whether the stand-in takes over."""
        if not self.is_exact:
            is_slow = trial.decrease < _SLOW_GAIN * start.magnitude
            is_poor = self.favours_exact and trial.length == 1 and trial.ratio < 0.5
            self.misses += is_poor or (is_slow and abs(1 - trial.ratio) > _BAD_PREDICTION)
            self.is_exact, self.stand_in_damping = self.misses >= self.patience, damping
        elif trial.length < 0.5 and not self.favours_exact and damping >= self.stand_in_damping:
            self._retreat()
            return True
        elif trial.ratio > 0.75 and self.favours_exact:
            self.patience = 0
        return False

    def _retreat(self) -> None:
        self.is_exact, self.misses = False, 0
        self.patience = min(max(2 * self.patience, 1), _LONGEST_PATIENCE)
