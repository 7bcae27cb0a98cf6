"""From an interior point to the equations of the bounds, rows and cones that are active there."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..constrained.barrier.iterate import Iterate
from ..constrained.barrier.standard_form import StandardForm
from ..constrained.program.program import Program
from ..operators.projection import full_matrix
from ..solver.bounds import Box
from ..structure.graph.positions import Array
from .optimum import Optimum, newton_step, settle
from .saddle import Saddle, SaddleMatrix
from .shifted import Matrix, Shifted

_MOST_GUESSES = 5
# In the interior-point method's units, and ten times its tolerance.
_SLACK = 1e-7
# Half the digits by which a distance and its multiplier differ at that tolerance, if one is near 1.
_CLEAR_DIGITS = 4


class Activity(NamedTuple):
    """Masks over the variables and slacks, and over the cones."""

    at_low: Tensor
    at_high: Tensor
    at_apex: Tensor
    on_surface: Tensor


class ActiveSet:
    """A point is w, which has a slack for each inequality, the rows' multipliers, and the cones'.

    A cone's row is (‖u‖² - t²) / 2 = 0. At its apex, t and u are held at 0 instead.
    """

    def __init__(self, program: Program, at: Iterate, noise: float, memory_budget: int) -> None:
        """`program` is that of the iterate, or the same with exact Hessians."""
        given = at.primal.form
        # Without the bounds, so that the Jacobian keeps the columns of fixed variables.
        far, leeway = torch.full_like(program.low, torch.inf), torch.zeros_like(program.row_low)
        self.form = form = StandardForm(program, Box(-far, far), given.scales, leeway, _uncounted)
        self._low, self._high = (
            torch.cat([of_variables[: program.size], of_slacks[program.size :]]).cpu()
            for of_variables, of_slacks in zip(given.box, form.box, strict=True)
        )
        none = torch.zeros(0, dtype=torch.int64, device="cpu")
        self.heads, self._tails, self._owners = (p.cpu() for p in program.cones or (none,) * 3)
        self._at, self._noise, self._memory_budget = at, noise, memory_budget
        # What the barrier adds to the Hessian's diagonal, while it stands in for bounds.
        self._stiffness: Tensor | float = 0.0
        self._sizes = [form.size, form.n_rows, len(self.heads)]

    def optimum(self, *, may_move: bool) -> Optimum:
        """Guess what is active, solve for that, and amend the guess until the signs agree."""
        first_guess, start = self._guess()
        self._adopt(first_guess)
        for _ in range(_MOST_GUESSES if may_move else 0):
            found = settle(self, self._projected(start), may_move=True)
            if found.doubt is not None:
                break
            amended = self._amended(found.point)
            if all(map(torch.equal, amended, self.activity)):
                return found
            self._adopt(amended)
        self._adopt(first_guess)
        self._stiffness = self._barrier()
        doubt = "it is not clear which constraints, bounds or kinks are active there"
        return settle(self, self._projected(start), may_move=False)._replace(doubt=doubt)

    def held(self) -> tuple[Array, Array]:
        """Masks of the program's variables that are held, and of its rows that are tight."""
        form, is_held = self.form, ~self.free[: self.form.size].numpy()
        is_tight = np.ones(form.n_rows, bool)
        is_tight[form.slack_rows.numpy(force=True)] = is_held[form.program.size :]
        return is_held, is_tight

    def follows_low(self, point: Tensor) -> Array:
        """By row. An equality follows the side that pushes."""
        form, found = self.form, (point.split(self._sizes)[1] < 0).numpy()
        found[form.slack_rows.numpy(force=True)] = self.activity.at_low[form.program.size :].numpy()
        return found

    def _guess(self) -> tuple[Activity, Tensor]:
        """On the central path, a distance times its multiplier is small. The larger one stays."""
        at, sides = self._at, self._at.primal.form.sides
        ends = [sides.n_bounds, len(self.heads), len(self._tails)]
        d, d_head, d_tail = at.primal.d.cpu().split(ends)
        z, z_head, z_tail = at.z.cpu().split(ends)
        d_length, z_length = self._lengths(d_tail), self._lengths(z_tail)
        at_apex = z_head - z_length > d_head + d_length
        on_surface = ~at_apex & (z_head + z_length > d_head - d_length)
        point = torch.cat([at.primal.w.cpu(), at.multipliers.cpu(), z_head / d_head])
        at_low, at_high = self._low == self._high, torch.zeros_like(self._low, dtype=torch.bool)
        places, signs = (part[: len(d)].cpu() for part in (sides.at, sides.sign))
        is_held = z > d
        if ((z / d).log10().abs() < _CLEAR_DIGITS).any():
            # Tapia's indicator, which needs no units: Newton's step takes an active distance to 0.
            self._adopt(Activity(at_low, at_high, at_apex, on_surface))
            self._stiffness = self._barrier()
            start = self._projected(point)
            step = newton_step(self, self.matrix(start), self.residual(start), 1e-13)[1]
            is_held, self._stiffness = signs * step[places] < -d / 2, 0.0
        at_low[places[is_held & (signs > 0)]] = True
        at_high[places[is_held & (signs < 0)]] = True
        return Activity(at_low, at_high & ~at_low, at_apex, on_surface), point

    def _barrier(self) -> Tensor:
        at, sides = self._at, self._at.primal.form.sides
        places, curvatures = (
            part[: sides.n_bounds].cpu() for part in (sides.at, at.z / at.primal.d)
        )
        return torch.zeros_like(self._low).index_add_(0, places, curvatures)

    def _amended(self, point: Tensor) -> Activity:
        w, _, of_cones = point.split(self._sizes)
        forces = self.unmasked_residual(point)[: len(w)]
        at_low, at_high, at_apex, on_surface = self.activity
        head, length = w[self.heads], self._lengths(w[self._tails])
        leaves_apex = at_apex & (self._lengths(forces[self._tails]) > forces[self.heads] + _SLACK)
        leaves_surface = on_surface & (of_cones * head.abs() < -_SLACK)
        is_outside = ~(at_apex | on_surface) & (length > head + _SLACK)
        meets_apex = on_surface & (head < -_SLACK)
        return Activity(
            torch.where(at_low, forces >= -_SLACK, w < self._low - _SLACK)
            | (self._low == self._high),
            torch.where(at_high, forces <= _SLACK, w > self._high + _SLACK),
            (at_apex & ~leaves_apex) | meets_apex,
            (on_surface & ~leaves_surface & ~meets_apex) | leaves_apex | is_outside,
        )

    def _adopt(self, activity: Activity) -> None:
        self.activity, held = activity, activity.at_low | activity.at_high
        held[self.heads] |= activity.at_apex
        held[self._tails] |= activity.at_apex[self._owners]
        self.free = torch.cat([~held, held.new_ones(self.form.n_rows), activity.on_surface])

    def _projected(self, point: Tensor) -> Tensor:
        point = torch.where(self.free, point, 0)
        w, activity = point[: self.form.size], self.activity
        w[:] = torch.where(activity.at_low, self._low, torch.where(activity.at_high, self._high, w))
        return point

    def _lengths(self, tails: Tensor) -> Tensor:
        return tails.new_zeros(len(self.heads)).index_add_(0, self._owners, tails**2).sqrt()

    def _cones(self, w: Tensor, of_cones: Tensor) -> tuple[Tensor, Any]:
        """The diagonal that the cones add to the Hessian, and their rows of the Jacobian."""
        places = torch.cat([self.heads, self._tails])
        owners = torch.cat([torch.arange(len(self.heads), device="cpu"), self._owners])
        signs = torch.cat([-w.new_ones(len(self.heads)), w.new_ones(len(self._tails))])
        rows = _sparse(signs * w[places], owners, places, (len(self.heads), len(w)))
        return torch.zeros_like(w).index_add_(0, places, signs * of_cones[owners]), rows

    def unmasked_residual(self, point: Tensor) -> Tensor:
        form, (w, multipliers, of_cones) = self.form, point.split(self._sizes)
        there = w.to(form.targets.device)
        gradient, jacobian = form.slopes(there)
        gradient = form.add_transposed(_finite(jacobian), multipliers.to(there), gradient).cpu()
        diagonal, rows = self._cones(w, of_cones)
        excess = torch.from_numpy(rows @ w.numpy()) / 2
        return torch.cat([gradient + diagonal * w, form.values(there).rows.cpu(), excess])

    def residual(self, point: Tensor) -> Tensor:
        return torch.where(self.free, self.unmasked_residual(point), 0)

    def matrix(self, point: Tensor) -> SaddleMatrix:
        form, (w, multipliers, of_cones) = self.form, point.split(self._sizes)
        there = w.to(form.targets.device)
        values = form.hessian(there, 1.0, multipliers.to(there)).values
        hessian = full_matrix(form.program.curvature.pattern, values.numpy(force=True))
        hessian = sp.block_diag([hessian, sp.csr_array((len(form.slack_rows),) * 2)], "csr")
        slopes = _finite(form.slopes(there).jacobian)
        jacobian = _sparse(slopes, form.rows, form.columns, (form.n_rows, len(w)))
        diagonal, rows = self._cones(w, of_cones)
        hessian = hessian + sp.diags_array((diagonal + self._stiffness).numpy())
        return SaddleMatrix(hessian, sp.vstack([jacobian, rows]), self.free, self._noise)

    def shifted(self, matrix: Matrix, shift: float) -> Shifted:
        assert isinstance(matrix, SaddleMatrix)
        return Saddle(matrix, shift, self.form.program.native, self._memory_budget)

    def allows(self, point: Tensor) -> bool:
        return True  # A side that is crossed amends the guess.


def _uncounted(values: int, gradients: int) -> None:
    """The result's counts are those of the solve."""


def _finite(slopes: Tensor) -> Tensor:
    """A slope may be infinite at a bound, as that of a root is."""
    return slopes.nan_to_num(0, 0, 0)


def _sparse(values: Tensor, rows: Tensor, columns: Tensor, shape: tuple[int, int]) -> Any:
    entries, *places = (np.array(part.numpy(force=True)) for part in (values, rows, columns))
    return sp.csr_array((entries, tuple(places)), shape)
