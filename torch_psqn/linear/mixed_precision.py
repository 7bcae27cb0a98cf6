"""A factor in float32 for a matrix in float64: twice as fast, and CG wins back the digits."""

import torch
from torch import Tensor

from ..kernels.sparse import Pattern
from .preconditioner import Preconditioner
from .sparse_ldlt import SparseLdlt

# Of the diagonal: eight units of round-off, which keep the pivots of a singular matrix positive.
_SHIFT = 1e-6
# Round-off sends a step along a null vector. One that moves everything hardly matters, but many
# would each belong to a few variables.
_MOST_LOST_PIVOTS = 0.005
# A diagonal within this range leaves room for that of the pivots and of the solutions.
_RANGE = 1e-18, 1e18
# A smaller factor stays in the cache and has narrow panels, so it was measured to gain nothing.
_LEAST_ENTRIES = 800_000


class MixedPrecision:
    """While `is_rough`, it proves nothing, and is poor on eigenvalues below the shift.

    It goes over to float64 for good when float32 fails, or when `sharpen` is called.
    """

    def __init__(self, pattern: Pattern, exact: SparseLdlt) -> None:
        self._diagonal, self._exact, self._factors = pattern.diagonal, exact, exact.in_float32()
        self.name, self.is_rough = exact.name, True
        self.cost, self.solve_cost = 0.6 * exact.cost, 0.5 * exact.solve_cost

    def sharpen(self) -> None:
        """Takes effect with the next `factor`, which must come before any `solve`."""
        self._factors, self.is_rough = self._exact, False
        self.cost, self.solve_cost = self._exact.cost, self._exact.solve_cost

    def factor(self, values: Tensor) -> bool:
        if self.is_rough and self._factor_roughly(values):
            return True
        if is_definite := self._exact.factor(values):
            self.sharpen()
        return is_definite

    def _factor_roughly(self, values: Tensor) -> bool:
        diagonal = values.index_select(0, self._diagonal).mul_(1 + _SHIFT).float()
        least, most = map(float, diagonal.aminmax())
        if not _RANGE[0] <= least <= most <= _RANGE[1]:
            return False
        if not self._factors.factor(values.float().index_copy_(0, self._diagonal, diagonal)):
            return False
        lost = self._factors.pivots() < 10 * _SHIFT * diagonal
        return int(lost.sum()) <= _MOST_LOST_PIVOTS * len(lost)

    def solve(self, r: Tensor) -> Tensor:
        if not self.is_rough:
            return self._exact.solve(r)
        size = r.abs().max().clamp_min_(torch.finfo(r.dtype).tiny)
        return self._factors.solve((r / size).float()).double().mul_(size)


def in_mixed_precision(
    exact: Preconditioner, pattern: Pattern, dtype: torch.dtype
) -> Preconditioner:
    """A factorisation for steps, which need few digits."""
    if isinstance(exact, SparseLdlt) and dtype == torch.float64 and exact.entries >= _LEAST_ENTRIES:
        return MixedPrecision(pattern, exact)
    return exact
