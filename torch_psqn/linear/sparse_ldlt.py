"""Our own supernodal factorisation L D Lᵀ, on the CPU and on torch's threads."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels import backend
from ..kernels.sparse import Pattern
from .preconditioner import in_iterations


def sparse_ldlt(
    pattern: Pattern, dtype: torch.dtype, memory_budget: int, *, definite: bool = True
) -> "SparseLdlt | None":
    """Order and analyse a pattern on the CPU, once. Return None if the factor would not fit."""
    max_entries = memory_budget // dtype.itemsize
    plan = pattern.remember(
        ("ldlt", max_entries, torch.get_num_threads()),
        lambda: backend.load("sparse").LdltPlan(pattern.indptr, pattern.indices, max_entries),
    )
    lists = 4 * plan.row_count + 16 * plan.block_count + 100 * plan.panel_count
    if not plan.fits or plan.lower_size * dtype.itemsize + lists > memory_budget:
        return None
    return SparseLdlt(pattern, dtype, plan, definite)


class SparseLdlt:
    """The order of the pivots is fixed by the pattern, and no memory is taken until `factor`.

    Unless `definite`, pivots may have either sign. That is stable for a quasi-definite matrix
    [[H, Jᵀ], [J, -C]], with H and C positive definite and not too small beside J.
    """

    def __init__(self, pattern: Pattern, dtype: torch.dtype, plan: Any, definite: bool) -> None:
        self._pattern, self._plan, self._definite = pattern, plan, definite
        self._lower = self._pivots = torch.empty(0, dtype=dtype, device="cpu")
        self._is_factored = False
        entries, rows = plan.lower_size, plan.row_count
        work = 1.5 * entries + 25 * rows + 10 * plan.block_count + plan.multiply_adds / 30
        solve_work = 0.8 * entries + 2 * rows + 8 * pattern.size
        self.entries: int = entries
        self.name = "sparse-ldlt"
        self.cost = in_iterations(20_000 + work, pattern)
        self.solve_cost = in_iterations(10_000 + solve_work, pattern)

    def in_float32(self) -> "SparseLdlt":
        return SparseLdlt(self._pattern, torch.float32, self._plan, self._definite)

    def factor(self, values: Tensor) -> bool:
        plan, threads = self._plan, torch.get_num_threads()
        if not plan.is_complete:
            plan.complete(threads)
        if len(self._lower) == 0:
            # NumPy asks for huge pages, without which the first touch costs as much as a factor.
            self._lower = torch.from_numpy(np.empty(plan.lower_size, self._lower.numpy().dtype))
            self._pivots = self._lower.new_empty(self._pattern.size)
        self._is_factored = False
        arrays = values.contiguous(), self._lower, self._pivots
        self._is_factored = plan.factor(*arrays, self._definite, threads)
        return self._is_factored

    def solve(self, r: Tensor) -> Tensor:
        """`r` is one vector, or a matrix with a right-hand side in each row."""
        r = r.contiguous()
        solution, count = torch.empty_like(r), len(r) if r.ndim == 2 else 1
        self._plan.solve(*self._arrays(), r, solution, count, torch.get_num_threads())
        return solution

    def pivots(self) -> Tensor:
        """The entry of D for each variable. Their signs are the matrix's inertia."""
        pivots = self._arrays()[1]
        variables = torch.from_numpy(self._plan.variables()).long()
        return torch.empty_like(pivots).index_copy_(0, variables, pivots)

    def negative_pivots(self) -> int:
        return int((self._arrays()[1].numpy() < 0).sum())

    def selected_inverse(self) -> Tensor:
        """The entries of the inverse on the pattern, for the work of a few factorisations."""
        pattern = self._pattern
        entries = self._lower.new_empty(pattern.nnz)
        self._plan.invert(*self._arrays(), pattern.rows(), pattern.indices, entries)
        return entries

    def _arrays(self) -> tuple[Tensor, Tensor]:
        if not self._is_factored:
            raise RuntimeError("there is no successful factor")
        return self._lower, self._pivots
