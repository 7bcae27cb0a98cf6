"""From a matrix B over z = E x to EᵀBE over x, for a loss with internal variables."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..elements.split_loss import SplitLoss
from ..kernels.sparse import Pattern, SparseMatrix
from ..structure.positions import Array


def full_matrix(pattern: Pattern, values: Array) -> sp.csr_array:
    """Both triangles, on the host."""
    parts = values, pattern.indices.numpy(force=True), pattern.indptr.numpy(force=True)
    upper = sp.csr_array(parts, shape=(pattern.size, pattern.size))
    return upper + sp.triu(upper, 1).T


def extension_of(loss: SplitLoss) -> sp.csr_array:
    return sp.vstack([sp.eye_array(loss.n_variables), loss.internal], format="csr")


class Projection:
    """`work` counts the multiplications in forming EᵀBE, which may be far denser than B."""

    def __init__(self, loss: SplitLoss, pattern: Pattern) -> None:
        self.internal = loss.internal
        self._loss, self._source = loss, pattern
        self._extension = extension_of(loss)
        self._rows = pattern.rows().numpy(force=True)
        self._columns = pattern.indices.numpy(force=True)
        widths = np.diff(self._extension.indptr).astype(float)
        self.work = float(widths[self._rows] @ widths[self._columns])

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
        ones = self._extension.copy()
        ones.data[:] = 1
        upper = _upper(ones.T @ full_matrix(self._source, np.ones(self._source.nnz)) @ ones)
        indptr, indices = (
            torch.tensor(a, dtype=torch.int32) for a in (upper.indptr, upper.indices)
        )
        return Pattern(self._loss.n_variables, indptr, indices, indptr[:-1].long()).to(
            self._loss.device
        )

    def values(self, values: Tensor) -> Tensor:
        matrix = full_matrix(self._source, values.numpy(force=True))
        product = (self._extension.T @ matrix @ self._extension).tocsr()
        product.sort_indices()
        pattern = self.pattern
        # Copies, since SciPy sets the flags of its indices, which torch's memory may refuse.
        found = product[
            tuple(a.numpy(force=True).copy() for a in (pattern.rows(), pattern.indices))
        ]
        return torch.from_numpy(found).to(values)


def _upper(matrix: sp.csr_array) -> sp.csr_array:
    upper = sp.triu(matrix, format="csr")
    upper.sort_indices()
    return upper
