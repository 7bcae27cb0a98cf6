"""Constant data that elements read at places which depend on the variables."""

import torch
from torch import Tensor

from .nodes import Constant
from .positions import Array


class Table:
    """The `detail` of a `lookup`: the entries of a constant, in rows of `width`."""

    def __init__(self, constant: Constant, width: int) -> None:
        self._constant, self._width = constant, width
        self._converted: tuple[Array, Tensor] | None = None

    @property
    def values(self) -> Array:
        return self._constant.flat.reshape(-1, self._width)

    def __call__(self, row: Tensor, column: Tensor) -> Tensor:
        """NaN outside the table, as in the kernels."""
        table = self._like(row)
        inside = (row >= 0) & (row < len(table)) & (column >= 0) & (column < self._width)
        places = (torch.where(inside, at.detach(), 0).long() for at in (row, column))
        return torch.where(inside, table[tuple(places)], torch.nan)

    def _like(self, other: Tensor) -> Tensor:
        flat, kept = self._constant.flat, self._converted
        wanted = other.dtype, other.device
        if kept is None or kept[0] is not flat or (kept[1].dtype, kept[1].device) != wanted:
            table = torch.tensor(self.values, dtype=other.dtype, device=other.device)
            kept = self._converted = flat, table
        return kept[1]
