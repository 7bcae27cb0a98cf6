"""Which entries of a mask get elements: all, or of all pairs those within reach and a margin.

The margin is Verlet's (1967) skin. The elements last until a pair from beyond it comes into reach.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .record import Candidates
from .storages import storage_key

# Up to this many entries per variable, elements for all cost about as much as the rest of a loss.
_ENTRIES_PER_VARIABLE = 4
# With fewer variables, even a dense matrix is cheap.
_FEWEST_VARIABLES = 100
# Candidates for each entry in reach: in three dimensions, a skin of 44 % of the reach.
_SKIN = 3
_SIGNS = {"lt": 1, "le": 1, "gt": -1, "ge": -1}
_JOINS = {"and": torch.maximum, "or": torch.minimum}


class CandidateFinder:
    """`found` has the flat positions for each shape of mask. It starts from the `earlier` ones."""

    def __init__(self, n_variables: int, earlier: Candidates) -> None:
        self._n_variables, self._earlier = n_variables, earlier
        self.found: Candidates = {}
        self._origins: dict[Any, tuple[str, Any, Tensor]] = {}

    def note_origin(self, name: str, args: Any, mask: Tensor) -> None:
        self._origins[storage_key(mask)] = name.split("_")[-1], args, mask

    def of(self, mask: Tensor) -> Tensor | None:
        """Sorted flat positions that include all that `mask` chooses. None stands for all."""
        size, shape = mask.numel(), tuple(mask.shape)
        if (
            self._n_variables < _FEWEST_VARIABLES
            or size <= _ENTRIES_PER_VARIABLE * self._n_variables
        ):
            return None
        flat, n_chosen = mask.reshape(-1), int(mask.count_nonzero())
        n_wanted = max(_SKIN * n_chosen, n_chosen + self._n_variables)
        if 2 * n_wanted > size:
            return None
        known = self.found.get(shape, self._earlier.get(shape))
        is_covered = known is not None and int(flat[known].count_nonzero()) == n_chosen
        if known is None or not is_covered or len(known) > _SKIN * n_wanted:
            slack = self._slack(mask).reshape(-1)
            # A negative slack that is not chosen was ruled out by an op that we did not follow.
            slack = slack.masked_fill(~(slack >= 0), math.inf).masked_fill(flat, -math.inf)
            nearest = slack.topk(n_wanted, largest=False, sorted=False)
            known = nearest.indices[nearest.values < math.inf]
            known = torch.cat([known, self.found.get(shape, known)]).unique()
        self.found[shape] = known
        return known

    def _slack(self, mask: Tensor) -> Tensor:
        """How far each entry is from being chosen: negative if it is, infinite if unknown."""
        name, args, made = self._origins.get(storage_key(mask), ("", (), mask))
        if name in _SIGNS:
            slack = _SIGNS[name] * (args[0] - args[1]).float()
        elif name in _JOINS and all(isinstance(arg, Tensor) for arg in args):
            slack = _JOINS[name](*map(self._slack, args))
        elif name in ("not", "triu", "tril", "clone"):
            slack = self._slack(args[0]) * (-1 if name == "not" else 1)
        else:
            return torch.where(mask, -math.inf, math.inf)
        laid_out = torch.empty_like(made, dtype=slack.dtype).copy_(slack)
        return laid_out.as_strided(mask.shape, mask.stride(), mask.storage_offset())


def unravelled(positions: Tensor, shape: Any) -> tuple[Tensor, ...]:
    return tuple(positions // math.prod(shape[at + 1 :]) % size for at, size in enumerate(shape))
