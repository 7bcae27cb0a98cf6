"""One V-cycle of pyamg's smoothed aggregation, on the CPU."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..kernels.sparse import Pattern
from ..kernels.sparse_pattern import variable_runs
from .preconditioner import in_iterations

MAX_NODE_WIDTH = 6
COARSEST_SIZE = 100


class Multigrid:
    """Linear in memory, for meshes too large to factor.

    `factor` tests the diagonal of every level and the whole of the coarsest, so it can miss an
    indefinite matrix. The cycle is then still positive definite, as CG needs.
    """

    def __init__(self, pattern: Pattern, dtype: torch.dtype) -> None:
        try:
            import pyamg
        except ImportError as error:
            raise ImportError("multigrid needs pyamg: pip install pyamg") from error
        self._build = pyamg.smoothed_aggregation_solver
        self._pattern, self._dtype = pattern.to("cpu"), dtype
        # Where every node has the same few variables, each of them gets its own coarse space.
        widths = variable_runs(self._pattern, MAX_NODE_WIDTH, native=False).diff()
        self._node_width = max(1, int(np.gcd.reduce(widths.numpy())))
        self._cycle: Any = None
        self.name = "multigrid"
        self.cost = in_iterations(2e6 + 300 * pattern.nnz + 500 * pattern.size, pattern)
        self.solve_cost = in_iterations(2e5 + 25 * pattern.nnz + 50 * pattern.size, pattern)

    def factor(self, values: Tensor) -> bool:
        self._cycle = None
        matrix = self._both_triangles(values)
        if not (np.isfinite(matrix.data).all() and (matrix.diagonal() > 0).all()):
            return False
        hierarchy = self._build(
            matrix,
            # The default weighting estimates a spectral radius from a random vector.
            smooth=("jacobi", {"weighting": "local"}),
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            improve_candidates=None,
            max_coarse=COARSEST_SIZE,
        )
        matrices = [level.A for level in hierarchy.levels]
        if any((level.diagonal() < 0).any() for level in matrices):
            return False
        spectrum = np.linalg.eigvalsh(matrices[-1].toarray())
        if (spectrum < -1e-12 * spectrum.max(initial=0)).any():
            return False
        self._cycle = hierarchy.aspreconditioner()
        return True

    def solve(self, r: Tensor) -> Tensor:
        if self._cycle is None:
            raise RuntimeError("solve needs a successful factor")
        solution = self._cycle.matvec(r.double().numpy(force=True))
        return torch.from_numpy(solution).to(r.device, self._dtype)

    def _both_triangles(self, values: Tensor) -> Any:
        pattern, width = self._pattern, self._node_width
        parts = (values.double().numpy(force=True), pattern.indices.numpy(), pattern.indptr.numpy())
        upper = scipy.sparse.csr_array(parts, shape=(pattern.size, pattern.size))
        matrix = upper + scipy.sparse.triu(upper, 1).T
        return matrix.tobsr((width, width)) if width > 1 else matrix
