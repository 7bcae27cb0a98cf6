"""Give each variable an owner, by a directory that is itself spread over the ranks.

A variable is known by a key, an integer that is the same on all ranks. No rank sees all the keys.
"""

from typing import NamedTuple

import numpy as np

from .team import Team

Array = np.typing.NDArray[np.int64]
# The directory deals the keys out in pages of this many, so that runs of keys stay runs.
_PAGE = 4096


class Owners(NamedTuple):
    foreign: Array  # The claimed keys that other ranks own,
    ranks: Array  # and those ranks.
    adopted: Array  # Keys that no rank claimed, and that this one gets.


def find_owners(team: Team, claimed: Array, held: Array | None, n_keys: int | None) -> Owners:
    """A rank that claims a key may own it. With `held`, each rank keeps those keys instead.

    With `n_keys`, every key below it gets an owner. The keys come sorted.
    """
    claims, holds = (
        _by_keeper(team, claimed),
        _by_keeper(team, claimed[:0] if held is None else held),
    )
    parcels = {peer: (claims.get(peer), holds.get(peer)) for peer in claims.keys() | holds.keys()}
    arrived = team.deal("claims", parcels)
    keys, ranks = _listed({peer: runs for peer, (runs, _) in arrived.items()})
    adopted = keys[:0]
    if held is not None:
        held_keys, holders = _listed({peer: runs for peer, (_, runs) in arrived.items()})
        owners = holders[np.searchsorted(held_keys, keys)]
    else:
        owners = _chosen(team, keys, ranks)
        if n_keys is not None:
            pages = np.arange(team.rank * _PAGE, n_keys, team.size * _PAGE)
            kept = (pages[:, None] + np.arange(_PAGE)).ravel()
            adopted = kept[(kept < n_keys) & ~np.isin(kept, keys)]
    is_foreign = owners != ranks
    keys, ranks, owners = keys[is_foreign], ranks[is_foreign], owners[is_foreign]
    replies = {int(r): np.stack([keys[ranks == r], owners[ranks == r]]) for r in np.unique(ranks)}
    found = np.hstack([np.zeros((2, 0), np.int64), *team.deal("owners", replies).values()])
    return Owners(found[0], found[1], adopted)


def _chosen(team: Team, keys: Array, ranks: Array) -> Array:
    """The owner of each claim's key."""
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    counts = np.diff(firsts, append=len(keys))
    shared, distinct = team.sum("sharing", int((counts > 1).sum()), len(firsts))
    # A cut through a mesh goes to its lowest rank in one piece. Wider overlaps are dealt out.
    if 2 * shared > distinct:
        span = team.max("keys", int(keys.max(initial=0)))[0] + 1
        firsts = firsts + np.minimum((keys[firsts] / span * counts).astype(np.int64), counts - 1)
    return np.repeat(ranks[firsts], counts)


def _by_keeper(team: Team, keys: Array) -> dict[int, Array]:
    keepers = keys // _PAGE % team.size
    present = np.flatnonzero(np.bincount(keepers))
    return {int(keeper): as_runs(keys[keepers == keeper]) for keeper in present}


def _listed(runs: dict[int, Array | None]) -> tuple[Array, Array]:
    """All keys with the ranks that sent them, sorted by key and then by rank."""
    lists = {peer: from_runs(part) for peer, part in runs.items() if part is not None}
    keys = np.concatenate([np.zeros(0, np.int64), *lists.values()])
    ranks = np.repeat(np.array(list(lists), np.int64), [len(part) for part in lists.values()])
    order = np.argsort(keys, kind="stable")
    return keys[order], ranks[order]


def as_runs(keys: Array) -> Array:
    """The starts and lengths of the runs of consecutive keys; or the keys, if that is shorter."""
    firsts = np.flatnonzero(np.diff(keys, prepend=-2) != 1)
    if 2 * len(firsts) >= len(keys):
        return keys
    return np.stack([keys[firsts], np.diff(firsts, append=len(keys))])


def from_runs(runs: Array) -> Array:
    if runs.ndim == 1:
        return runs
    starts, lengths = runs
    return np.repeat(starts - lengths.cumsum() + lengths, lengths) + np.arange(lengths.sum())
