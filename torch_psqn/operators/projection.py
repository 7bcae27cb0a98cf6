"""From a matrix B over z = E x to EᵀBE over x, for a loss with internal variables."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..elements.split_loss import SplitLoss
from ..kernels.sparse import Pattern, SparseMatrix
from ..structure.graph.positions import Array
from .dense_sums import dense_diagonal, dense_product, is_well_filled

# A sum this long, such as a mean, fills a block of the matrix but adds only 1 to its rank.
_LONG_SUM = 300
# Leaving a sum out of the factor costs an iteration or two of CG in every solve.
_MOST_LEFT_OUT = 32


def full_matrix(pattern: Pattern, values: Array) -> sp.csr_array:
    """Both triangles, on the host."""
    upper = _triangle(pattern, values)
    return upper + sp.triu(upper, 1).T


def _triangle(pattern: Pattern, values: Array) -> sp.csr_array:
    parts = values, pattern.indices.numpy(force=True), pattern.indptr.numpy(force=True)
    return sp.csr_array(parts, shape=(pattern.size, pattern.size))


def extension_of(loss: SplitLoss) -> sp.csr_array:
    return sp.vstack([sp.eye_array(loss.n_variables, format="csr"), loss.internal], format="csr")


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
        self._dense: Array | None = None
        if loss.n_variables**2 <= 2 * self.work and not self.omits_sums:
            self._dense = self.internal.toarray() if is_well_filled(self.internal) else None

    def _work(self, widths: Array) -> float:
        # Not by NumPy's BLAS, whose threads go on spinning and slow down torch's.
        return float((widths[self._rows] * widths[self._columns]).sum())

    def diagonal(self, values: Tensor) -> Tensor:
        if self._dense is None:
            return self._to_diagonal.multiply(values)
        upper = _triangle(self._source, values.numpy(force=True))
        return torch.from_numpy(dense_diagonal(upper, self._dense)).to(values)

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
        ones, places = self._kept.copy(), np.ones(self._source.nnz)
        ones.data[:] = 1
        if self._dense is None:
            upper = _upper(ones.T @ full_matrix(self._source, places) @ ones)
        else:
            sums = ones[self._loss.n_variables :].toarray()
            upper = _upper(sp.csr_array(dense_product(_triangle(self._source, places), sums)))
        indptr, indices = (
            torch.tensor(a, dtype=torch.int32, device="cpu") for a in (upper.indptr, upper.indices)
        )
        return Pattern(self._loss.n_variables, indptr, indices, indptr[:-1].long()).to(
            self._loss.device
        )

    def values(self, values: Tensor) -> Tensor:
        entries, pattern = values.numpy(force=True), self.pattern
        product: Array | sp.csr_array
        if self._dense is None:
            product = (self._kept.T @ full_matrix(self._source, entries) @ self._kept).tocsr()
            product.sort_indices()
        else:
            product = dense_product(_triangle(self._source, entries), self._dense)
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
