"""L D Lᵀ of a symmetric indefinite matrix on the CPU. The signs of D are its inertia."""

from typing import Protocol

import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from ...kernels.sparse import Pattern
from ...linear.sparse_ldlt import sparse_ldlt
from ...operators.selection import OverBudgetError


class Factor(Protocol):
    name: str

    def factor(self, values: Tensor) -> bool: ...

    def negative_pivots(self) -> int: ...

    def pivots(self) -> Tensor: ...

    def solve(self, r: Tensor) -> Tensor: ...


def indefinite_factor(pattern: Pattern, native: bool, memory_budget: int) -> Factor:
    found = sparse_ldlt(pattern, torch.float64, memory_budget, definite=False) if native else None
    if found is None and (native or 8 * pattern.nnz > memory_budget):
        raise OverBudgetError(
            f"the factor of a system with {pattern.size:,} variables and constraints would not fit "
            f"in the memory_budget of {memory_budget / 2**30:.3g} GiB. Raise memory_budget."
        )
    return found or _SuperLu(pattern)


class _SuperLu:
    """Where our kernels are not built. With pivots on the diagonal alone, U is D Lᵀ."""

    name = "sparse-lu"

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern

    def factor(self, values: Tensor) -> bool:
        pattern = self._pattern
        if not bool(values.isfinite().all()):
            return False
        parts = values.numpy(), pattern.indices.numpy(), pattern.indptr.numpy()
        lower = sp.csc_array(parts, shape=(pattern.size, pattern.size))
        matrix = sp.csc_array(lower + sp.tril(lower, -1).T)
        try:
            self._lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # A pivot is zero.
            return False
        return bool((self._lu.perm_r == self._lu.perm_c).all())

    def negative_pivots(self) -> int:
        return int((self._lu.U.diagonal() < 0).sum())

    def pivots(self) -> Tensor:
        return torch.from_numpy(self._lu.U.diagonal()[self._lu.perm_c])

    def solve(self, r: Tensor) -> Tensor:
        return torch.from_numpy(self._lu.solve(r.numpy()))
