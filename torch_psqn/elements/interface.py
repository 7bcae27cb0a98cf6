"""What both back ends compute for a group."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Literal, Protocol

import torch
from torch import Tensor

from ..structure.graph.positions import Array
from ..structure.rules.registry import reloads_strictly
from ..structure.split.group import Group
from .differentiation import Derivatives, Setting, derivatives_of
from .limits import gates_for

Curvature = Literal["exact", "gauss-newton", "convexified"]
# Adds the element matrices at z to the values of a sparse matrix.
Assembler = Callable[[Tensor, Tensor], None]


class Runner(Protocol):
    def __call__(self, z: Tensor, v: Tensor | None = None) -> Tensor: ...


class Scatterer(Protocol):
    def __call__(self, z: Tensor, out: Tensor, v: Tensor | None = None) -> None: ...


class Elements(ABC):
    """Every `z` is the extended vector, and ends in the zero at which unused slots point.

    Element matrices are listed by `group.pairs`, with the diagonal halved: then B = U + Uᵀ holds
    even where an element has one variable in two slots.
    """

    path: str

    def __init__(self, group: Group, dtype: torch.dtype, device: torch.device) -> None:
        self.group, self.dtype = group, dtype
        self.index = torch.from_numpy(group.index).to(device)
        data = group.data()
        self._setting = self._setting_for(data)
        self._take(data)

    def _setting_for(self, data: list[Array]) -> Setting:
        group = self.group
        if not group.is_symbolic:
            return Setting()
        eps = torch.finfo(self.dtype).eps if group.has_calls else None
        return Setting(gates_for(group.formula, data), group.pinned, eps)

    @cached_property
    def pairs(self) -> Tensor:
        return torch.tensor(self.group.pairs, dtype=torch.int32, device=self.index.device).view(
            -1, 2
        )

    @property
    def is_symbolic(self) -> bool:
        """Whether every op has a scalar formula. `derivatives` and its rows need that."""
        return self.group.is_symbolic

    @cached_property
    def derivatives(self) -> Derivatives:
        return derivatives_of(self.group.formula, self._setting)

    @abstractmethod
    def runner(self, rows: Sequence[int]) -> Runner:
        """Gives these rows of `derivatives.program` for every element, as [N, rows].

        `v` is what `derivatives.direction` reads, and is extended like z.
        """

    @abstractmethod
    def scatterer(self, rows: Sequence[int], slots: Tensor, size: int) -> Scatterer:
        """Adds row j of element e to `out[slots[j, e]]`. `slots` is int32, and `out` [size]."""

    def subset(self, chosen: Tensor) -> "Elements":
        """These elements alone, by their numbers or a mask that chooses at least one."""
        numbers = chosen.nonzero()[:, 0] if chosen.dtype == torch.bool else chosen
        part = copy(self)
        part.group = self.group.subset(numbers.numpy(force=True))
        part.index = self.index.index_select(1, numbers)
        part._keep_only(numbers)
        return part

    @abstractmethod
    def _keep_only(self, numbers: Tensor) -> None:
        """Cut down what a fresh copy still shares with the whole group."""

    def _index_with_direction(self) -> Tensor:
        """Into z followed by v."""
        return torch.cat([self.index, self.index + (self.group.size + 1)])

    def load(self) -> bool:
        """Read the group's constants anew. False if they need other derivatives: a new group."""
        data = self.group.data()
        self._take(data)
        gates, pinned, _ = self._setting
        if not all((data[column] == number).all() for column, number in pinned):
            return False
        needed = self._setting_for(data).gates
        return needed == gates if reloads_strictly.get() else needed <= gates

    @abstractmethod
    def _take(self, data: list[Array]) -> None: ...

    @abstractmethod
    def value(self, z: Tensor) -> Tensor:
        """The sum of the terms and the sum of their absolute values, in float64."""

    @abstractmethod
    def values(self, z: Tensor) -> Tensor:
        """[N]"""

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


def joined(z: Tensor, v: Tensor | None, directed: bool) -> Tensor:
    """The vector that some rows read."""
    if not directed:
        return z
    assert v is not None, "these rows read a direction"
    return torch.cat([z, v])
