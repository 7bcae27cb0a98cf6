"""How small a decrease of the loss can still be told from round-off."""

import math
from dataclasses import dataclass

from ..devices import widened
from .protocols import Point
from .scaling import Scaling

# The diagonal of a quasi-Newton model is costly, and changes slowly.
_LEARNT_LIFETIME = 10


@dataclass
class RoundOff:
    eps: float
    stiffness: float = 0.0  # Σ Bᵢᵢxᵢ²
    lifetime: int = 0

    def measure(self, scaling: Scaling, is_learnt: bool) -> None:
        if self.lifetime <= 0:
            x = widened(scaling.x)
            self.stiffness = float((scaling.curvatures * x).dot(x))
            self.lifetime = _LEARNT_LIFETIME if is_learnt else 1
        self.lifetime -= 1

    def noise(self, point: Point) -> float:
        """The error of a value: from summing the terms, and from rounding inside them."""
        inside = math.sqrt(point.magnitude) * math.sqrt(self.stiffness)
        return self.eps * (point.magnitude + inside) + math.ulp(point.value)

    @property
    def resolution(self) -> float:
        """What rounding the variables costs at a minimum."""
        return self.eps**2 * self.stiffness
