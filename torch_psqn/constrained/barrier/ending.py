"""When an interior-point run has ended. No test depends on the units of the loss or of a row."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...solver.protocols import Stop, Tolerances
from .iterate import Iterate, Primal, largest

# IPOPT's acceptable_tol over its tol, and its acceptable_iter.
_LOOSER, _PATIENCE = 100, 15
# A loss that ends at zero is resolved to this share of its size at the start.
_ZERO_LOSS = 1e-4
# Round-off in a sum, in units of the round-off of its terms.
_NOISE = 16
_RUNAWAY = 1e15
# Where a multiplier and its distance both vanish, each is only the root of the gap.
_UNDECIDED = 100


class Precision(NamedTuple):
    """`tight` is what the rows are solved to, and `loose` what counts as no violation.

    Both are in the program's units. `eps` is the round-off of its functions, and `loose_eps` that
    which `loose` allows for on top.
    """

    eps: float
    tight: Tensor
    loose: Tensor
    loose_eps: float


@dataclass
class Ending:
    first_norm: float
    first_size: float
    first_magnitude: float
    # At the user's own start, which may be far smaller than after the push from the bounds.
    given_magnitude: float = 0.0
    close_iterations: int = 0
    # Shrinks while the gap is small enough, and yet a side is neither active nor inactive.
    gap_share: float = 0.1

    def least_mu(self, at: Iterate, precision: Precision, tolerances: Tolerances) -> float:
        tolerance = _tolerance(precision) if tolerances.uses_default_test else precision.eps
        size = self._loss_size(at.primal, is_strict=True) / max(at.primal.form.sides.count, 1)
        # The barrier's damping leaves a residual in proportion to μ.
        return min(self.gap_share * tolerance * size, 100 * tolerance * _slope(at.primal))

    def test(
        self, at: Iterate, offer: float, precision: Precision, tolerances: Tolerances
    ) -> Stop | None:
        """`offer` is what the last Newton step would gain."""
        primal = at.primal
        if largest(primal.w) > _RUNAWAY * self.first_size or primal.values.value < -(_RUNAWAY**2):
            return _unbounded(primal)
        is_watched = not tolerances.uses_default_test or tolerances.tolerance_grad is not None
        if tolerances.f_target is not None or is_watched:
            stop = self._asked_for(at, precision, tolerances)
            if stop is not None or not tolerances.uses_default_test:
                return stop
        error = self._error(at, offer, precision, _LOOSER) / _tolerance(precision)
        self.close_iterations = self.close_iterations + 1 if error <= _LOOSER else 0
        is_fine = at.gap <= _tolerance(precision) * self._loss_size(primal, is_strict=True)
        if (error <= 1 and is_fine) or self.close_iterations >= _PATIENCE:
            return _converged(error * _tolerance(precision))
        return None

    def when_stuck(
        self, at: Iterate, offer: float, precision: Precision, tolerances: Tolerances
    ) -> Stop | None:
        """Where no step helps and none offers anything, round-off may be all that is left."""
        is_spent = offer <= _tolerance(precision) * self._loss_size(at.primal)
        error = self._error(at, 0, precision, math.inf, is_stuck=is_spent)
        is_close = error <= _LOOSER * _tolerance(precision) and tolerances.uses_default_test
        return _converged(error) if is_close else None

    def _error(
        self, at: Iterate, offer: float, precision: Precision, most: float, is_stuck: bool = False
    ) -> float:
        """The largest relative error in the first-order conditions; inf if far, or infeasible."""
        primal, form = at.primal, at.primal.form
        size, most = self._loss_size(primal), most * _tolerance(precision)
        if at.gap > most * size:
            return math.inf
        gradient, jacobian = primal.slopes
        slope = max(_slope(primal), 1.0 if is_stuck else 0.0)
        terms = form.add_transposed(jacobian.abs(), at.multipliers.abs(), gradient.abs())
        residual = largest((at.residual.abs() - _NOISE * precision.eps * terms).clamp_min(0))
        # Huge multipliers make huge noise, which proves nothing.
        residual = max(residual, at.dual_error / _LOOSER)
        beyond = beyond_noise(primal, precision.eps)
        if bool((beyond > precision.tight * form.scales.rows).any()):
            return math.inf
        gap = at.gap + float(beyond @ at.multipliers.abs())
        error = max(
            residual / slope, gap / size, min(offer / size, _LOOSER * _tolerance(precision))
        )
        unit = min(1.0, form.scales.loss)
        length = max(float(gradient.norm()), slope) / unit
        undecided = float(projected_gradient(at, unit).norm()) / length / _UNDECIDED
        if undecided > error and not is_stuck:
            self.gap_share = max(self.gap_share / 100, 1e-7)
        if (cones := form.sides.cones) is not None and not is_stuck:
            # Off the central path, a cone's point is only as accurate as the root of the gap.
            error = max(error, cones.misalignment(primal.d, at.z) / _UNDECIDED)
        return max(error, undecided)

    def _loss_size(self, primal: Primal, *, is_strict: bool = False) -> float:
        unit = min(1.0, primal.form.scales.loss, self.first_magnitude or 1.0)
        if is_strict and self.given_magnitude:
            unit = min(unit, max(self.given_magnitude, _ZERO_LOSS**3 * unit))
        return max(primal.values.magnitude, _ZERO_LOSS * unit)

    def _asked_for(self, at: Iterate, precision: Precision, tolerances: Tolerances) -> Stop | None:
        if not is_feasible(at.primal, precision):
            return None
        value = at.primal.values.value / at.primal.form.scales.loss
        if tolerances.f_target is not None and value <= tolerances.f_target:
            return Stop("target", f"The loss {value:.9g} is at or below f_target, and feasible.")
        gradient = projected_gradient(at)
        norm = float(gradient.norm())
        for name, found, limit in (
            ("gtol", norm / (self.first_norm or 1), tolerances.gtol),
            ("gatol", norm, tolerances.gatol),
            ("tolerance_grad", largest(gradient), tolerances.tolerance_grad),
        ):
            if limit is not None and found <= limit:
                text = f"The gradient of the Lagrangian, at {found:.3g}, meets {name}={limit:g}."
                return Stop("converged", text)
        return None


def projected_gradient(at: Iterate, unit: float | None = None) -> Tensor:
    """Of the Lagrangian, by default in the user's units. A side close by holds an entry back."""
    form, w = at.primal.form, at.primal.w
    gradient = at.gradient
    if form.sides.cones is not None:
        in_cones = form.sides.at[form.sides.n_bounds :]
        gradient = gradient.index_copy(0, in_cones, at.residual[in_cones].abs() + at.mean_gap)
    return (gradient / (unit or form.scales.loss)).clamp_(w - form.box.high, w - form.box.low)


