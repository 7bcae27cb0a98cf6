"""The natural unit of each variable at a point, from the diagonal of the model."""

from functools import cached_property

import torch
from torch import Tensor

from .normalised import evened, normalised_vectors
from .protocols import Curvature

# A variable is flat if its own curvature would send it this many times its size.
_FLAT_REACH = 1e3


class Scaling:
    """`gradient` is the projected one. `reach` is the size of the largest variable at the start."""

    def __init__(
        self, model: Curvature, x: Tensor, gradient: Tensor, reach: float, first_damping: float
    ) -> None:
        self._model, self.x, self.gradient = model, x, gradient
        self._reach, self._first_damping = reach, first_damping

    @cached_property
    def own_curvatures(self) -> Tensor:
        """|diag B|"""
        return self._model.diagonal().abs()

    @cached_property
    def curvatures(self) -> Tensor:
        """|diag B|, made positive."""
        return _positive(self._diagonal[0])

    @cached_property
    def weights(self) -> Tensor:
        """The D of the damping term."""
        diagonal, is_flat = self._diagonal
        # At first, a flat variable moves by its own size.
        floor = torch.where(is_flat, diagonal / self._first_damping, diagonal)
        return evened(_positive(floor.nan_to_num_(0, 0)), self.normalised)

    @cached_property
    def normalised(self) -> list[Tensor]:
        return normalised_vectors(self._model, self.x)

    @cached_property
    def _diagonal(self) -> tuple[Tensor, Tensor]:
        """|diag B|, with a flat variable's slope over its size in its place; and which are flat."""
        diagonal = self.own_curvatures
        slopes = self.gradient.abs() / self.x.abs().clamp_min_(self._reach)
        is_flat = _FLAT_REACH * diagonal < slopes
        return torch.where(is_flat, slopes, diagonal), is_flat


def _positive(entries: Tensor) -> Tensor:
    """Where there is no slope either, any value serves."""
    tiny = torch.finfo(entries.dtype).tiny ** 0.75
    largest = entries.max()
    return torch.where(entries > tiny, entries, torch.where(largest > tiny, largest, 1))
