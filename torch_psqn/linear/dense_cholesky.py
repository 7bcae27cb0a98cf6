"""Cholesky's factorisation of a small or nearly full matrix, by torch on its device."""

import math

import torch
from torch import Tensor

from ..kernels.sparse import Pattern
from .preconditioner import in_iterations


def dense_work(size: int) -> tuple[float, float]:
    """Return the work of one factorisation and of one solve."""
    return 25_000 + 4 * size**2 + size**3 / 100, 15_000 + 0.7 * size**2


def dense_bytes(pattern: Pattern, dtype: torch.dtype) -> int:
    return pattern.size**2 * dtype.itemsize + 8 * pattern.nnz


class DenseCholesky:
    def __init__(self, pattern: Pattern, dtype: torch.dtype) -> None:
        size = pattern.size
        self.name = "dense-cholesky"
        self.cost, self.solve_cost = (in_iterations(work, pattern) for work in dense_work(size))
        self._positions = pattern.rows().long() * size + pattern.indices
        self._entries = torch.empty(size * size, dtype=dtype, device=pattern.device)
        # By columns, as LAPACK wants it, so that torch factors and solves without copying.
        self._upper = self._entries.view(size, size)
        self._lower = self._upper.mT
        self._failure = torch.empty((), dtype=torch.int32, device=pattern.device)

    def factor(self, values: Tensor) -> bool:
        self._entries.zero_().scatter_(0, self._positions, values)
        torch.linalg.cholesky_ex(self._lower, out=(self._lower, self._failure))
        # Some LAPACKs let a NaN or an infinite pivot pass.
        return not self._failure.item() and math.isfinite(self._lower.trace().item())

    def solve(self, r: Tensor) -> Tensor:
        halfway = torch.linalg.solve_triangular(self._lower, r.unsqueeze(1), upper=False)
        return torch.linalg.solve_triangular(self._upper, halfway, upper=True).squeeze(1)