def beyond_noise(primal: Primal, eps: float) -> Tensor:
    noise = _NOISE * eps * primal.form.row_sizes(primal.w, primal.slopes.jacobian)
    return (primal.values.rows.abs() - noise).clamp_min_(0)


def is_tight(primal: Primal, precision: Precision) -> bool:
    allowed = precision.tight * primal.form.scales.rows
    return bool(torch.all(beyond_noise(primal, precision.eps) <= allowed))


def is_feasible(primal: Primal, precision: Precision) -> bool:
    allowed = precision.loose * primal.form.scales.rows
    return bool(torch.all(beyond_noise(primal, precision.loose_eps) <= allowed))


def _slope(primal: Primal) -> float:
    return max(largest(primal.slopes.gradient), min(1.0, primal.form.scales.loss))


def _tolerance(precision: Precision) -> float:
    """IPOPT's tol, unless a function can only be had in float32."""
    return max(1e-8, 10 * precision.eps)


def _converged(error: float) -> Stop:
    return Stop("converged", f"The first-order conditions hold to a relative {error:.1e}.")


def _unbounded(primal: Primal) -> Stop:
    return Stop(
        "unbounded",
        f"The variables ran off to {largest(primal.w):.3g}, with the loss at "
        f"{primal.values.value / primal.form.scales.loss:.3g}. Check signs and constraints.",
    )
