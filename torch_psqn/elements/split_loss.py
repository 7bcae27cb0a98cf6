"""A loss as the sum of its parts, evaluated on the flat vector of variables."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..devices import widest_float
from ..kernels.sparse import SparseMatrix
from ..structure.split.splitting import Structure
from .autograd import AutogradElements
from .interface import Elements
from .native import NativeElements
from .whole import WholeElement, by_autograd

_T = TypeVar("_T")


class SplitLoss:
    """Elements index z = [x, A x + b, 0], of length `size + 1`. `whole` is what did not split."""

    def __init__(self, source: Structure | WholeElement, like: Tensor, native: bool) -> None:
        self.n_variables = self.size = len(like)
        self.dtype, self.device, self.native = like.dtype, like.device, native
        self.structure = source if isinstance(source, Structure) else None
        self.whole = source if isinstance(source, WholeElement) else None
        self.groups: list[Elements] = []
        self.internal = sp.csr_array((0, self.n_variables))
        self._zero = like.new_zeros(1)
        self._offset = 0.0
        self._linear: Tensor | None = None
        self._affine: tuple[SparseMatrix, Tensor] | None = None
        self._extended: tuple[Tensor, Tensor] | None = None
        self._analyses: dict[Hashable, Any] = {}
        if isinstance(source, Structure):
            self.size = source.size
            for group in source.groups:
                kind = NativeElements if native and group.is_symbolic else AutogradElements
                self.groups.append(kind(group, self.dtype, self.device))
            if source.remainder is not None:
                variables = torch.from_numpy(source.remainder.variables).to(self.device)
                self.whole = WholeElement(by_autograd(source.remainder), variables)
            self._load(source)

    @property
    def has_long_sums(self) -> bool:
        """Whether z holds sums beside x. They join variables that share no element."""
        return self.size > self.n_variables

    def remember(self, key: Hashable, analyse: Callable[[], _T]) -> _T:
        """Analyse once for all solves on this partition. The result must hold for any constants."""
        if key not in self._analyses:
            self._analyses[key] = analyse()
        return self._analyses[key]

    def reload(self) -> bool:
        """Follow the structure, which has taken new constants. False if they need a new one."""
        assert self.structure is not None
        holding = [elements.load() for elements in self.groups]
        if self.whole is not None:
            self.whole.forget()
        self._load(self.structure)
        return all(holding)

    def _load(self, structure: Structure) -> None:
        self._offset, self.internal = structure.offset, structure.internal_matrix
        self._extended = None
        if structure.has_linear_part:
            self._linear = self._tensor(structure.linear)
        if self.size > self.n_variables:
            matrix = SparseMatrix(self.internal, self.dtype, self.device, self.native)
            self._affine = matrix, self._tensor(structure.internal_offset)

    def _tensor(self, values: np.typing.NDArray[np.float64]) -> Tensor:
        return torch.tensor(values, dtype=self.dtype, device=self.device)

    def extend(self, x: Tensor) -> Tensor:
        """z at a point. Points are never changed in place, so the last one is remembered."""
        if self._extended is None or self._extended[0] is not x:
            z = self.extend_direction(x)
            if self._affine is not None:
                z[self.n_variables : -1] += self._affine[1]
            self._extended = x, z
        return self._extended[1]

    def extend_direction(self, v: Tensor) -> Tensor:
        internal = [] if self._affine is None else [self._affine[0].multiply(v)]
        return torch.cat([v, *internal, self._zero])

    def restrict(self, extended: Tensor) -> Tensor:
        """The transpose of `extend_direction`."""
        head = extended[: self.n_variables]
        if self._affine is None:
            return head
        return head + self._affine[0].multiply_transposed(extended[self.n_variables : self.size])

    def autograd_is_sound(self) -> Tensor | bool:
        """By variable. Near repeated values, its slopes of singular vectors are noise."""
        doubted = [e.index for e in self.groups if e.is_symbolic and e.group.reads_vectors]
        if not doubted:
            return True
        marks = self._zero.new_zeros(self.size + 1)
        for index in doubted:
            marks[index] = torch.nan
        return self.restrict(marks).isfinite()

    def value(self, x: Tensor) -> tuple[float, float]:
        """The loss, and the sum of its varying terms' absolute values, which sets its round-off."""
        sums = x.new_zeros(2, dtype=widest_float(x.device))
        for elements in self.groups:
            sums += elements.value(self.extend(x))
        terms = [] if self._linear is None else [self._linear * x]
        if self.whole is not None:
            terms.append(self.whole.at(x).loss.detach().to(x.device))
        for term in terms:
            sums += torch.stack([part.sum(dtype=sums.dtype) for part in (term, term.abs())])
        value, magnitude = sums.tolist()
        return value + self._offset, magnitude

    def gradient(self, x: Tensor) -> Tensor:
        extended = x.new_zeros(self.size + 1)
        for elements in self.groups:
            elements.add_gradient(self.extend(x), extended)
        gradient = self.restrict(extended)
        if self._linear is not None:
            gradient += self._linear
        if self.whole is not None:
            gradient += self.whole.at(x).gradient()
        return gradient
