"""The problem on the coarse space: each rank reduces its own share, and all solve the sum."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..gathered import Gathered, names_on
from ..halo import Halo
from ..ownership import Array
from .coarsening import Matrix, Reduction, coarsen_cut, hubs_of, reduce_interior, selection

# Up to this many variables, the coarse space holds them all, as one process would just factor.
WHOLE_SIZE = 300
# Every rank repeats the coarse solve, on about four variables for each of the cut. So the cut
# keeps at most this share of what a rank owns, or as many as cost about one message to solve.
_CUT_SHARE, _CUT_SIZE = 1 / 8, 4000
# Aggregates are three variables across, so a curve shrinks threefold and a surface ninefold. The
# factor of a surface would be dense, and as costly as a rank's own.
_SURFACE_SHRINKAGE = 5
# A coarse matrix may have as many entries as a rank's own, or this many.
_MOST_ENTRIES = 4_000_000


class _Cut(NamedTuple):
    basis: Matrix  # On the padded variables.
    names: Array  # Of its vectors.
    levels: int
    is_whole: bool


class CoarseSpace:
    """With P the basis and A the matrix. Vectors are on the host, in float64."""

    def __init__(self, halo: Halo, structure: Matrix, fields: Array) -> None:
        self._halo, self._fields = halo, fields
        self._cut = _cut_basis(halo, structure, fields)
        self.is_whole = self._cut.is_whole
        self.total: Gathered | None = None

    def factor(self, share: Matrix, native: bool, memory_budget: int) -> bool:
        """False if the matrix proves indefinite. `total` is left None if it is too large."""
        team, cut = self._halo.team, self._cut
        self.total = self._reduction = None
        reduction = reduce_interior(share, self._fields, cut.basis, cut.levels)
        entries, own_entries = team.sum("entries", reduction.matrix.nnz, share.nnz / team.size)
        if not 0 < entries <= max(own_entries, _MOST_ENTRIES):
            return True
        # The interior's vectors take their serial numbers after all that the cut can have.
        inner = self._halo.n_own + np.arange(reduction.matrix.shape[0] - len(cut.names))
        names = np.concatenate([cut.names, names_on(team.rank, inner)])
        self.total = Gathered(team, names, reduction.matrix, native, memory_budget)
        self._reduction = reduction._replace(matrix=None)
        return self.total.is_definite

    def solve(self, r: Tensor | None, z: Tensor | None = None) -> Tensor:
        """This rank's part of (PᵀAP)⁻¹Pᵀ(r - Az), for an own vector r and a padded one z."""
        assert self.total is not None
        basis, right = self._basis, 0
        if r is not None:
            right = basis.first.T @ np.pad(r.numpy(), (0, basis.first.shape[0] - len(r)))
        if z is not None:
            right = right - basis.image.T @ z.numpy()
        solved = self.total.solve(torch.from_numpy(basis.rest.T @ right))
        return torch.from_numpy(basis.rest @ solved.numpy())

    def prolong(self, coarse: Tensor) -> Tensor:
        """The own entries of P times what `solve` gave."""
        return torch.from_numpy(self._basis.first @ coarse.numpy())[: self._halo.n_own]

    def image(self, coarse: Tensor) -> Tensor:
        """The same of AP."""
        return self._halo.add_up(torch.from_numpy(self._basis.image @ coarse.numpy()))

    @property
    def _basis(self) -> Reduction:
        assert self._reduction is not None
        return self._reduction


def _cut_basis(halo: Halo, structure: Matrix, fields: Array) -> _Cut:
    """Each owner coarsens its part of the cut, and tells the ranks that borrow from it."""
    team, on_cut = halo.team, np.zeros(structure.shape[0], bool)
    on_cut[: halo.n_own] = halo.size <= WHOLE_SIZE
    for entries in halo.lent.values():
        on_cut[entries] = True
    basis, is_hub, fields = selection(on_cut), hubs_of(structure)[on_cut], fields[on_cut]
    graph = structure[np.flatnonzero(on_cut)] @ basis
    size = first_size = team.sum("cut", basis.shape[1])[0]
    limit, levels = max(_CUT_SIZE, _CUT_SHARE * halo.size / team.size), 0
    while halo.size > WHOLE_SIZE:
        level, coarse_fields = coarsen_cut(graph, fields, is_hub)
        coarse_size = team.sum("cut", level.shape[1])[0]
        is_surface = levels == 0 and size > _SURFACE_SHRINKAGE * coarse_size
        if not (size > limit or is_surface) or 1.5 * coarse_size > size:
            break
        basis, graph = basis @ level, (level.T @ graph @ level).tocsr()
        is_hub = np.arange(level.shape[1]) < is_hub.sum()
        fields, size, levels = coarse_fields, coarse_size, levels + 1
    lent = team.deal("cut basis", {peer: basis[entries] for peer, entries in halo.lent.items()})
    blocks, names = [basis[: halo.n_own]], [names_on(team.rank, np.arange(basis.shape[1]))]
    for peer, rows in lent.items():
        used = np.unique(rows.indices)
        blocks.append(rows[:, used])
        names.append(names_on(peer, used))
    is_whole = levels == 0 and first_size == halo.size
    return _Cut(sp.block_diag(blocks, "csr"), np.concatenate(names), levels, is_whole)
