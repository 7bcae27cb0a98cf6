"""When a stop calls for another look at the closure. Renewing it on round-off would never end."""

import math

from ..solver.protocols import Point
from ..solver.vectors import norm

# Round-off of a value or a point, in units of the last place.
_NOISE = 4


class LastLook:
    """Follows one step. `seen` is the point at which the closure last ran."""

    def __init__(self, seen: Point) -> None:
        self.seen = seen
        self._magnitude, self._gain = seen.magnitude, math.inf

    def is_due(self, point: Point, eps: float) -> bool:
        seen, before = self.seen, self._gain
        self._gain = gain = abs(point.value - seen.value)
        if gain <= _NOISE * eps * seen.magnitude:
            return False
        if norm(point.x - seen.x) <= _NOISE * eps * norm(seen.x):
            return False
        # A fixed-point iteration gains less each time. Small gains that do not shrink are noise.
        return gain < before or gain > math.sqrt(eps) * self._magnitude
