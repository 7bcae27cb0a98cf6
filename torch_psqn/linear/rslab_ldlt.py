"""The sparse factorisation where our kernels are not built: rslab's, on the CPU."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numpy as np
import rslab
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.sparse import Pattern
from .preconditioner import in_iterations
from .takahashi import selected_inverse

_T = TypeVar("_T")
# Nested dissection takes up to ten times as long to order as minimum fill, and on solid meshes
# saves a quarter of the flops or more. Over five factorisations that pays from here.
_DISSECTION_FLOPS_PER_ROW = 400_000
_DISSECTION_BEST_MEMORY_GAIN = 3
_NEVER = 2**62
# rslab raises RuntimeError for every fault. This is its text for a zero pivot.
_ZERO_PIVOT = "rank-deficient"


def _work(size: int, factor_nnz: float, flops: float) -> tuple[float, float]:
    """Return the work of one factorisation and of one solve."""
    return 100_000 + 500 * size + 20 * factor_nnz + flops / 40, 20_000 + 100 * size + 2 * factor_nnz


def rslab_ldlt(pattern: Pattern, dtype: torch.dtype, memory_budget: int) -> "RslabLdlt | None":
    """Order and analyse a pattern on the CPU, once. Return None if the factor would not fit."""
    if pattern.nnz * dtype.itemsize > memory_budget:
        return None
    best = RslabLdlt(pattern, dtype, ordering="amf")
    if best.peak_bytes > _DISSECTION_BEST_MEMORY_GAIN * memory_budget:
        return None
    if best.peak_bytes > memory_budget or best.flops > _DISSECTION_FLOPS_PER_ROW * pattern.size:
        dissected = RslabLdlt(pattern, dtype, ordering="metis")
        best = min(best, dissected, key=lambda it: (it.peak_bytes > memory_budget, it.cost))
    return best if best.peak_bytes <= memory_budget else None


class RslabLdlt:
    """`peak_bytes` are not taken until `factor`."""

    def __init__(self, pattern: Pattern, dtype: torch.dtype, ordering: str) -> None:
        key = "rslab", ordering, torch.get_num_threads()
        self._symbolic = pattern.remember(key, partial(_analysed, pattern, ordering))
        self._factors: rslab.Ldlt | None = None
        self._pattern, self._entries = pattern, np.empty(0)
        dtype_name = str(dtype).removeprefix("torch.")
        self.peak_bytes: int = self._symbolic.memory_plan(dtype_name)["peak_bytes"]
        sizes = self._symbolic.estimate_memory(dtype_name)
        self.flops: int = sizes["factor_flops"]
        works = _work(pattern.size, sizes["factor_nnz"], self.flops)
        self.name = "sparse-ldlt"
        self.cost, self.solve_cost = (in_iterations(work, pattern) for work in works)

    def factor(self, values: Tensor) -> bool:
        self._factors = None  # Two factors at once might not fit.
        self._entries = values.numpy(force=True).copy()
        if not np.isfinite(self._entries).all():
            return False
        try:
            factors = _on_a_new_thread(partial(self._symbolic.factor, self._entries))
        except RuntimeError as error:
            if _ZERO_PIVOT not in str(error):
                raise
            return False
        if factors.inertia[0] == self._pattern.size:
            self._factors = factors
        return self._factors is not None

    def solve(self, r: Tensor) -> Tensor:
        """`r` is one vector, or a matrix with a right-hand side in each row."""
        factors = self._successful()
        if r.ndim == 1:
            return torch.from_numpy(factors.solve(r.contiguous().numpy(force=True)))
        return torch.from_numpy(factors.solve_many(r.T.contiguous().numpy(force=True))).T

    def selected_inverse(self) -> Tensor:
        self._successful()
        return torch.from_numpy(selected_inverse(_lower_triangle(self._pattern, self._entries)))

    def _successful(self) -> rslab.Ldlt:
        if self._factors is None:
            raise RuntimeError("there is no successful factor")
        return self._factors


def _lower_triangle(pattern: Pattern, entries: Any) -> Any:
    parts = entries, pattern.indices.numpy(), pattern.indptr.numpy()
    return scipy.sparse.csc_array(parts, shape=(pattern.size, pattern.size))


def _analysed(pattern: Pattern, ordering: str) -> Any:
    lower, threads = _lower_triangle(pattern, np.ones(pattern.nnz)), torch.get_num_threads()
    # A solve stays on the caller's thread: after each op torch's own spin on the other cores.
    settings: dict[str, Any] = {
        "ordering": ordering,
        "threads": threads,
        "solve_par_min_work": _NEVER,
    }
    return _on_a_new_thread(partial(rslab.analyze, lower, path="ldlt", **settings))


def _on_a_new_thread(call: Callable[[], _T]) -> _T:
    """rslab keeps a pool for each thread that calls it, and a forked child would wait on that."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()
