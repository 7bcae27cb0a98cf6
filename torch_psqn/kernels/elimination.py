"""Elimination of many small, mutually independent blocks of variables, on the CPU."""

import torch
from torch import Tensor

from . import backend
from .sparse_pattern import Pattern


class Elimination:
    """Reduces a positive definite system to its Schur complement on the other variables.

    The blocks are runs of variables with the same few neighbours. Choosing them is cheap and
    allocates no factor: look at the sizes, then call `prepare` before anything else.
    """

    def __init__(self, pattern: Pattern, dtype: torch.dtype) -> None:
        self._plan = backend.load("sparse").Elimination(pattern.indptr, pattern.indices)
        self._factors = self._schur = torch.empty(0, dtype=dtype, device="cpu")
        self.size = pattern.size
        self.schur_size: int = self._plan.schur_size
        self.factor_size: int = self._plan.factor_size
        self.multiply_adds: int = self._plan.multiply_adds
        self.bytes: int = self._plan.bytes + self.factor_size * dtype.itemsize

    def prepare(self, max_nnz: int) -> Pattern | None:
        """Return the Schur complement's pattern, or None if it has more than `max_nnz` entries."""
        if not self._plan.connect(max_nnz):
            return None
        return Pattern.from_rows(*map(torch.from_numpy, self._plan.schur_pattern()))

    def eliminate(self, values: Tensor) -> Tensor | None:
        """Return the Schur complement's values, or None if a block is not positive definite.

        The next call overwrites them.
        """
        if self._factors.numel() == 0:
            self._factors = self._factors.new_zeros(self.factor_size)
            self._schur = self._schur.new_empty(self._plan.schur_nnz)
        threads = torch.get_num_threads()
        definite = self._plan.eliminate(values.contiguous(), self._factors, self._schur, threads)
        return self._schur if definite else None

    def reduce(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Return a partial solution, and the right-hand side of the Schur complement."""
        partial, reduced = rhs.new_empty(self.size), rhs.new_empty(self.schur_size)
        threads = torch.get_num_threads()
        self._plan.reduce(self._factors, rhs.contiguous(), partial, reduced, threads)
        return partial, reduced

    def substitute(self, partial: Tensor, reduced_solution: Tensor) -> Tensor:
        """Complete the partial solution in place, and return it."""
        threads = torch.get_num_threads()
        self._plan.substitute(self._factors, reduced_solution.contiguous(), partial, threads)
        return partial
