"""When a run ends, and what to tell the user."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..options import Options
from .line_search import Trial
from .objective import Point
from .subproblem import Step


class Stop(NamedTuple):
    status: str
    message: str


class Levels(NamedTuple):
    """Sizes at a point, in the units of the loss, by which a decrease is judged."""

    noise: float  # The round-off of the loss.
    resolution: float  # What rounding the variables costs at a minimum.
    steepest: float  # What a step along the scaled gradient would gain.


@dataclass
class Stopping:
    """The tests, and what they remember since the problem last changed."""

    eps: float
    first_norm: float
    first_magnitude: float
    first_reach: float  # The largest variable at the start, or 1.
    lowest_norm: float = math.inf
    gained: float = 0.0  # Since the last clear progress,
    idle: int = 0  # which was this many iterations ago.
    small_steps: int = 0

    @property
    def farthest(self) -> float:
        """No variable goes this far on a loss that has a minimum."""
        return self.first_reach * (1e20 if self.eps < 1e-10 else 1e12)

    def at_point(self, point: Point, norm: float, largest: float, options: Options) -> Stop | None:
        """`norm` and `largest` are the 2-norm and the max-norm of the projected gradient."""
        if options.f_target is not None and point.value <= options.f_target:
            return Stop(
                "target",
                f"The loss {point.value:.9g} is at or below f_target={options.f_target:g}.",
            )
        limit = max((options.gtol or 0) * self.first_norm, options.gatol or 0)
        if norm <= limit:
            return Stop("converged", f"The gradient norm {norm:.3g} is at or below {limit:.3g}.")
        if largest <= (options.tolerance_grad or 0):
            return Stop(
                "converged",
                f"The largest gradient entry {largest:.3g} is at or below "
                f"tolerance_grad={options.tolerance_grad:g}.",
            )
        vanished = self.eps**2 * min(self.first_magnitude, 1)
        if (
            options.uses_default_test
            and point.magnitude <= vanished
            and self.first_norm * self.eps > norm
        ):
            return Stop(
                "converged",
                f"The loss's terms fell from {self.first_magnitude:.3g} to {point.magnitude:.3g}, "
                "which is zero within round-off.",
            )
        return self._unbounded(point) if point.value < 0 else None

    def _unbounded(self, point: Point) -> Stop | None:
        reach = float(point.x.abs().max())
        deepest = (self.first_magnitude + self.first_norm * self.first_reach) / self.eps**2
        if reach < self.farthest and point.value > -deepest:
            return None
        return Stop(
            "unbounded",
            f"The loss seems unbounded below: it fell to {point.value:.3g}, with a variable of "
            f"size {reach:.3g}. Check its signs, or add bounds or a regulariser.",
        )

    def after_step(
        self,
        point: Point,
        norm: float,
        step: Step,
        trial: Trial,
        levels: Levels,
        is_learnt: bool,
        options: Options,
    ) -> Stop | None:
        """`point` and `norm` are those after the step."""
        is_whole = step.first.ending == "solved" and step.damping <= -step.slope / 2
        promised = step.first.decrease + step.damping / 2
        size = min(abs(point.value), point.magnitude)
        limit = max(self._relative_decrease * size, levels.resolution)
        self.small_steps = self.small_steps + 1 if is_whole and promised <= limit else 0
        # A learnt model can be too stiff for a while, and so promise too little.
        if options.uses_default_test and self.small_steps >= (5 if is_learnt else 2):
            return Stop(
                "converged",
                f"A full step would decrease the loss by {promised:.3g}, at or below {limit:.3g}.",
            )
        if is_whole and trial.point is not None and trial.length >= 1 and options.tolerance_change:
            change = min(trial.decrease, trial.length * float(step.vector.abs().max()))
            if change <= options.tolerance_change:
                return Stop(
                    "converged",
                    f"A full step changed the loss or the variables by {change:.3g}, at or below "
                    f"tolerance_change={options.tolerance_change:g}.",
                )
        return self._no_progress(norm, trial, levels, is_learnt, options)

    @property
    def _relative_decrease(self) -> float:
        return 1e-14 if self.eps < 1e-10 else 1e-9

    def _no_progress(
        self, norm: float, trial: Trial, levels: Levels, is_learnt: bool, options: Options
    ) -> Stop | None:
        self.gained += trial.decrease
        self.idle += 1
        if self.gained > levels.noise or norm < 0.9 * self.lowest_norm:
            self.gained, self.idle, self.lowest_norm = 0.0, 0, min(norm, self.lowest_norm)
        is_round_off = levels.steepest <= 100 * levels.noise
        patience = 40 if is_learnt else 5 if is_round_off and options.uses_default_test else 15
        if self.idle < patience:
            return None
        facts = (
            f"The last {self.idle} iterations decreased the loss by {self.gained:.3g}, within its "
            f"round-off of {levels.noise:.3g}; the gradient norm is {norm:.3g}."
        )
        if is_round_off and options.uses_default_test:
            return Stop("converged", facts)
        remedy = (
            "The tolerance or target is out of reach: loosen it, or use float64."
            if is_round_off
            else "The loss may have a kink, a jump, noise or a wrong gradient here: smooth it, "
            "fix its random draws, or state its domain with bounds."
        )
        return Stop("stalled", f"{facts} {remedy}")


def out_of_budget(option: str, limit: float, point: Point, norm: float) -> Stop:
    return Stop(
        option,
        f"Reached {option}={limit:g} with the loss at {point.value:.9g} and the gradient norm at "
        f"{norm:.3g}. Raise {option}, or go on from here.",
    )


def non_finite_start(point: Point) -> Stop:
    what = (
        f"The loss is {point.value}"
        if not math.isfinite(point.value)
        else f"{int((~point.gradient.isfinite()).sum())} entries of the gradient are NaN or infinite"
    )
    return Stop(
        "non_finite",
        f"{what} at the start, and must be finite. Start inside the loss's domain, and check the "
        "data for NaN and for a sqrt, log or division at 0.",
    )
