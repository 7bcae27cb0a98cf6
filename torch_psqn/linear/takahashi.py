"""Entries of a sparse inverse without our kernels (Takahashi, Fagan and Chen, 1973)."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray


def selected_inverse(lower: Any) -> NDArray[Any]:
    """The inverse of a positive definite matrix at the stored entries of its lower triangle.

    rslab does not show its factor, so SuperLU makes one, with its pivots on the diagonal.
    """
    size, wanted = lower.shape[0], lower.tocoo()
    # Built from the entries, as a sum would drop the stored zeros that the order must allow for.
    strict = wanted.row != wanted.col
    places = np.r_[wanted.row, wanted.col[strict]], np.r_[wanted.col, wanted.row[strict]]
    matrix = scipy.sparse.csc_array((np.r_[wanted.data, wanted.data[strict]], places), lower.shape)
    options = {"SymmetricMode": True, "Equil": False}
    factors = scipy.sparse.linalg.splu(matrix, "COLAMD", diag_pivot_thresh=0, options=options)
    place = factors.perm_c.astype(np.int64)

    def key(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
        return np.minimum(a, b).astype(np.int64) * size + np.maximum(a, b)

    wanted_keys = key(place[wanted.row], place[wanted.col])
    columns = _filled_columns(np.sort(wanted_keys), size)
    keys = np.concatenate([column * size + rows for column, rows in enumerate(columns)])
    stored, pivots = factors.L.tocoo(), factors.U.diagonal()
    stored.eliminate_zeros()
    # Each column of the factor is overwritten by that of the inverse, from the last.
    entries, end = np.zeros(len(keys), lower.dtype), len(keys)
    entries[keys.searchsorted(key(stored.row, stored.col))] = stored.data
    for rows, pivot in zip(reversed(columns), pivots[::-1], strict=True):
        start, below = end - len(rows), rows[1:]
        multipliers = entries[start + 1 : end]
        image = entries[keys.searchsorted(key(below[:, None], below))] @ multipliers
        entries[start] = 1 / pivot + multipliers @ image
        entries[start + 1 : end], end = -image, start
    return entries[keys.searchsorted(wanted_keys)]


def _filled_columns(keys: NDArray[Any], size: int) -> list[NDArray[Any]]:
    """The rows of each column of the factor: a column hands its own on to the first of them."""
    columns = np.split(keys % size, keys.searchsorted(np.arange(1, size) * size))
    for rows in columns:
        if len(rows) > 1:
            columns[rows[1]] = np.union1d(columns[rows[1]], rows[1:])
    return columns
