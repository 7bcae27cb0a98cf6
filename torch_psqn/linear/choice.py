"""Which exact factorisation suits a pattern."""

import torch

from ..kernels.sparse import Pattern
from .cudss import cudss_factorisation
from .dense_cholesky import DenseCholesky, dense_bytes, dense_work
from .jacobi import Jacobi
from .on_host import OnHost
from .preconditioner import Invertible, Preconditioner, host_slowness, in_iterations
from .rslab_ldlt import rslab_ldlt
from .sparse_ldlt import sparse_ldlt

ALWAYS_DENSE_SIZE = 150  # Up to here, looking for sparsity costs more than it saves.
SOLVES_PER_FACTOR = 3


def factorisation(
    pattern: Pattern, dtype: torch.dtype, native: bool, memory_budget: int
) -> Preconditioner | None:
    """Return the cheapest exact factorisation that fits in `memory_budget` bytes, if any does.

    Diagonal and dense matrices stay on their device. So does any other with cuDSS, and without
    it the factor is on the CPU.
    """
    if pattern.nnz == pattern.size:
        return Jacobi(pattern, dtype)
    dense_fits = dense_bytes(pattern, dtype) <= memory_budget
    is_half_full = 4 * pattern.nnz > pattern.size**2
    if dense_fits and (pattern.size <= ALWAYS_DENSE_SIZE or is_half_full):
        return DenseCholesky(pattern, dtype)
    if (on_gpu := cudss_factorisation(pattern, dtype, memory_budget)) is not None:
        return on_gpu
    sparse = invertible(pattern.to("cpu"), native, memory_budget, dtype)
    dense_cost = in_iterations(_with_solves(*dense_work(pattern.size)), pattern)
    if dense_fits and (sparse is None or dense_cost < _with_solves(sparse.cost, sparse.solve_cost)):
        return DenseCholesky(pattern, dtype)
    if sparse is None or pattern.device.type == "cpu":
        return sparse
    return OnHost(sparse, host_slowness(pattern))


def ordering_cost(pattern: Pattern, native: bool) -> float:
    """Of `factorisation` itself, which orders runs of variables with the same neighbours."""

    def work() -> float:
        runs = 1 + int((pattern.indptr.diff(n=2) != -1).sum())
        return 100_000 + 500 * runs + 30 * pattern.nnz * (runs / pattern.size) ** 2 + pattern.nnz

    slowness = host_slowness(pattern) * (1 if native else 4)
    return slowness * in_iterations(pattern.remember("ordering work", work), pattern)


def invertible(
    pattern: Pattern, native: bool, memory_budget: int, dtype: torch.dtype = torch.float64
) -> Invertible | None:
    """Return a sparse factorisation of a pattern on the CPU, unless it would not fit."""
    return (sparse_ldlt if native else rslab_ldlt)(pattern, dtype, memory_budget)


def _with_solves(factor: float, solve: float) -> float:
    return factor + SOLVES_PER_FACTOR * solve
