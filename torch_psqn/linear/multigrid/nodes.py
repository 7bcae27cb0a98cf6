"""The nodes of a mesh, found from the pattern, and the matrix in blocks over them."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...kernels.sparse import Pattern, SymmetricMatrix
from ...kernels.sparse_blocks import MAX_BLOCK_SIDE, Blocks, plus_transpose


class Nodes:
    """Variables with the same neighbours are a node, wherever they lie in the vector.

    All nodes get the commonest `width`: a wider one is cut, and a narrower one is padded.
    `places` holds each variable's row in the blocks, or is None if that is its own.
    """

    def __init__(self, pattern: Pattern, native: bool) -> None:
        self._pattern, self._native = pattern, native
        sums = _neighbour_sums(pattern, native)
        _, first, twins = np.unique(sums, return_index=True, return_inverse=True)
        leaders = first[twins]
        order = leaders.argsort(kind="stable")
        widths = np.bincount(leaders)[leaders]
        self.width = int(np.bincount(np.where(widths <= MAX_BLOCK_SIDE, widths, 1)).argmax())
        ranks = (np.arange(pattern.size) - leaders[order].searchsorted(leaders[order])) % self.width
        nodes = np.cumsum(ranks == 0) - 1
        self.size = self.width * int(nodes[-1] + 1)
        places = np.empty(pattern.size, np.int32)
        places[order] = self.width * nodes + ranks
        is_in_order = self.width == 1 or np.array_equal(places, np.arange(self.size))
        self.places = None if is_in_order else places

    def places_of(self, index: Tensor) -> Tensor:
        """On the host, with `size` or more for what is no variable."""
        found = index.numpy(force=True)
        if self.places is not None:
            found = np.append(self.places, self.size).astype(np.int32).take(found, mode="clip")
        return torch.from_numpy(found)

    def blocks(self, values: NDArray[Any], unit: float) -> Blocks:
        """Both triangles over `unit`, in float64. A row of padding is zero."""
        pattern, shape = self._pattern, (self.size, self.size)
        halved = np.divide(values, unit, dtype=np.float64)
        halved[pattern.diagonal.numpy()] /= 2
        columns = pattern.indices.numpy()
        if self.places is None:
            half = scipy.sparse.csr_array((halved, columns, pattern.indptr.numpy()), shape)
        else:
            where = self.places[pattern.rows().numpy()], self.places[columns]
            half = scipy.sparse.csr_array((halved, where), shape)
        return plus_transpose(half.tobsr((self.width, self.width)), self._native)


def _neighbour_sums(pattern: Pattern, native: bool) -> NDArray[Any]:
    """A hash of each row: the sum of random integers, small enough to add exactly."""
    structure = SymmetricMatrix(pattern, torch.float64, native)
    structure.set(torch.ones((), dtype=torch.float64, device="cpu").expand(pattern.nnz))
    keys = np.random.default_rng(0).integers(2**44, size=pattern.size).astype(np.float64)
    return structure.multiply(torch.from_numpy(keys)).numpy()
