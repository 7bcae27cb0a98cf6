"""The entries of the extended vector that are nonlinear in x: their values and their slopes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..devices import widened
from ..structure.graph.positions import Array
from ..structure.split.long_sums import LongSum
from .interface import Elements


class Summation:
    """One block of sums. In z, `entries` are their values and `factors` weigh their terms."""

    def __init__(self, source: LongSum, groups: Sequence[Elements]) -> None:
        self.groups, self.is_largest = groups, source.is_largest
        start, size = source.block.start, source.size
        self.entries = slice(start, start + size)
        self.factors = slice(start + size, start + 2 * size)
        self._owners = [
            torch.from_numpy(source.owners(e.group)).to(e.index.device, torch.int64) for e in groups
        ]

    def add_values(self, z: Tensor) -> None:
        """Complete the entries, which hold their affine parts. The factors must be 1."""
        totals = widened(z[self.entries]).clone()
        if self.is_largest:
            totals.fill_(-torch.inf)
        for elements, owners in zip(self.groups, self._owners, strict=True):
            if self.is_largest:
                totals.scatter_reduce_(0, owners, widened(elements.values(z)), "amax")
            elif len(totals) == 1:
                totals += elements.value(z)[0]
            else:
                totals.index_add_(0, owners, widened(elements.values(z)))
        z[self.entries] = totals

    def pull_back(self, z: Tensor, gradient: Tensor) -> None:
        """Make the slopes in these entries the factors of z, and pass them on to the terms."""
        z[self.factors] = gradient[self.entries]
        for elements in self.groups:
            elements.add_gradient(z, gradient)

    def slopes(self, z: Tensor | None) -> sp.csr_array:
        """Of the terms of each sum, in the entries of z. Without `z`, ones in their places."""
        pattern, places = self._pattern
        if z is None:
            return pattern
        values = z.new_zeros(pattern.nnz + 1)
        for elements, where in zip(self.groups, places, strict=True):
            values = widened(values).index_add_(0, where, widened(elements.gradients(z)).flatten())
        parts = values[:-1].nan_to_num(0, 0, 0).numpy(force=True), pattern.indices, pattern.indptr
        return sp.csr_array(parts, pattern.shape)

    @cached_property
    def _pattern(self) -> tuple[sp.csr_array, list[Tensor]]:
        """With the place there of each entry of the elements' gradients; unused slots come last."""
        n_rows, size = self.entries.stop - self.entries.start, self.groups[0].group.size
        keys = []
        for elements, owners in zip(self.groups, self._owners, strict=True):
            index = elements.group.index.T
            key = owners.numpy(force=True)[:, None] * size + index
            keys.append(np.where(index < size, key, n_rows * size).ravel())
        found, places = np.unique(np.concatenate([*keys, [n_rows * size]]), return_inverse=True)
        pattern = sp.csr_array(
            (np.ones(len(found) - 1), np.divmod(found[:-1], size)), (n_rows, size)
        )
        parts = np.split(places, np.cumsum([len(key) for key in keys]))[:-1]
        return pattern, [torch.from_numpy(part).to(self._owners[0].device) for part in parts]


class Jacobian:
    """Of the entries of z after x, as a matrix whose pattern never changes."""

    def __init__(self, affine: sp.csr_array, sums: Sequence[Summation]) -> None:
        self._affine = affine
        self._sums = [block for block in sums if block.groups and not block.is_largest]
        ones = sp.csr_array((np.ones(affine.nnz), affine.indices, affine.indptr), affine.shape)
        self.pattern = self._by_chain_rule(ones, None)
        self.pattern.sort_indices()
        self._keys = _keys_of(self.pattern)

    def at(self, z: Tensor) -> sp.csr_array:
        """The factors of z must be 1."""
        found, pattern = self._by_chain_rule(self._affine, z), self.pattern
        values = np.zeros(pattern.nnz)  # SciPy has dropped the zeros.
        values[np.searchsorted(self._keys, _keys_of(found))] = found.data
        return sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    def _by_chain_rule(self, matrix: sp.csr_array, z: Tensor | None) -> sp.csr_array:
        n_rows, n_variables = matrix.shape
        for summation in self._sums:
            slopes, first = summation.slopes(z), summation.entries.start - n_variables
            indptr = np.pad(slopes.indptr, (first, n_rows - first - slopes.shape[0]), "edge")
            slopes = sp.csr_array((slopes.data, slopes.indices, indptr), (n_rows, slopes.shape[1]))
            matrix = matrix + slopes[:, :n_variables] + slopes[:, n_variables:] @ matrix
        return matrix


def _keys_of(matrix: sp.csr_array) -> Array:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows * matrix.shape[1] + matrix.indices
