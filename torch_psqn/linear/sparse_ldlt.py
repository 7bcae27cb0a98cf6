"""A sparse supernodal factorisation by rslab, on the CPU, which keeps its ordering."""

import numpy as np
import rslab
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.sparse import Pattern
from .preconditioner import in_iterations

# After each op torch's threads spin for some milliseconds, on the cores that rslab's would need.
_SHORTEST_THREADED_SOLVE = 20_000_000


def sparse_work(size: int, factor_nnz: float, flops: float) -> tuple[float, float]:
    """Return the work of one factorisation and of one solve."""
    return 100_000 + 500 * size + 20 * factor_nnz + flops / 40, 20_000 + 100 * size + 2 * factor_nnz


class SparseLdlt:
    """Construction orders and analyses the pattern; `peak_bytes` are not taken until `factor`."""

    def __init__(self, pattern: Pattern, dtype: torch.dtype, ordering: str) -> None:
        host = pattern.to("cpu")
        parts = (np.ones(pattern.nnz), host.indices.numpy(), host.indptr.numpy())
        lower = scipy.sparse.csc_array(parts, shape=(pattern.size, pattern.size))
        self._symbolic = rslab.analyze(
            lower,
            path="ldlt",
            ordering=ordering,
            threads=torch.get_num_threads(),
            solve_par_min_work=_SHORTEST_THREADED_SOLVE,
        )
        self._factors: rslab.Ldlt | None = None
        self._size = pattern.size
        dtype_name = str(dtype).removeprefix("torch.")
        self.peak_bytes: int = self._symbolic.memory_plan(dtype_name)["peak_bytes"]
        sizes = self._symbolic.estimate_memory(dtype_name)
        self.flops: int = sizes["factor_flops"]
        works = sparse_work(pattern.size, sizes["factor_nnz"], self.flops)
        self.name = "sparse-ldlt"
        self.cost, self.solve_cost = (in_iterations(work, pattern) for work in works)

    def factor(self, values: Tensor) -> bool:
        self._factors = None  # Two factors at once might not fit.
        entries = values.numpy(force=True)
        if not np.isfinite(entries).all():
            return False
        try:
            factors = self._symbolic.factor(np.ascontiguousarray(entries))
        except RuntimeError:  # A zero pivot.
            return False
        if factors.inertia[0] == self._size:
            self._factors = factors
        return self._factors is not None

    def solve(self, r: Tensor) -> Tensor:
        if self._factors is None:
            raise RuntimeError("solve needs a successful factor")
        return torch.from_numpy(self._factors.solve(r.contiguous().numpy(force=True))).to(r.device)
