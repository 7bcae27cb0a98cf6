"""Which exact factorisation suits a pattern."""

import torch

from torch_psqn.kernels.elimination import Elimination
from torch_psqn.kernels.sparse import Pattern
from torch_psqn.linear.block_elimination import BlockElimination
from torch_psqn.linear.dense_cholesky import DenseCholesky, dense_bytes
from torch_psqn.linear.jacobi import Jacobi
from torch_psqn.linear.preconditioner import Preconditioner
from torch_psqn.linear.sparse_ldlt import SparseLdlt


def factorisation(
    pattern: Pattern, dtype: torch.dtype, native: bool, memory_budget: int
) -> Preconditioner | None:
    """Return the cheapest exact factorisation that fits in `memory_budget` bytes, if any does."""
    if pattern.nnz == pattern.size:
        return Jacobi(pattern, dtype)
    if pattern.size < 600 and dense_bytes(pattern, dtype) <= memory_budget:
        return DenseCholesky(pattern, dtype)
    if native and pattern.device.type == "cpu":
        elimination = Elimination(pattern, dtype, 2048)
        if 3 * elimination.schur_size < pattern.size:
            schur = elimination.prepare(memory_budget // 32)
            rest = schur and factorisation(schur, dtype, native, memory_budget)
            if schur and rest:
                return BlockElimination(pattern, elimination, schur, rest)
    sparse = SparseLdlt(pattern, dtype, "amf")
    return sparse if sparse.peak_bytes <= memory_budget else None


def estimated_factor_cost(pattern: Pattern) -> float:
    """Guess the cost of a factorisation, in iterations of plain CG."""
    return 200.0
