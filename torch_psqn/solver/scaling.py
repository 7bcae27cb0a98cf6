"""The natural unit of each variable at a point, from the diagonal of the model."""

from functools import cached_property

import torch
from torch import Tensor

from .normalised import evened
from .protocols import Curvature

# A variable is flat if its own curvature would send it this many times its size.
_FLAT_REACH = 1e3
# The damping at which a flat variable moves by its own size.
_FLAT_DAMPING = 1e-5
# No variable is softer against a relative change than this share of a typical one. Without it,
# the length of a quaternion, which has almost no curvature, collapses within a few steps.
_SOFTEST = 0.1
# With fewer variables there is no typical one.
FEW_VARIABLES = 50


class Scaling:
    """`gradient` is the projected one. `reach` is the size of the largest variable at the start.

    A curve fit gives the sizes of its `start`. Every relative change is then damped alike, so
    that a parameter with little effect for now does not run off to where it has none.
    """

    def __init__(
        self, model: Curvature, x: Tensor, gradient: Tensor, reach: float, start: Tensor | None
    ) -> None:
        self._model, self.x, self.gradient = model, x, gradient
        self._reach, self._start = reach, start

    @cached_property
    def curvatures(self) -> Tensor:
        """|diag B|, made positive."""
        return _positive(self._diagonal[0])

    @cached_property
    def weights(self) -> Tensor:
        """The D of the damping term."""
        diagonal, is_flat = self._diagonal
        floor = torch.where(is_flat, diagonal / _FLAT_DAMPING, diagonal)
        if self._start is not None:
            squares = self.x.abs().maximum(self._start).square()
            floor = floor.maximum((diagonal * squares).max() / squares)
        elif len(diagonal) > FEW_VARIABLES:
            squares = self.x.square().clamp_min_(1)
            logs = (diagonal * squares).log_().nan_to_num_(torch.nan, torch.nan, torch.nan)
            floor = floor.maximum(_SOFTEST * logs.nanmean().exp().nan_to_num() / squares)
        return evened(_positive(floor.nan_to_num_(0, 0)), self._model, self.x)

    @cached_property
    def _diagonal(self) -> tuple[Tensor, Tensor]:
        """|diag B|, with a flat variable's slope over its size in its place; and which are flat."""
        diagonal = self._model.diagonal().abs()
        slopes = self.gradient.abs() / self.x.abs().clamp_min_(self._reach)
        is_flat = _FLAT_REACH * diagonal < slopes
        return torch.where(is_flat, slopes, diagonal), is_flat


def _positive(entries: Tensor) -> Tensor:
    """Where there is no slope either, any value serves."""
    tiny = torch.finfo(entries.dtype).tiny ** 0.75
    return torch.where(entries > tiny, entries, entries.max().clamp_min(tiny))
