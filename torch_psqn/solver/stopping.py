"""The tests that end a run at a point, whatever led there, and what to tell the user."""

import math
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from .bounds import Box
from .protocols import Point, Stop, Tolerances
from .vectors import norm

TOO_FINE = "The tolerance or target is out of reach: loosen it, or use float64."
ROUGH = (
    "The loss may have a kink, a jump, noise or a wrong gradient here: smooth it, fix its random "
    "draws, or state its domain with bounds."
)


def loss_tolerance(eps: float) -> float:
    """The share of the loss that the default test leaves. The variables keep half its digits."""
    return 1e-14 if eps < 1e-10 else 1e-9


def excusable_share(eps: float) -> float:
    """Of the loss: what a model may still promise at a minimum, where no step bears it out."""
    return max(1e-6, 100 * eps)


@dataclass
class Stopping:
    """The tests, and where the run began."""

    eps: float
    first_norm: float
    first_magnitude: float
    first_reach: float  # The largest variable at the start, or 1.

    @classmethod
    def at(cls, point: Point, slopes: Tensor, eps: float) -> "Stopping":
        return cls(eps, norm(slopes), point.magnitude, max(float(point.x.abs().max()), 1.0))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Stopping":
        return cls(*(state[field.name] for field in fields(cls)))

    @property
    def farthest(self) -> float:
        """No variable goes this far on a loss that has a minimum."""
        return self.first_reach * (1e20 if self.eps < 1e-10 else 1e12)

    def at_point(
        self, point: Point, slopes: Tensor, norm: float, limits: Tolerances
    ) -> Stop | None:
        """`slopes` is the projected gradient, and `norm` its 2-norm."""
        if not (math.isfinite(point.value) and math.isfinite(norm)):
            return non_finite_start(point)
        return (
            _target(point, limits)
            or self._small_gradient(slopes, norm, limits)
            or self._unbounded(point)
        )

    def _small_gradient(self, slopes: Tensor, norm: float, limits: Tolerances) -> Stop | None:
        limit = max((limits.gtol or 0) * self.first_norm, limits.gatol or 0)
        if norm <= limit and not limits.uses_default_test:
            return Stop("converged", f"The gradient norm {norm:.3g} is at or below {limit:.3g}.")
        largest = float(slopes.abs().max()) if limits.tolerance_grad else math.inf
        if largest > (limits.tolerance_grad or 0):
            return None
        return Stop(
            "converged",
            f"The largest gradient entry {largest:.3g} is at or below "
            f"tolerance_grad={limits.tolerance_grad:g}.",
        )

    def _unbounded(self, point: Point) -> Stop | None:
        if point.value >= 0:
            return None
        reach = float(point.x.abs().max())
        deepest = max(self.first_magnitude + self.first_norm * self.first_reach, 1) / self.eps**2
        if reach < self.farthest and point.value > -deepest:
            return None
        return Stop(
            "unbounded",
            f"The loss seems unbounded below: it fell to {point.value:.3g}, with a variable of "
            f"size {reach:.3g}. Check its signs, or add bounds or a regulariser.",
        )


def all_fixed(box: Box | None) -> Stop | None:
    is_fixed = box is not None and bool(box.is_fixed.all())
    return Stop("converged", "The bounds fix every variable.") if is_fixed else None


def _target(point: Point, limits: Tolerances) -> Stop | None:
    if limits.f_target is None or point.value > limits.f_target:
        return None
    return Stop(
        "target", f"The loss {point.value:.9g} is at or below f_target={limits.f_target:g}."
    )


def small_change(change: float, limits: Tolerances) -> Stop | None:
    """`change` is that of a full step in the loss or in the variables, whichever is less."""
    limit = limits.tolerance_change
    if not (limit and change <= limit):
        return None
    return Stop(
        "converged",
        f"A full step changed the loss or the variables by {change:.3g}, at or below "
        f"tolerance_change={limit:g}.",
    )


def out_of_budget(option: str, limit: float, point: Point, norm: float) -> Stop:
    return Stop(
        option,
        f"Reached {option}={limit:g} with the loss at {point.value:.9g} and the gradient norm at "
        f"{norm:.3g}. Raise {option}, or go on from here.",
    )


def non_finite_start(point: Point, cause: str | None = None) -> Stop:
    what = (
        f"The loss is {point.value}"
        if not math.isfinite(point.value)
        else f"The gradient is NaN or infinite in {int((~point.gradient.isfinite()).sum())} entries"
    )
    return Stop(
        "non_finite",
        f"{what} at the start, and must be finite{': ' + cause if cause else ''}. Start inside "
        "the loss's domain, and check the data for NaN and for a sqrt, log or division at 0.",
    )
