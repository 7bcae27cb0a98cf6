"""The nodes of the finest level. A variable's owner decides which node it belongs to."""

import numpy as np
import scipy.sparse as sp
import torch

from ...kernels.sparse import Pattern
from ...kernels.sparse_blocks import MAX_BLOCK_SIDE
from ...linear.multigrid.nodes import Nodes
from ..gathered import SERIALS, names_on
from ..halo import Halo
from ..ownership import Array
from .space import Space


class SharedNodes(Nodes):
    """The own nodes come first. A variable that this rank does not use adds its zero to row 0."""

    def __init__(self, halo: Halo, pattern: Pattern, native: bool) -> None:
        self._pattern, self._team, self._native = pattern, halo.team, native
        used = np.sort(halo.positions)
        self.used_pattern = _among(pattern, used)
        rows = self._rows_of(used.searchsorted(halo.owned), native)
        width = self.width
        is_own = np.bincount(rows // width, minlength=1) > 0
        self.n_own = max(int(is_own.sum()), 1)
        self.own_places: Array = (is_own.cumsum() - 1)[rows // width] * width + rows % width
        names = halo.borrow(torch.from_numpy(names_on(self._team.rank, self.own_places))).numpy()
        owners, rows = np.divmod(names[halo.n_own :], SERIALS)
        self._ghosts = names_on(owners, rows // width)
        space, places = self.space(), np.zeros(pattern.size, np.int32)
        borrowed = space.nodes(self._ghosts) * width + rows % width
        places[halo.positions], self.size = np.append(self.own_places, borrowed), space.size * width
        self.places = None if np.array_equal(places, np.arange(self.size)) else places

    def space(self) -> Space:
        space = Space(self._team, self.n_own, self.width)
        space.nodes(self._ghosts)
        return space

    def _rows_of(self, variables: Array, native: bool) -> Array:
        """The ranks vote on the width. Where that is not a rank's own, each variable is a node."""
        found = Nodes(self.used_pattern, native) if len(variables) else None
        votes = np.bincount([found.width if found else 1], [len(variables)], MAX_BLOCK_SIDE + 1)
        self.width = int(np.argmax(self._team.sum("width", *votes)))
        if found is None or found.width != self.width:
            return variables * self.width
        return variables if found.places is None else found.places[variables].astype(np.int64)


def _among(pattern: Pattern, variables: Array) -> Pattern:
    """Without the other variables, which have nothing but their diagonal."""
    if len(variables) == pattern.size:
        return pattern
    parts = np.ones(pattern.nnz, bool), pattern.indices.numpy(), pattern.indptr.numpy()
    upper = sp.csr_array(parts, (pattern.size, pattern.size))[variables][:, variables]
    return Pattern.from_rows(
        *(torch.from_numpy(p.astype(np.int32)) for p in (upper.indptr, upper.indices))
    )
