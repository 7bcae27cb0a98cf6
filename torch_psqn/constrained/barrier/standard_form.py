"""A program scaled, with a slack for each inequality: minimise f(w) with c(w) = 0 in a box."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...solver.bounds import Box
from .protocols import Hessian, Slopes, SmoothProgram, Values
from .sides import Sides

# IPOPT scales a gradient down to 100. Scaling up to 1 as well makes small units harmless.
_SMALLEST_SLOPE, _LARGEST_SLOPE = 1.0, 100.0
# A slope may vanish at the start by chance, so it is also measured this far from there.
_NUDGE = 1e-3
# IPOPT's bound_push.
PUSH = 1e-2


class Scales(NamedTuple):
    loss: float
    rows: Tensor


def scales_at(program: SmoothProgram, v: Tensor, slopes: Slopes, box: Box) -> Scales:
    def sizes(slopes: Slopes) -> Tensor:
        gradient = slopes.gradient.masked_fill(box.is_fixed, 0)
        jacobian = slopes.jacobian.masked_fill(box.is_fixed[program.jacobian_columns], 0)
        largest = v.new_zeros(program.n_rows + 1)
        largest.scatter_reduce_(0, program.jacobian_rows, jacobian.abs().nan_to_num_(0, 0), "amax")
        largest[-1] = gradient.abs().nan_to_num_(0, 0).max()
        return largest

    found = sizes(slopes)
    if bool((found < _SMALLEST_SLOPE).any()):
        nearby = sizes(program.slopes(nudged(v, box, _NUDGE)))
        at_unit_distance = torch.where(nearby > 2 * found, nearby / _NUDGE, 0)
        found = found.maximum(at_unit_distance.clamp(max=_SMALLEST_SLOPE))
    scales = torch.where(found > 0, found.clamp(_SMALLEST_SLOPE, _LARGEST_SLOPE) / found, 1)
    return Scales(float(scales[-1]), scales[:-1])


def nudged(v: Tensor, box: Box, size: float) -> Tensor:
    """In a direction with no symmetry, and at most half way to a bound."""
    irregular = torch.arange(len(v), dtype=v.dtype, device=v.device).square_().add_(1).sin_()
    step = size * v.abs().clamp_min(1) * irregular
    return v + step.clamp((box.low - v) / 2, (box.high - v) / 2)


def pushed_inside(v: Tensor, box: Box, push: float) -> Tensor:
    """Section 3.6 of Wächter and Biegler."""
    width = box.high - box.low
    low, high = (push * side.abs().clamp_min(1).minimum(width).nan_to_num(0, 0) for side in box)
    return v.clamp(box.low + low, box.high - high)


class StandardForm:
    """w is the program's v, then the slacks. The slopes of a fixed variable are zero.

    `leeway` widens each inequality, in the program's units, so that there is an interior.
    """

    def __init__(
        self,
        program: SmoothProgram,
        box: Box,
        scales: Scales,
        leeway: Tensor,
        count: Callable[[int, int], None],
    ) -> None:
        self.program, self.scales, self._count = program, scales, count
        self.n_rows, self.n_plain = program.n_rows, program.size
        is_equality = program.row_low == program.row_high
        self.slack_rows = slack_rows = (~is_equality).nonzero()[:, 0]
        self.targets = (program.row_low * scales.rows).masked_fill_(~is_equality, 0)
        sides = (program.row_low - leeway) * scales.rows, (program.row_high + leeway) * scales.rows
        self.box = Box(*(torch.cat([a, b[slack_rows]]) for a, b in zip(box, sides, strict=True)))
        self.size = len(self.box.low)
        self.slack_middles = (self.box.low + self.box.high)[self.n_plain :] / 2
        self.sides = Sides(*self.box, program.cones)
        slacks = torch.arange(self.n_plain, self.size, device=slack_rows.device)
        self.rows = torch.cat([program.jacobian_rows, slack_rows])
        self.columns = torch.cat([program.jacobian_columns, slacks])
        self._entry_scales = scales.rows[program.jacobian_rows]
        self._of_slacks = -scales.rows.new_ones(len(slacks))
        self._fixed = box.is_fixed.nonzero()[:, 0]
        self._fixed_entries = box.is_fixed[program.jacobian_columns].nonzero()[:, 0]

    def with_slacks(self, v: Tensor, values: Values) -> Tensor:
        return torch.cat([v, (values.rows * self.scales.rows)[self.slack_rows]])

    def values(self, w: Tensor) -> Values:
        self._count(1, 0)
        return self.scaled_values(w, self.program.values(w[: self.n_plain]))

    def scaled_values(self, w: Tensor, values: Values) -> Values:
        residuals = (values.rows * self.scales.rows).sub_(self.targets)
        residuals.index_add_(0, self.slack_rows, w[self.n_plain :], alpha=-1)
        scale = self.scales.loss
        return Values(scale * values.value, scale * values.magnitude, residuals)

    def program_rows(self, w: Tensor, residuals: Tensor) -> Tensor:
        """The inverse of `scaled_values`."""
        rows = (residuals + self.targets).index_add_(0, self.slack_rows, w[self.n_plain :])
        return rows.div_(self.scales.rows)

    def slopes(self, w: Tensor) -> Slopes:
        self._count(0, 1)
        return self.scaled_slopes(self.program.slopes(w[: self.n_plain]))

    def scaled_slopes(self, slopes: Slopes) -> Slopes:
        gradient = torch.cat(
            [slopes.gradient * self.scales.loss, torch.zeros_like(self._of_slacks)]
        )
        jacobian = torch.cat([slopes.jacobian * self._entry_scales, self._of_slacks])
        if len(self._fixed):
            gradient.index_fill_(0, self._fixed, 0)
            jacobian.index_fill_(0, self._fixed_entries, 0)
        return Slopes(gradient, jacobian)

    def hessian(self, w: Tensor, share: float, multipliers: Tensor) -> Hessian:
        """Of share · f + multipliers · c."""
        scales = self.scales
        return self.program.hessian(
            w[: self.n_plain], share * scales.loss, multipliers * scales.rows
        )

    def add_transposed(self, jacobian: Tensor, by_row: Tensor, out: Tensor) -> Tensor:
        return out.index_add_(0, self.columns, by_row.index_select(0, self.rows).mul_(jacobian))

    def times(self, jacobian: Tensor, step: Tensor) -> Tensor:
        products = step.index_select(0, self.columns).mul_(jacobian)
        return step.new_zeros(self.n_rows).index_add_(0, self.rows, products)

    def row_sizes(self, w: Tensor, jacobian: Tensor) -> Tensor:
        """About the sum of the absolute values of each row's terms, which sets its round-off."""
        return self.times(jacobian.abs(), w.abs()) + self.targets.abs()
