"""EᵀBE by BLAS, for E = [I; A] with a well-filled A, as in a regression on a table of data."""

import numpy as np
import scipy.sparse as sp
import torch

from ..structure.graph.positions import Array

# SciPy's sparse products take some fifty times as long for each multiplication.
_SPARSEST = 16
_MOST_ENTRIES = 2**26


def is_well_filled(sums: sp.csr_array) -> bool:
    return sums.shape[0] * sums.shape[1] <= min(_SPARSEST * sums.nnz, _MOST_ENTRIES)


def dense_product(upper: sp.csr_array, sums: Array) -> Array:
    """The upper triangle is right. `upper` is that of B, and `sums` is A."""
    size = sums.shape[1]
    mixed = upper[:size, size:] @ sums
    # torch's threads, as NumPy's would compete with them.
    inner = torch.from_numpy(sums).T @ torch.from_numpy(_among_sums(upper, sums))
    return inner.numpy() + mixed + mixed.T + upper[:size, :size].toarray()


def dense_diagonal(upper: sp.csr_array, sums: Array) -> Array:
    size = sums.shape[1]
    mixed = upper[:size, size:].multiply(sums.T).sum(1)
    inner = np.einsum("ij,ij->j", sums, _among_sums(upper, sums))
    return upper.diagonal()[:size] + 2 * mixed + inner


def _among_sums(upper: sp.csr_array, sums: Array) -> Array:
    """B's block for the sums, times A."""
    block = upper[sums.shape[1] :, sums.shape[1] :]
    return (block + sp.triu(block, 1).T) @ sums
