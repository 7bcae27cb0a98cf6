"""The conditions that hold at a minimum, linearised there."""

import math
from contextlib import suppress
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..devices import widened
from ..elements.split_loss import SplitLoss
from ..solver.bounds import Box
from .hessian import Hessian, in_widest
from .shifted import (
    FLAT,
    ROUGH,
    SETTLED,
    Definite,
    IndefiniteError,
    Matrix,
    Shifted,
    irregular,
    shifts,
)

# The most damping of each step. A solve to the default tolerance seldom needs more than two.
_DAMPINGS = (1e-3, 1e-5, 1e-8, 1e-11, 0, 0, 0, 0)
_FAR = "they are those of a minimum that is still far from this point. Tighten the tolerance"


class Conditions(Protocol):
    """Equations for a point: the variables, and then the multipliers of any active constraints."""

    def residual(self, point: Tensor) -> Tensor: ...

    def matrix(self, point: Tensor) -> Matrix: ...

    def shifted(self, matrix: Matrix, shift: float) -> Shifted: ...

    def allows(self, point: Tensor) -> bool:
        """Whether the same bounds and constraints are active there."""


class Stationarity:
    """The gradient vanishes in the variables that no bound holds."""

    def __init__(self, loss: SplitLoss, box: Box | None, free: Tensor, memory_budget: int) -> None:
        self._loss, self._box, self._free = in_widest(loss), box, free
        self._memory_budget = memory_budget

    def residual(self, point: Tensor) -> Tensor:
        return torch.where(self._free, widened(self._loss.gradient(point.to(self._loss.dtype))), 0)

    def matrix(self, point: Tensor) -> Hessian:
        return Hessian.at(self._loss, point)

    def shifted(self, matrix: Matrix, shift: float) -> Shifted:
        assert isinstance(matrix, Hessian)
        return Definite(matrix, self._free, shift, self._memory_budget)

    def allows(self, point: Tensor) -> bool:
        return self._box is None or torch.equal(self._box.project(point), point)


class Optimum(NamedTuple):
    """`doubt` says why `point` may not be a regular minimum.

    `change` is the Hessian's relative change on the way there from the solver's point.
    `left_out` marks variables that pass no gradient.
    """

    point: Tensor
    system: Shifted
    doubt: str | None
    change: float = 0.0
    left_out: Tensor | None = None

    @property
    def is_damped(self) -> bool:
        """Whether the Hessian is so far from definite that its shift is no round-off."""
        return _is_damped(self.system)


def settle(conditions: Conditions, start: Tensor, *, may_move: bool) -> Optimum:
    """Take Newton steps until the curvature stands still.

    A symmetry such as a rotation leaves the Hessian an eigenvalue as large as the gradient, and of
    either sign. Only once that is round-off can a flat direction be told from a soft one. Damping
    of the gradient's size keeps the steps out of such directions, and still converges
    quadratically (Li, Fukushima, Qi and Yamashita, 2004).
    """
    point, matrix = start, conditions.matrix(start)
    first, least, last_slope = matrix, _least_shift(matrix), math.inf
    rounding = torch.finfo(start.dtype).eps * irregular(start)
    for most in _DAMPINGS if may_move else ():
        residual, units = conditions.residual(point), matrix.sizes().sqrt()
        slope = float((residual / units).norm())
        damping = 10 * slope / (float((point * units).norm()) or 1.0)
        is_round_off = damping <= FLAT * least
        if not (is_round_off or slope < 100 * last_slope):
            break
        if is_round_off or slope > last_slope / 2:
            damping = 0
        system, step = newton_step(conditions, matrix, residual, max(least, min(damping, most)))
        if is_round_off:  # No gradient is left to blame for a larger shift.
            least = system.shift
        is_saddle = least > math.sqrt(matrix.noise) or system.shift > 1
        if is_saddle or not conditions.allows(point := point + step):
            break
        # Far from the origin, rounding the variables alone moves a symmetry's eigenvalue.
        jitter = rounding * point * system.free if is_round_off else 0
        matrix, last_slope = conditions.matrix(point + jitter), slope
        if system.follow(matrix, least):
            probe = rounding / units
            moved = (matrix.product(probe) - first.product(probe)) * system.free / units
            change = float(moved.norm() / rounding.norm())
            return Optimum(point, system, _FAR if change > SETTLED else None, change)
        if is_round_off:
            least *= 100
    system = newton_step(conditions, first, conditions.residual(start), _least_shift(first))[0]
    return Optimum(start, system, _doubt(system))


def _least_shift(matrix: Matrix) -> float:
    """In float64 there is room for a margin, which spares most gauges a second factor."""
    return max(FLAT * matrix.noise, 1e-13)


def newton_step(
    conditions: Conditions, matrix: Matrix, residual: Tensor, least: float
) -> tuple[Shifted, Tensor]:
    for shift in shifts(least):
        with suppress(IndefiniteError):
            system = conditions.shifted(matrix, shift)
            return system, system.pseudo_solve(-residual, ROUGH)[0]
    raise RuntimeError("the Hessian at the solution is not finite, so it has no gradient")


def _is_damped(system: Shifted) -> bool:
    return system.shift > math.sqrt(system.matrix.noise)


def _doubt(system: Shifted) -> str:
    if _is_damped(system):
        return "the Hessian has a negative eigenvalue there, so the point is no minimum"
    return (
        "Newton's method does not settle there, so the point is far from a minimum, or the "
        "curvature vanishes at the minimum"
    )
