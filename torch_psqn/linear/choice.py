"""Which exact factorisation suits a pattern."""

import torch

from ..kernels.elimination import Elimination
from ..kernels.sparse import Pattern
from .block_elimination import BlockElimination
from .dense_cholesky import DenseCholesky, dense_bytes, dense_work
from .jacobi import Jacobi
from .preconditioner import Preconditioner, in_iterations
from .sparse_ldlt import SparseLdlt, sparse_work

ALWAYS_DENSE_SIZE = 150  # Up to here, looking for sparsity costs more than it saves.
SOLVES_PER_FACTOR = 3
# Nested dissection takes up to ten times as long to order as minimum fill, and on solid meshes
# saves a quarter of the flops or more. Over five factorisations that pays from here.
DISSECTION_FLOPS_PER_ROW = 400_000
DISSECTION_BEST_MEMORY_GAIN = 3


def factorisation(
    pattern: Pattern, dtype: torch.dtype, native: bool, memory_budget: int
) -> Preconditioner | None:
    """Return the cheapest exact factorisation that fits in `memory_budget` bytes, if any does.

    Diagonal and dense matrices stay on their device. Any other is factored on the CPU.
    """
    if pattern.nnz == pattern.size:
        return Jacobi(pattern, dtype)
    dense_fits = dense_bytes(pattern, dtype) <= memory_budget
    if dense_fits and pattern.size <= ALWAYS_DENSE_SIZE:
        return DenseCholesky(pattern, dtype)
    if native and pattern.device.type == "cpu":
        found = _worthwhile_elimination(pattern, dtype, memory_budget)
        if found is not None:
            elimination, schur = found
            left = memory_budget - elimination.bytes - schur.nnz * _bytes_per_entry(dtype)
            rest = factorisation(schur, dtype, native, left)
            return None if rest is None else BlockElimination(pattern, elimination, schur, rest)

    dense_cost = in_iterations(_with_solves(*dense_work(pattern.size)), pattern)
    with_no_fill = sparse_work(pattern.size, pattern.nnz, pattern.nnz**2 / pattern.size)
    if dense_fits and dense_cost <= in_iterations(_with_solves(*with_no_fill), pattern):
        return DenseCholesky(pattern, dtype)
    sparse = _sparse_factorisation(pattern, dtype, memory_budget)
    if dense_fits and (sparse is None or dense_cost < _with_solves(sparse.cost, sparse.solve_cost)):
        return DenseCholesky(pattern, dtype)
    return sparse


def _with_solves(factor: float, solve: float) -> float:
    return factor + SOLVES_PER_FACTOR * solve


def _bytes_per_entry(dtype: torch.dtype) -> int:
    return dtype.itemsize + 2 * torch.int32.itemsize


def _worthwhile_elimination(
    pattern: Pattern, dtype: torch.dtype, memory_budget: int
) -> tuple[Elimination, Pattern] | None:
    """Return an elimination and its Schur pattern, if it leaves a much cheaper matrix.

    Either few variables are left, as in a bundle adjustment, or a good share go with hardly any
    fill, as along the chains of a pose graph.
    """
    elimination = Elimination(pattern, dtype)
    max_nnz = (memory_budget - elimination.bytes) // _bytes_per_entry(dtype)
    if max_nnz < 0 or elimination.schur_size > 0.8 * pattern.size:
        return None
    if elimination.schur_size > pattern.size / 3:
        max_nnz = min(max_nnz, int(1.2 * pattern.nnz))
    schur = elimination.prepare(max_nnz)
    return None if schur is None else (elimination, schur)


def _sparse_factorisation(
    pattern: Pattern, dtype: torch.dtype, memory_budget: int
) -> SparseLdlt | None:
    if pattern.nnz * dtype.itemsize > memory_budget:
        return None
    best = SparseLdlt(pattern, dtype, ordering="amf")
    if best.peak_bytes > DISSECTION_BEST_MEMORY_GAIN * memory_budget:
        return None
    if best.peak_bytes > memory_budget or best.flops > DISSECTION_FLOPS_PER_ROW * pattern.size:
        dissected = SparseLdlt(pattern, dtype, ordering="metis")
        best = min(best, dissected, key=lambda it: (it.peak_bytes > memory_budget, it.cost))
    return best if best.peak_bytes <= memory_budget else None
