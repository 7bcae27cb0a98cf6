"""A rank's part of the matrix, in the two forms that a preconditioner needs. All on the host."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...kernels.sparse import Pattern
from ..halo import Halo
from ..ownership import Array
from .coarsening import Matrix


class RankMatrix:
    """The sum of this rank's elements, on the padded variables; and the total, on the own ones.

    `pattern` is that of the rank's model, on the local variables.
    """

    def __init__(self, halo: Halo, pattern: Pattern) -> None:
        self._halo, host = halo, pattern.to("cpu")
        # Entries hold their place among the model's values, from 1 as scipy drops zeros.
        parts = (
            np.arange(1, host.nnz + 1, dtype=np.int32),
            host.indices.numpy(),
            host.indptr.numpy(),
        )
        upper = sp.csr_array(parts, (host.size, host.size))
        places = upper.maximum(upper.T.tocsr())[halo.positions][:, halo.positions]
        places.sort_indices()
        places.data -= 1
        self._places = places
        self._plan_block()

    def _plan_block(self) -> None:
        """A neighbour's elements may couple two of this rank's own variables."""
        halo, size = self._halo, self._halo.n_own
        rows, columns = _rows(self._places), self._places.indices
        self._sent, pairs = {}, {}
        for peer, part in halo.borrowed.items():
            first, last = self._places.indptr[[part.start, part.stop]]
            ends = np.stack([rows[first:last], columns[first:last]])
            inside = np.flatnonzero((ends[0] <= ends[1]) & (ends[1] < part.stop))
            self._sent[peer], pairs[peer] = first + inside, ends[:, inside] - part.start
        theirs = {}
        for peer, ends in halo.team.deal("couplings", pairs).items():
            low, high = np.sort(halo.lent[peer][ends], axis=0)
            theirs[peer] = low * size + high
        self._own = (rows <= columns) & (columns < size)
        mine = rows[self._own].astype(np.int64) * size + columns[self._own]
        further = np.unique(np.concatenate([mine[:0], *theirs.values()]))
        further = further[mine[np.searchsorted(mine, further)] != further]
        self._gaps = np.searchsorted(mine, further)
        keys = np.insert(mine, self._gaps, further)
        self._slots = {peer: np.searchsorted(keys, part) for peer, part in theirs.items()}
        indptr = np.searchsorted(keys, np.arange(size + 1) * size)
        parts = (torch.from_numpy(part.astype(np.int32)) for part in (indptr, keys % max(size, 1)))
        self.block_pattern = Pattern.from_rows(*parts)

    def structure(self) -> Matrix:
        return self._with(np.ones(self._places.nnz))

    def share(self, values: Tensor) -> Matrix:
        return self._with(values.numpy(force=True)[self._places.data].astype(float, copy=False))

    def block(self, share: Matrix) -> Tensor:
        """The values on `block_pattern` of the sum of all ranks' shares."""
        values = np.insert(share.data[self._own], self._gaps, 0)
        sent = {peer: torch.from_numpy(share.data[places]) for peer, places in self._sent.items()}
        lengths = {peer: len(slots) for peer, slots in self._slots.items()}
        block = torch.from_numpy(values)
        for peer, part in self._halo.team.swap("block", sent, lengths, block).items():
            values[self._slots[peer]] += part.numpy()
        return block

    def _with(self, entries: np.typing.NDArray[np.float64]) -> Matrix:
        return sp.csr_array(
            (entries, self._places.indices, self._places.indptr), self._places.shape
        )


def _rows(matrix: Matrix) -> Array:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
