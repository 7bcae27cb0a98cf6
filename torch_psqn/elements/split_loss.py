"""A loss as the sum of its parts, evaluated on the flat vector of variables."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..devices import widest_float
from ..kernels.sparse import SparseMatrix
from ..structure.split.group import Group
from ..structure.split.splitting import Structure
from .autograd import AutogradElements
from .interface import Elements
from .long_sums import Jacobian, Summation
from .native import NativeElements
from .non_finite import Namer, by_position, explain_gradient, explain_run, explain_value
from .whole import WholeElement, by_autograd

_T = TypeVar("_T")


class SplitLoss:
    """Elements index z = [x, A x + b, 0], of length `size + 1`. `whole` is what did not split.

    Long nonlinear sums are entries of z too. Then A is a Jacobian: `internal`, `extend_direction`
    and `restrict` hold at the point that `extend` saw last.
    """

    def __init__(self, source: Structure | WholeElement, like: Tensor, native: bool) -> None:
        self.n_variables = self.size = len(like)
        self.dtype, self.device, self.native = like.dtype, like.device, native
        self.structure = source if isinstance(source, Structure) else None
        self.whole = source if isinstance(source, WholeElement) else None
        self.groups: list[Elements] = []
        self._outer: list[Elements] = []  # The groups that are in no long sum.
        self._internal = sp.csr_array((0, self.n_variables))
        self._sums: list[Summation] = []
        self._zero = like.new_zeros(1)
        self.offset = 0.0
        self.linear: Tensor | None = None
        self._affine: tuple[SparseMatrix, Tensor] | None = None
        self._extended: tuple[Tensor, Tensor] | None = None
        self._summed: tuple[Tensor, Tensor] | None = None
        self._pulled: tuple[Tensor, Tensor, Tensor] | None = None
        self._slopes: tuple[sp.csr_array, SparseMatrix] | None = None
        self._analyses: dict[Hashable, Any] = {}
        if isinstance(source, Structure):
            self.size = source.size
            made = {id(group): self._elements_of(group) for group in source.groups}
            self.groups = list(made.values())
            for long_sum in source.sums:
                groups = [
                    made.pop(id(g)) if id(g) in made else self._elements_of(g)
                    for g in long_sum.groups
                ]
                self._sums.append(Summation(long_sum, groups))
            self._outer = list(made.values())
            if source.remainder is not None:
                variables = torch.from_numpy(source.remainder.variables).to(self.device)
                self.whole = WholeElement(by_autograd(source.remainder), variables)
            self._load(source)

    def _elements_of(self, group: Group) -> Elements:
        kind = NativeElements if self.native and group.is_symbolic else AutogradElements
        return kind(group, self.dtype, self.device)

    @property
    def has_long_sums(self) -> bool:
        """Whether z holds sums beside x. They join variables that share no element."""
        return self.size > self.n_variables

    @property
    def has_nonlinear_sums(self) -> bool:
        return bool(self._sums)

    def is_inner(self, elements: Elements) -> bool:
        """Whether they are the terms of a nonlinear sum."""
        return any(elements in summation.groups for summation in self._sums)

    def remember(self, key: Hashable, analyse: Callable[[], _T]) -> _T:
        """Analyse once for all solves on this partition. The result must hold for any constants."""
        if key not in self._analyses:
            self._analyses[key] = analyse()
        return self._analyses[key]

    def reload(self) -> bool:
        """Follow the structure, which has taken new constants. False if they need a new one."""
        assert self.structure is not None
        candidates = [
            e for summation in self._sums if summation.is_largest for e in summation.groups
        ]
        holding = [elements.load() for elements in (*self.groups, *candidates)]
        if self.whole is not None:
            self.whole.forget()
        self._load(self.structure)
        return all(holding)

    def _load(self, structure: Structure) -> None:
        self.offset, self._internal = structure.offset, structure.internal_matrix
        self._extended = self._summed = self._pulled = self._slopes = None
        if self._sums:
            self._jacobian = Jacobian(self._internal, self._sums)
        if structure.has_linear_part:
            self.linear = self._tensor(structure.linear)
        if self.size > self.n_variables:
            matrix = SparseMatrix(self._internal, self.dtype, self.device, self.native)
            self._affine = matrix, self._tensor(structure.internal_offset)

    def _tensor(self, values: np.typing.NDArray[np.float64]) -> Tensor:
        return torch.tensor(values, dtype=self.dtype, device=self.device)

    def extend(self, x: Tensor) -> Tensor:
        """z at a point. Points are never changed in place, so the last one is remembered."""
        if not self._sums:
            return self._with_sums(x)
        if self._extended is None or self._extended[0] is not x:
            self._extended, self._slopes = (x, self._pull_back(x)[0]), None
            self._linearised_at = self._with_sums(x)
        return self._extended[1]

    def _with_sums(self, x: Tensor) -> Tensor:
        """z, but with factors of 1 for the terms of the nonlinear sums."""
        if self._summed is None or self._summed[0] is not x:
            rows = [] if self._affine is None else [self._affine[0].multiply(x) + self._affine[1]]
            z = torch.cat([x, *rows, self._zero])
            for summation in self._sums:
                summation.add_values(z)
            self._summed = x, z
        return self._summed[1]

    def _pull_back(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """z, and the groups' gradient in it."""
        if self._pulled is not None and self._pulled[0] is x:
            return self._pulled[1:]
        z, gradient = self._with_sums(x), x.new_zeros(self.size + 1)
        for elements in self._outer:
            elements.add_gradient(z, gradient)
        if self._sums:
            z = z.clone()
            for summation in reversed(self._sums):
                if not summation.is_largest:
                    summation.pull_back(z, gradient)
            self._pulled = x, z, gradient
        return z, gradient

    @property
    def internal(self) -> sp.csr_array:
        return self._linearised()[0] if self._sums else self._internal

    def _linearised(self) -> tuple[sp.csr_array, SparseMatrix]:
        if not self._sums:
            assert self._affine is not None
            return self._internal, self._affine[0]
        if self._slopes is None:
            jacobian = self._jacobian
            matrix = jacobian.at(self._linearised_at) if self._extended else jacobian.pattern
            self._slopes = matrix, SparseMatrix(matrix, self.dtype, self.device, self.native)
        return self._slopes

    def extend_direction(self, v: Tensor) -> Tensor:
        internal = [self._linearised()[1].multiply(v)] if self.has_long_sums else []
        return torch.cat([v, *internal, self._zero])

    def restrict(self, extended: Tensor) -> Tensor:
        """The transpose of `extend_direction`."""
        return self._restricted(extended, self._linearised()[1] if self.has_long_sums else None)

    def _restricted(self, extended: Tensor, matrix: SparseMatrix | None) -> Tensor:
        head, sums = extended[: self.n_variables], extended[self.n_variables : self.size]
        return head if matrix is None else head + matrix.multiply_transposed(sums)

    def autograd_is_sound(self) -> Tensor | bool:
        """By variable. Near repeated values, its slopes of a decomposition are arbitrary."""
        doubted = [e.index for e in self.groups if e.is_symbolic and e.group.has_calls]
        if not doubted:
            return True
        marks = self._zero.new_zeros(self.size + 1)
        for index in doubted:
            marks[index] = torch.nan
        return self.restrict(marks).isfinite()

    def value(self, x: Tensor) -> tuple[float, float]:
        """The loss, and the sum of its varying terms' absolute values, which sets its round-off."""
        if self.structure is None and self.whole is not None:
            value = float(self.whole.at(x).loss.detach())
            return value, abs(value)
        sums = x.new_zeros(2, dtype=widest_float(x.device))
        for elements in self._outer:
            sums += elements.value(self._with_sums(x))
        terms = [] if self.linear is None else [self.linear * x]
        if self.whole is not None:
            terms.append(self.whole.at(x).loss.detach().to(x.device))
        for term in terms:
            sums += torch.stack([part.sum(dtype=sums.dtype) for part in (term, term.abs())])
        value, magnitude = sums.tolist()
        return value + self.offset, magnitude

    def gradient(self, x: Tensor) -> Tensor:
        if self.structure is None and self.whole is not None:
            return self.whole.at(x).gradient().clone()
        gradient = self._restricted(self._pull_back(x)[1], self._affine and self._affine[0])
        if self.linear is not None:
            gradient += self.linear
        if self.whole is not None:
            gradient += self.whole.at(x).gradient()
        return gradient

    def explain_non_finite(self, x: Tensor, name: Namer = by_position) -> str | None:
        """Which op makes the value or the gradient NaN or infinite, and where. None if none does.

        `name` puts some flat positions of variables into words.
        """
        parts = [] if self.structure is None else self._explanations(x, self.structure, name)
        return next(filter(None, parts), None) or self._explain_whole(x)

    def _explanations(self, x: Tensor, structure: Structure, name: Namer) -> Iterator[str | None]:
        """In the order in which a fault spreads: up through the sums, and back down."""
        inner = [elements for summation in self._sums for elements in summation.groups]
        if not (math.isfinite(structure.offset) and np.isfinite(structure.linear).all()):
            yield "a constant that the loss adds, or multiplies a variable by, is not finite"
        for elements in (*inner, *self._outer):
            yield explain_value(elements, self._with_sums(x), structure, name)
        for elements in (*self._outer, *reversed(inner)):
            yield explain_gradient(elements, self._pull_back(x)[0], structure, name)

    def _explain_whole(self, x: Tensor) -> str | None:
        if self.whole is None:
            return None
        replayed = None if self.structure is None else self.structure.record
        return explain_run(partial(self.whole.evaluate, x), replayed)
