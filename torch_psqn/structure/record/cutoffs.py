"""A sum over all pairs whose terms vanish beyond a reach, by `where`, `relu` or a mask as a factor.

It is recorded as the sum over the candidates alone, as if the mask had selected them.
"""

from typing import Any

import torch
from torch import Tensor

from .candidates import CandidateFinder, unravelled
from .ledger import Ledger, Mark
from .storages import storage_key

# This spelling needs no further runs of the closure, which outweighs a dense matrix of the pairs
# up to about this many of them for each variable.
_PAIRS_PER_VARIABLE = 64
_KEEPS_ZERO = ("neg", "abs", "div", "triu", "tril", "_to_copy", "clone")


class Cutoffs:
    def __init__(self, ledger: Ledger, finder: CandidateFinder, n_variables: int) -> None:
        self._ledger, self._finder = ledger, finder
        self.fewest_terms = _PAIRS_PER_VARIABLE * n_variables
        self._origins: dict[Any, tuple[str, Any]] = {}

    def note_origin(self, name: str, args: Any, result: Tensor) -> None:
        self._origins[storage_key(result)] = name, args

    def coordinates_of(self, terms: Tensor) -> list[Tensor] | None:
        """The places of all that may be nonzero nearby, if they are few."""
        values = self._ledger.record.values.values()
        data = (v for v in values if isinstance(v, Tensor) and v.is_floating_point())
        if any(2 * tensor.numel() >= terms.numel() for tensor in data):
            return None  # The terms are samples, which cost no more than their data.
        mask = self._support(terms)
        if mask is None or mask.shape != terms.shape or terms.masked_fill(mask, 0).any():
            return None
        positions = self._finder.of(mask)
        return None if positions is None else list(unravelled(positions, terms.shape))

    def _support(self, tensor: Any, is_smoothed: bool = False) -> Tensor | None:
        """A mask outside which the tensor is 0. A bare `relu` is a kink, and is left alone."""
        if not isinstance(tensor, Tensor):
            return None
        if tensor.dtype == torch.bool:
            return tensor if self._ledger.mark_of(tensor) == Mark.HELD else None
        name, args = self._origins.get(storage_key(tensor), ("", ()))
        if name in _KEEPS_ZERO or name == "pow":
            return self._support(args[0], is_smoothed or name == "pow")
        if name == "mul":
            masks = (self._support(factor, is_smoothed or args[0] is args[1]) for factor in args)
            return next((mask for mask in masks if mask is not None), None)
        if name == "where" and self._is_zero(args[2]):
            return self._support(args[0])
        if name in ("where", "masked_fill") and self._is_zero(args[1 if name == "where" else 2]):
            mask = self._support(args[0 if name == "where" else 1])
            return None if mask is None else self._made("not", ~mask, mask)
        is_ramp = name in ("relu", "clamp_min", "clamp") and all(map(self._is_zero, args[1:]))
        if is_smoothed and is_ramp:
            return self._made("gt", args[0] > 0, args[0], 0)
        return None

    def _is_zero(self, value: Any) -> bool:
        if not isinstance(value, Tensor):
            return bool(value == 0)
        return not (self._ledger.memory_of(value) or value.any())

    def _made(self, name: str, mask: Tensor, *args: Any) -> Tensor:
        self._finder.note_origin(name, args, mask)
        return mask
