"""From a matrix B over z = E x to EᵀBE over x, for a loss with internal variables."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..elements.split_loss import SplitLoss
from ..kernels.sparse import Pattern, SparseMatrix
from ..structure.graph.positions import Array

# A sum this long, such as a mean, fills a block of the matrix but adds only 1 to its rank.
_LONG_SUM = 300
# Leaving a sum out of the factor costs an iteration or two of CG in every solve.
_MOST_LEFT_OUT = 32


def full_matrix(pattern: Pattern, values: Array) -> sp.csr_array:
    """Both triangles, on the host."""
    parts = values, pattern.indices.numpy(force=True), pattern.indptr.numpy(force=True)
    upper = sp.csr_array(parts, shape=(pattern.size, pattern.size))
    return upper + sp.triu(upper, 1).T


def extension_of(loss: SplitLoss) -> sp.csr_array:
    return sp.vstack([sp.eye_array(loss.n_variables), loss.internal], format="csr")


class Projection:
    """`work` counts the multiplications in forming EᵀBE, which may be far denser than B.

    With `omits_sums`, `pattern` and `values` lack a few long sums. `diagonal` never does.
    """

    def __init__(self, loss: SplitLoss, pattern: Pattern) -> None:
        self.internal = loss.internal
        self._loss, self._source = loss, pattern
        self._extension = extension_of(loss)
        self._rows = pattern.rows().numpy(force=True)
        self._columns = pattern.indices.numpy(force=True)
        widths = np.diff(self._extension.indptr).astype(float)
        self._kept, self.work, self.omits_sums = self._extension, self._work(widths), False
        is_long = widths > _LONG_SUM
        if 0 < is_long.sum() <= _MOST_LEFT_OUT:
            left = self._work(np.where(is_long, 0, widths))
            # If only a diagonal were left, Jacobi would do as well.
            if loss.n_variables < left < self.work / 10:
                self._kept = _emptied(self._extension, is_long)
                self.work, self.omits_sums = left, True

    def _work(self, widths: Array) -> float:
        return float(widths[self._rows] @ widths[self._columns])

    def diagonal(self, values: Tensor) -> Tensor:
        return self._to_diagonal.multiply(values)

    @cached_property
    def _to_diagonal(self) -> SparseMatrix:
        """Entry (i, j) of B adds Eᵢ ∘ Eⱼ to the diagonal, and as much again for (j, i)."""
        rows, columns, extension, loss = self._rows, self._columns, self._extension, self._loss
        twice = 1.0 + (rows != columns)
        plain, internal = (
            np.flatnonzero(rows < loss.n_variables),
            np.flatnonzero(rows >= loss.n_variables),
        )
        products = extension[rows[internal]].multiply(extension[columns[internal]]).tocoo()
        entries = np.concatenate([plain, internal[products.row]])
        weights = np.concatenate([extension[columns[plain], rows[plain]], products.data])
        variables = np.concatenate([rows[plain], products.col])
        shape = loss.n_variables, len(rows)
        matrix = sp.csr_array((weights * twice[entries], (variables, entries)), shape)
        return SparseMatrix(matrix, loss.dtype, loss.device, loss.native)

    @cached_property
    def pattern(self) -> Pattern:
        ones = self._kept.copy()
        ones.data[:] = 1
        upper = _upper(ones.T @ full_matrix(self._source, np.ones(self._source.nnz)) @ ones)
        indptr, indices = (
            torch.tensor(a, dtype=torch.int32, device="cpu") for a in (upper.indptr, upper.indices)
        )
        return Pattern(self._loss.n_variables, indptr, indices, indptr[:-1].long()).to(
            self._loss.device
        )

    def values(self, values: Tensor) -> Tensor:
        matrix = full_matrix(self._source, values.numpy(force=True))
        product = (self._kept.T @ matrix @ self._kept).tocsr()
        product.sort_indices()
        pattern = self.pattern
        # Copies, since SciPy sets the flags of its indices, which torch's memory may refuse.
        found = product[
            tuple(a.numpy(force=True).copy() for a in (pattern.rows(), pattern.indices))
        ]
        return torch.from_numpy(found).to(values)


def _emptied(matrix: sp.csr_array, rows: Array) -> sp.csr_array:
    """A product with a mask would drop stored zeros too, and so let values shape the pattern."""
    widths = np.diff(matrix.indptr)
    kept, indptr = np.repeat(~rows, widths), np.r_[0, np.cumsum(widths * ~rows)]
    return sp.csr_array((matrix.data[kept], matrix.indices[kept], indptr), matrix.shape)


def _upper(matrix: sp.csr_array) -> sp.csr_array:
    upper = sp.triu(matrix, format="csr")
    upper.sort_indices()
    return upper
