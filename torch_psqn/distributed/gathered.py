"""A matrix small enough for every rank to factorise the sum of all ranks' shares.

Its variables go by names, which hold their owner's rank in the upper half and a serial number.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..kernels.sparse import Pattern
from ..linear import BlockJacobi, factorisation
from .ownership import Array
from .team import Team

SERIALS = 2**32


def names_on(rank: int | Array, serials: Array) -> Array:
    return rank * SERIALS + serials.astype(np.int64)


class Gathered:
    """The rows and columns of a `share` have the same `names`. Only the sum need be symmetric."""

    def __init__(
        self, team: Team, names: Array, share: Any, native: bool, memory_budget: int
    ) -> None:
        listed = share.tocoo()
        is_upper = (names[listed.row] <= names[listed.col]) & (listed.data != 0)
        entries = listed.data[is_upper], (listed.row[is_upper], listed.col[is_upper])
        reports = team.gather("coarse matrix", (names, sp.csr_array(entries, (len(names),) * 2)))
        everyone = np.unique(np.concatenate([theirs for theirs, _ in reports]))
        total = _summed([(everyone.searchsorted(theirs), upper) for theirs, upper in reports])
        self._team, self._size = team, len(everyone)
        self._places = torch.from_numpy(everyone.searchsorted(names))
        parts = (torch.from_numpy(part.astype(np.int32)) for part in (total.indptr, total.indices))
        pattern = Pattern.from_rows(*parts)
        exact = factorisation(pattern, torch.float64, native, memory_budget)
        is_inexact = team.any("coarse size", exact is None)
        self.solver = (
            exact if exact and not is_inexact else BlockJacobi(pattern, torch.float64, native)
        )
        has_failed = not self.solver.factor(torch.from_numpy(total.data))
        self.is_exact, self.is_definite = not is_inexact, not team.any("coarse factor", has_failed)

    def solve(self, share: Tensor) -> Tensor:
        """The named entries of the solution, for the sum of the ranks' right-hand sides."""
        right = torch.zeros(self._size, dtype=torch.float64, device="cpu")
        right.index_copy_(0, self._places, share.to(right))
        solved = self.solver.solve(self._team.sum_vector("coarse", right))
        return solved.index_select(0, self._places).to(share)


def _summed(shares: list[tuple[Array, sp.csr_array]]) -> sp.csr_array:
    """A variable with nothing on the diagonal, such as one of padding, gets a 1 there."""
    size, entries = 1 + max(places.max(initial=0) for places, _ in shares), []
    for places, upper in shares:
        listed = upper.tocoo()
        entries.append((listed.data, places[listed.row], places[listed.col]))
    entries.append((np.zeros(size), np.arange(size), np.arange(size)))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    total = sp.csr_array((values, (rows, columns)), (size, size))
    diagonal = total.indptr[:-1]
    total.data[diagonal[total.data[diagonal] == 0]] = 1
    return total
