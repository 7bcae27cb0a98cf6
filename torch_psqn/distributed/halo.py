"""Which variables a rank owns and which it borrows, and the exchanges between the two.

A rank sees three kinds of vector. A *local* one is laid out like its parameters. An *own* one has
the entries that it owns. A *padded* one has those, and then the borrowed ones by their owner.
"""

import hashlib
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .ownership import Array, as_runs, find_owners, from_runs
from .team import Team


class Halo:
    """`keys` name the local variables; None where every rank has them all, in one order.

    `used` are the local positions that this rank reads. Owners are chosen unless `owned` is given.
    """

    def __init__(
        self, team: Team, keys: Array | None, used: Array, like: Tensor, owned: Array | None = None
    ) -> None:
        self.team, self._keys, self._device = team, keys, like.device
        order = None if keys is None else np.argsort(keys, kind="stable")

        def located(wanted: Array) -> Array:
            if keys is None or order is None:
                return wanted
            return order[np.searchsorted(keys, wanted, sorter=order)]

        held = None if owned is None else np.sort(self._named(owned))
        n_keys = len(like) if keys is None else None
        found = find_owners(team, np.sort(self._named(used)), held, n_keys)
        by_owner = np.lexsort((found.foreign, found.ranks))
        borrowed = located(found.foreign[by_owner])
        if owned is None:
            is_owned = np.zeros(len(like), bool)
            is_owned[used] = is_owned[found.adopted] = True
            is_owned[borrowed] = False
            owned = np.flatnonzero(is_owned)
        self.n_own = len(owned)
        self.positions: Array = np.concatenate([owned, borrowed])  # Of the padded entries.
        self._positions = self._tensor(self.positions)
        # By neighbour: the padded entries that it owns, and the own ones that it borrows.
        peers, counts = np.unique(found.ranks, return_counts=True)
        ends = self.n_own + counts.cumsum()
        self.borrowed = {
            int(peer): slice(int(end - count), int(end))
            for peer, end, count in zip(peers, ends, counts, strict=True)
        }
        wishes = {
            peer: as_runs(self._named(self.positions[s])) for peer, s in self.borrowed.items()
        }
        self.lent: dict[int, Array] = {
            peer: np.searchsorted(owned, located(from_runs(runs)))
            for peer, runs in team.deal("wishes", wishes).items()
        }
        self._lent = {peer: self._tensor(entries) for peer, entries in self.lent.items()}
        self.size = int(team.sum("size", self.n_own)[0])

    @property
    def owned(self) -> Array:
        return self.positions[: self.n_own]

    def own(self, local: Tensor) -> Tensor:
        return local.index_select(0, self._positions[: self.n_own])

    def padded(self, local: Tensor) -> Tensor:
        return local.index_select(0, self._positions)

    def local(self, padded: Tensor, rest: Tensor) -> Tensor:
        """`rest` is a local vector, which gives the entries that this rank does not use."""
        return rest.index_copy(0, self._positions, padded)

    def borrow(self, own: Tensor) -> Tensor:
        """The padded vector, with the owners' entries."""
        sent = {peer: own.index_select(0, e.to(own.device)) for peer, e in self._lent.items()}
        lengths = {peer: part.stop - part.start for peer, part in self.borrowed.items()}
        return torch.cat([own, *self.team.swap("borrow", sent, lengths, own).values()])

    def add_up(self, padded: Tensor) -> Tensor:
        """The own part of the sum of all ranks' vectors. It overwrites `padded`."""
        sent = {peer: padded[part] for peer, part in self.borrowed.items()}
        lengths = {peer: len(entries) for peer, entries in self.lent.items()}
        own = padded[: self.n_own]
        # No entry comes twice from one rank, so atomic sums repeat too.
        for peer, part in self.team.swap("add up", sent, lengths, padded).items():
            own.index_add_(0, self._lent[peer].to(own.device), part)
        return own

    def whole(self, own: Tensor) -> Tensor:
        """All ranks' entries, in the order of their keys."""
        lengths, places = self._whole_layout
        others = {peer: n for peer, n in enumerate(lengths) if peer != self.team.rank}
        parts = self.team.swap("whole", dict.fromkeys(others, own), others, own)
        whole = own.new_empty(self.size)
        for peer, where in enumerate(places):
            whole.index_copy_(0, where, parts.pop(peer, own))
        return whole

    def own_of_whole(self, whole: Tensor) -> Tensor:
        return whole.index_select(0, self._whole_layout[1][self.team.rank])

    def forget_layout(self) -> None:
        """After a fault, only some ranks may know it."""
        vars(self).pop("_whole_layout", None)

    @property
    def own_keys(self) -> Array:
        return self._named(self.owned)

    @cached_property
    def digest(self) -> str:
        """Tells whether a saved vector has the entries that this rank owns."""
        return hashlib.sha256(np.ascontiguousarray(self.own_keys).data).hexdigest()

    @cached_property
    def _whole_layout(self) -> tuple[list[int], tuple[Tensor, ...]]:
        lists = [from_runs(runs) for runs in self.team.gather("layout", as_runs(self.own_keys))]
        lengths, places = [len(keys) for keys in lists], np.concatenate(lists)
        if self._keys is not None:
            places = np.unique(places, return_inverse=True)[1]
        return lengths, self._tensor(places).split(lengths)

    def _named(self, positions: Array) -> Array:
        return positions if self._keys is None else self._keys[positions]

    def _tensor(self, positions: Array) -> Tensor:
        return torch.from_numpy(positions).to(self._device)
