"""The nodes of one level: a rank's own, and after them the ghosts of other ranks' nodes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...kernels.sparse_blocks import Blocks
from ..gathered import SERIALS, names_on
from ..ownership import Array, from_runs
from ..team import Team


class Entries(NamedTuple):
    """Some blocks of a matrix, in any order. Those at one place add up."""

    rows: Array
    columns: Array
    blocks: NDArray[Any]

    def where(self, chosen: NDArray[Any]) -> "Entries":
        return Entries(*(part[chosen] for part in self))

    def matrix(self, n_rows: int, n_columns: int) -> Blocks:
        order, (_, height, width) = self.rows.argsort(kind="stable"), self.blocks.shape
        indptr = np.zeros(n_rows + 1, np.int32)
        np.cumsum(np.bincount(self.rows, minlength=n_rows), out=indptr[1:])
        parts = self.blocks[order], self.columns[order].astype(np.int32), indptr
        return Blocks(parts, (n_rows * height, n_columns * width))


def joined(parts: list[Entries]) -> Entries:
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def places_in(matrix: Blocks, rows: Array) -> tuple[Array, Array]:
    """Where the blocks of these rows are, and for each its row's place among them."""
    counts = matrix.indptr[rows + 1] - matrix.indptr[rows]
    return from_runs(np.stack([matrix.indptr[rows], counts])), np.arange(len(rows)).repeat(counts)


def entries_in(matrix: Blocks, rows: Array) -> Entries:
    places, which = places_in(matrix, rows)
    return Entries(rows[which], matrix.indices[places].astype(np.int64), matrix.data[places])


def resized(matrix: Blocks, n_rows: int, n_columns: int) -> Blocks:
    """With further rows and columns of nodes, all empty."""
    height, width = matrix.blocksize
    indptr = np.pad(matrix.indptr, (0, n_rows + 1 - len(matrix.indptr)), "edge")
    return Blocks((matrix.data, matrix.indices, indptr), (n_rows * height, n_columns * width))


class Space:
    """It takes on ghosts as their names turn up, until `link` plans their exchange."""

    def __init__(self, team: Team, n_own: int, width: int) -> None:
        self.team, self.n_own, self.width = team, n_own, width
        self._ghosts: Array = np.zeros(0, np.int64)

    @property
    def size(self) -> int:
        return self.n_own + len(self._ghosts)

    def names(self, nodes: Array) -> Array:
        names, is_ghost = names_on(self.team.rank, nodes), nodes >= self.n_own
        names[is_ghost] = self._ghosts[nodes[is_ghost] - self.n_own]
        return names

    def names_of_variables(self) -> Array:
        owners, serials = np.divmod(self.names(np.arange(self.size))[:, None], SERIALS)
        return names_on(owners, serials * self.width + np.arange(self.width)).ravel()

    def nodes(self, names: Array) -> Array:
        nodes, is_ghost = names % SERIALS, names // SERIALS != self.team.rank
        self._ghosts = np.concatenate([self._ghosts, np.setdiff1d(names[is_ghost], self._ghosts)])
        order = self._ghosts.argsort()
        nodes[is_ghost] = self.n_own + order[self._ghosts[order].searchsorted(names[is_ghost])]
        return nodes

    def collect(self, share: Blocks) -> tuple[Blocks, Entries]:
        """The own rows of the sum of the ranks' shares: at own nodes, and at ghosts."""
        n_own, n_rows = self.n_own, len(share.indptr) - 1
        foreign = entries_in(share, np.arange(n_own, n_rows))
        named = Entries(self.names(foreign.rows), self.names(foreign.columns), foreign.blocks)
        owners = named.rows // SERIALS
        parcels = {int(peer): named.where(owners == peer) for peer in np.unique(owners)}
        arrived = joined([named.where(owners < 0), *self.team.deal("rows", parcels).values()])
        theirs = Entries(self.nodes(arrived.rows), self.nodes(arrived.columns), arrived.blocks)
        end = share.indptr[n_own]
        outer = np.flatnonzero(share.indices[:end] >= n_own)
        rows = share.indptr.searchsorted(outer, "right") - 1
        ours = Entries(rows, share.indices[outer].astype(np.int64), share.data[outer])
        share.data[outer] = 0  # The sum below drops them.
        inner = theirs.columns < n_own
        upper = Blocks(
            (share.data[:end], share.indices[:end], share.indptr[: n_own + 1]),
            (n_own * self.width, self.size * self.width),
        )
        own = upper + theirs.where(inner).matrix(n_own, self.size)
        return resized(own, n_own, n_own), joined([ours, theirs.where(~inner)])

    def link(self, device: torch.device) -> None:
        owners = self._ghosts // SERIALS
        self._borrowed = {int(peer): np.flatnonzero(owners == peer) for peer in np.unique(owners)}
        wishes = {peer: self._ghosts[ghosts] for peer, ghosts in self._borrowed.items()}
        self._lent = {p: self.nodes(names) for p, names in self.team.deal("ghosts", wishes).items()}
        self._sent = {p: torch.from_numpy(nodes).to(device) for p, nodes in self._lent.items()}
        self._received = {
            peer: torch.from_numpy(self.n_own + ghosts).to(device)
            for peer, ghosts in self._borrowed.items()
        }

    def fetch(self, matrix: Blocks, columns: "Space") -> Entries:
        """The ghosts' rows, of a matrix of which each rank has its own."""
        parcels = {}
        for peer, nodes in self._lent.items():
            rows, nodes, blocks = entries_in(matrix, nodes)
            parcels[peer] = Entries(self.names(rows), columns.names(nodes), blocks)
        nothing = entries_in(matrix, self._ghosts[:0])
        rows, names, blocks = joined([nothing, *self.team.deal("fetch", parcels).values()])
        return Entries(self.nodes(rows), columns.nodes(names), blocks)

    def borrow(self, own: Tensor) -> Tensor:
        """A vector with the ghosts' entries too."""
        by_node = own.view(self.n_own, -1)
        padded = torch.cat([by_node, by_node.new_empty(len(self._ghosts), by_node.shape[1])])
        for nodes, part in self._exchanged(padded, self._sent, self._received):
            padded.index_copy_(0, nodes, part)
        return padded.view(-1)

    def add_up(self, padded: Tensor) -> Tensor:
        """The own part of the sum of all ranks' vectors. It overwrites `padded`."""
        by_node = padded.view(self.size, -1)
        for nodes, part in self._exchanged(by_node, self._received, self._sent):
            by_node.index_add_(0, nodes, part)
        return by_node[: self.n_own].view(-1)

    def _exchanged(
        self, by_node: Tensor, sources: dict[int, Tensor], targets: dict[int, Tensor]
    ) -> list[tuple[Tensor, Tensor]]:
        width, device = by_node.shape[1], by_node.device
        sent = {p: by_node.index_select(0, at.to(device)).view(-1) for p, at in sources.items()}
        lengths = {peer: len(nodes) * width for peer, nodes in targets.items()}
        found = self.team.swap("level", sent, lengths, by_node)
        return [(targets[peer].to(device), part.view(-1, width)) for peer, part in found.items()]
