"""What both back ends compute for a group."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from ..structure.split.group import Group

Curvature = Literal["exact", "gauss-newton", "convexified"]
# Adds the element matrices at z to the values of a sparse matrix.
Assembler = Callable[[Tensor, Tensor], None]


class Elements(ABC):
    """Every `z` is the extended vector, and ends in the zero at which unused slots point.

    Element matrices are listed by `group.pairs`, with the diagonal halved: then B = U + Uᵀ holds
    even where an element has one variable in two slots.
    """

    path: str

    def __init__(self, group: Group, dtype: torch.dtype, device: torch.device) -> None:
        self.group, self.dtype = group, dtype
        self.index = torch.from_numpy(group.index).to(device)

    @cached_property
    def pairs(self) -> Tensor:
        return torch.tensor(self.group.pairs, dtype=torch.int32, device=self.index.device).view(
            -1, 2
        )

    @abstractmethod
    def load(self) -> None:
        """Read the group's constants anew."""

    @abstractmethod
    def value(self, z: Tensor) -> Tensor:
        """The sum of the terms and the sum of their absolute values, in float64."""

    @abstractmethod
    def add_gradient(self, z: Tensor, out: Tensor) -> None: ...

    @abstractmethod
    def gradients(self, z: Tensor) -> Tensor:
        """[N, k]; anything, even NaN, at unused slots."""

    @abstractmethod
    def assembler(self, curvature: Curvature, slots: Tensor, size: int) -> Assembler:
        """`slots` [pairs, N] says where each entry goes in a vector of `size` values."""

    def matrices(self, z: Tensor, curvature: Curvature) -> Tensor:
        """[N, k, k], with zeros at unused slots."""
        k, n = self.index.shape
        rows, columns = self.pairs.T
        slots = (rows * k + columns)[:, None] + k * k * torch.arange(n, device=z.device)
        upper = z.new_zeros(n * k * k)
        self.assembler(curvature, slots.int(), len(upper))(z, upper)
        upper = upper.view(n, k, k)
        used = self.index.T.ne(self.group.size)
        return torch.where(used[:, :, None] & used[:, None], upper + upper.mT, 0)
