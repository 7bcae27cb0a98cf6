"""The values and the slopes of the single terms in a group of the rows."""

import numpy as np
import torch
from torch import Tensor

from ...elements.interface import Elements
from ...structure.graph.positions import Array


class RowTerms:
    """Each term is the elements' derivative in its weight. v is the first `size` entries of z."""

    def __init__(self, elements: Elements, size: int) -> None:
        self.elements, self._size = elements, size
        index = elements.group.index
        is_weight = (index[:, 0] >= size) & (index[:, 0] < elements.group.size)
        self._weights: list[int] = np.flatnonzero(is_weight).tolist()
        self._plain: list[int] = np.flatnonzero(~is_weight).tolist()
        self._entries = [(weight, slot) for weight in self._weights for slot in self._plain]
        if elements.is_symbolic:
            derivatives, program = elements.derivatives, elements.derivatives.program
            terms = [derivatives.gradient[slot] for slot in self._weights]
            slopes = {
                (weight, derivatives.slot_of[row]): slope
                for weight, term in zip(self._weights, terms, strict=True)
                for row, slope in derivatives.sweep(term, sorted(program.reachable([term]))).items()
                if row in derivatives.slot_of
            }
            self._entries = list(slopes)
            self._values = elements.runner(terms)
            self._slopes = elements.runner(list(slopes.values()))

    def coordinates(self) -> tuple[Array, Array]:
        """For each of the `slopes`, its term and its place in z."""
        index, (weights, slots) = self.elements.group.index, np.reshape(self._entries, (-1, 2)).T
        return index[weights.astype(int)].T.ravel() - self._size, index[slots.astype(int)].T.ravel()

    def values(self, z: Tensor) -> Tensor:
        if self.elements.is_symbolic:
            return self._values(z).reshape(-1)
        try:
            return self.elements.gradients(z)[:, self._weights].reshape(-1)
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            return z.new_full((self.elements.group.n_elements * len(self._weights),), torch.nan)

    def slopes(self, z: Tensor) -> Tensor:
        if self.elements.is_symbolic:
            return self._slopes(z).reshape(-1) if self._entries else z[:0]
        parts = []
        for slot in self._weights:
            chosen = torch.cat([z[: self._size], torch.zeros_like(z[self._size :])])
            chosen.index_fill_(0, self.elements.index[slot].long(), 1)
            parts.append(self.elements.gradients(chosen)[:, self._plain])
        return torch.cat(parts, 1).reshape(-1)
