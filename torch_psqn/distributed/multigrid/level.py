"""One level across the ranks. Aggregates and sweeps stay within a rank; the basis does not."""

import numpy as np
import torch
from torch import Tensor

from ...kernels.sparse_blocks import BlockMatrix, Blocks, block_product
from ...linear.multigrid.coarsening import (
    Array,
    galerkin_product,
    smoothed,
    smoothing_weight,
    tentative,
)
from ...linear.multigrid.hierarchy import Level
from .space import Entries, Space, entries_in, joined, places_in, resized

# Of a row's couplings across the cut, this share joins the smoother's diagonal, which keeps it
# convergent (Baker, Falgout, Kolev and Yang, 2011). Gauss-Seidel needs 1/2, and Chebyshev 5/8.
_LUMPED = 2 / 3


class SharedLevel:
    """The matrix is that of a `Level` on the own nodes, plus a few rows that cross the cut.

    Raises LinAlgError on all ranks if a diagonal block is indefinite on one.
    """

    def __init__(self, space: Space, share: Blocks, device: torch.device, native: bool) -> None:
        self.space, self._device, self._native = space, device, native
        own, across = space.collect(share)
        del share
        space.link(device)
        across = joined([across, _lump(space, own, across)])
        try:
            level = Level(own, native)
        except np.linalg.LinAlgError:
            level = None
        if space.team.any("level", level is None) or level is None:
            raise np.linalg.LinAlgError("a diagonal block is not positive definite")
        scales = space.borrow(torch.from_numpy(level.scales.data)).numpy()
        scales = scales.reshape(space.size, space.width, space.width)
        blocks = scales[across.rows].mT @ across.blocks @ scales[across.columns]
        self._level, self._across = level, across._replace(blocks=blocks)
        self._smoother = level.smoother(device)
        self._scaling = self._pair(level.scales)
        # Node 0 keeps the matrix from being empty.
        border, rows = np.unique(np.append(across.rows, 0), return_inverse=True)
        compact = self._across._replace(rows=rows[:-1]).matrix(len(border), space.size)
        self._border, self._crossing = border, BlockMatrix(compact, device, native)
        entries = border[:, None] * space.width + np.arange(space.width)
        self._border_entries = torch.from_numpy(entries.ravel()).to(device)

    @property
    def aggregates(self) -> Array:
        return self._level.owners

    def coarsen(self, candidates: Array) -> tuple[Space, Blocks, Array]:
        """The next level's space, this rank's share of its matrix, and its candidates."""
        level, n_own, native, k = self._level, self.space.n_own, self._native, candidates.shape[2]
        if level.owners.max() >= 0:
            basis, candidates = tentative(level.owners, level.roots @ candidates)
            up = smoothed(level.matrix, level.radius, basis, native)
        else:  # The other ranks may go on, so this one keeps a node of padding.
            up = basis = Blocks((n_own * self.space.width, k), blocksize=(self.space.width, k))
            candidates = np.zeros((1, k, k))
        coarse = Space(self.space.team, len(candidates), k)
        image = self._image_across(basis, coarse)
        if up is not basis:
            image.data *= -smoothing_weight(level.radius)
            up = resized(up, n_own, coarse.size) + image
        image = self._image_across(up, coarse)
        self._up = up = resized(up, n_own, coarse.size)
        share = galerkin_product(level.matrix, up, native)
        del self._level, level
        share = share + block_product(up.T, image, native)
        return coarse, share, candidates

    def attach(self, coarse: Space) -> None:
        """Once the next level has all its ghosts."""
        self._transfer = self._pair(resized(self._up, self.space.n_own, coarse.size))
        del self._up

    def descend(self, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `ascend`, with this rank's share of the next level's residual last."""
        r = self._scaling[0].multiply(r)
        x, residual = self._smoother.start(r)
        return r, x, self._transfer[0].multiply(self._less_crossing(residual, x))

    def ascend(self, r: Tensor, x: Tensor, correction: Tensor) -> Tensor:
        x += self._transfer[1].multiply(correction)
        return self._scaling[1].multiply(self._smoother.finish(self._less_crossing(r, x), x))

    def _less_crossing(self, r: Tensor, x: Tensor) -> Tensor:
        image = self._crossing.multiply(self.space.borrow(x))
        return r.index_add_(0, self._border_entries, image, alpha=-1)

    def _image_across(self, basis: Blocks, coarse: Space) -> Blocks:
        space = self.space
        rows = joined([entries_in(basis, self._border), space.fetch(basis, coarse)])
        across = self._across.matrix(space.n_own, space.size)
        return block_product(across, rows.matrix(space.size, coarse.size), self._native)

    def _pair(self, up: Blocks) -> tuple[BlockMatrix, BlockMatrix]:
        down = BlockMatrix(up.T, self._device, self._native)
        return down, BlockMatrix(up, self._device, self._native)


def _lump(space: Space, own: Blocks, across: Entries) -> Entries:
    """Raise the diagonal of `own` at the cut, and return what takes that back."""
    border, rows = np.unique(across.rows, return_inverse=True)
    places, which = places_in(own, border)
    is_diagonal = own.indices[places] == border[which]
    places, which, within = places[is_diagonal], which[is_diagonal], np.arange(space.width)
    roots = np.sqrt(np.abs(own.diagonal()))
    roots = space.borrow(torch.from_numpy(roots)).numpy().reshape(space.size, space.width)
    inverses = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
    sums = np.zeros((len(border), space.width))
    np.add.at(sums, rows, (np.abs(across.blocks) * inverses[across.columns, None]).sum(2))
    lumps = np.zeros((len(places), space.width, space.width))
    lumps[:, within, within] = _LUMPED * (sums * roots[border])[which]
    own.data[places] += lumps
    return Entries(border[which], border[which], -lumps)
