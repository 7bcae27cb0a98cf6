"""A primal-dual point, and Newton's steps from it."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .kkt import Kkt
from .protocols import Slopes, Values
from .sides import Scaling
from .standard_form import StandardForm

# IPOPT's kappa_d: keeps the barrier from pushing a variable with one bound off to infinity.
_DAMPING = 1e-5


def largest(vector: Tensor) -> float:
    return float(vector.abs().max()) if len(vector) else 0.0


class Primal:
    """A point with its distances from the sides, and its values. Never changed in place."""

    def __init__(
        self, form: StandardForm, w: Tensor, d: Tensor, values: Values | None = None
    ) -> None:
        self.form, self.w, self.d = form, w, d
        self.values = values or form.values(w)
        self.violation = float(self.values.rows.norm())

    def moved(self, step: Tensor, of_d: Tensor, length: float) -> "Primal":
        w = torch.add(self.w, step, alpha=length).clamp_(*self.form.box)
        form, d = self.form, torch.add(self.d, of_d, alpha=length)
        values = form.values(w)
        if len(form.slack_rows):
            # A slack follows its row away from the sides, which lowers the violation and the
            # barrier alike (Waltz, Morales, Nocedal and Orban, 2006).
            room = form.slack_middles - w[form.n_plain :]
            wanted = values.rows.index_select(0, form.slack_rows).nan_to_num_(0, 0, 0)
            follow = torch.zeros_like(w)
            follow[form.n_plain :] = shift = wanted.clamp_(room.clamp(max=0), room.clamp(min=0))
            values.rows.index_add_(0, form.slack_rows, shift, alpha=-1)
            w, d = w.add_(follow), d.add_(form.sides.along(follow))
        return Primal(form, w, d, values)

    @cached_property
    def slopes(self) -> Slopes:
        return self.form.slopes(self.w)

    @cached_property
    def barrier(self) -> float:
        sides = self.form.sides
        return sides.barrier(self.d) + _DAMPING * float(self.d @ sides.is_alone)

    @cached_property
    def inverse(self) -> Tensor:
        return self.form.sides.inverse(self.d)

    @cached_property
    def push(self) -> Tensor:
        """Minus the gradient of `barrier` in d."""
        return torch.add(self.inverse, self.form.sides.is_alone, alpha=-_DAMPING)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.values.value + self.violation + self.barrier)

    @property
    def has_finite_slopes(self) -> bool:
        return math.isfinite(float(self.slopes.gradient.sum() + self.slopes.jacobian.sum()))


class Iterate:
    """`multipliers` belong to the rows, and `z` to the sides."""

    def __init__(self, primal: Primal, multipliers: Tensor, z: Tensor) -> None:
        self.primal, self.multipliers, self.z = primal, multipliers, z
        form, (gradient, jacobian) = primal.form, primal.slopes
        # Of f + multipliers · c.
        self.gradient = form.add_transposed(jacobian, multipliers, gradient.clone())
        self.residual = form.sides.add_spread(z, self.gradient.clone(), -1)
        self.dual_error, self.primal_error = largest(self.residual), largest(primal.values.rows)
        self.gap = float(primal.d @ z)
        self.mean_gap = self.gap / max(form.sides.count, 1)

    @property
    def error(self) -> float:
        """Of all the first-order conditions."""
        return self.dual_error / self.dual_scale + self.primal_error + self.mean_gap

    @cached_property
    def dual_scale(self) -> float:
        """Large multipliers excuse a large residual: equation 6 of Wächter and Biegler."""
        total = float(self.multipliers.abs().sum() + self.z.abs().sum())
        return max(1, total / max(len(self.multipliers) + len(self.z), 1) / 100)

    def off_path(self, mu: float) -> float:
        """The error in the conditions of the subproblem."""
        n = self.primal.form.sides.n_bounds
        off_centre = max(largest(self.primal.d[:n] * self.z[:n] - mu), self.mean_gap - mu)
        return max(max(self.dual_error, off_centre) / self.dual_scale, self.primal_error)


class Direction(NamedTuple):
    step: Tensor
    of_multipliers: Tensor
    of_d: Tensor
    of_z: Tensor


class Aim(NamedTuple):
    """The point of the central path at `mu`, and what the linearisation will miss on the way."""

    mu: float
    correction: Tensor | None = None


class Newton:
    """Directions from one iterate, once `kkt` holds its factor."""

    def __init__(self, at: Iterate, kkt: Kkt, scaling: Scaling) -> None:
        self.at, self._kkt, self.scaling = at, kkt, scaling

    def towards(self, aim: Aim | None, residuals: Tensor | None = None) -> Direction:
        """With no aim, a probe straight for the solution, which needs no great accuracy."""
        at, primal, sides = self.at, self.at.primal, self.at.primal.form.sides
        right, of_z = -at.gradient, -at.z
        if aim is not None:
            sides.add_spread(primal.push, right, aim.mu)
            of_z.add_(primal.inverse, alpha=aim.mu)
            if aim.correction is not None:
                sides.add_spread(aim.correction, right, -1)
                of_z.sub_(aim.correction)
        residuals = primal.values.rows if residuals is None else residuals
        step, of_multipliers = self._kkt.solve(right, -residuals, refines=aim is not None)
        of_d = sides.along(step)
        return Direction(step, of_multipliers, of_d, of_z.sub_(self.scaling.times(of_d)))
