"""The model of the total loss, as the solver sees it on vectors that are spread over the ranks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..closure.variables import Variables
from ..kernels.sparse import Pattern
from ..linear import Cells
from ..operators.model import Model
from ..solver.protocols import DENSEST_MATRIX
from .halo import Halo
from .numbering import fields_of
from .ownership import Array
from .spread import own_of, spread


class _AcrossRanks:
    """No rank has the whole matrix."""

    matrix_work: float | None = None
    has_exact_matrix = False

    def pattern(self) -> Pattern:
        raise NotImplementedError(self.__doc__)

    def matrix(self) -> Tensor:
        raise NotImplementedError(self.__doc__)

    def count_product(self) -> None:
        raise NotImplementedError(self.__doc__)

    def cells(self) -> Sequence[Cells]:
        return ()


class SharedModel(_AcrossRanks):
    """The sum of the ranks' models. A product exchanges only the variables that they share."""

    is_invertible = False

    def __init__(self, own: Model, halo: Halo, variables: Variables, is_constant: bool) -> None:
        self._own, self.halo, self._variables = own, halo, variables
        self._zero = torch.zeros((), dtype=own.loss.dtype, device=own.loss.device)
        work, self._is_constant = own.matrix_work, is_constant
        self._uses_matrix = work is not None and work <= DENSEST_MATRIX * len(halo.positions)
        # A rank with no matrix gives its diagonal.
        is_partial = own.omits_sums or own.loss.whole is not None or not self._uses_matrix
        flags = own.is_learnt, own.can_switch, own.starts_exact, self._uses_matrix
        gaps = is_partial and own.loss.structure is not None, not (own.can_be_exact or is_constant)
        agreed = list(map(bool, halo.team.sum("model", *flags, *gaps)))
        self.is_learnt, self.can_switch, self.starts_exact, self.has_matrix = agreed[:4]
        self.omits_sums, self._needs_twin = agreed[4:]
        self.prefers_exact, self.has_sought_twin = self.starts_exact, False
        self._twin: SharedModel | None = None
        own.prefer_exact(self.prefers_exact)
        self.forget()

    def forget(self) -> None:
        """Drop the sums, as the ranks' models have moved."""
        self._diagonal: Tensor | None = None
        if self._twin is not None:
            self._twin.forget()

    def exact_twin(self) -> "SharedModel | None":
        """A model that can be exact, if every rank has one. Only the first call sends messages."""
        if self._needs_twin and not self.has_sought_twin:
            own, self.has_sought_twin = self._own, True
            twin = own if self._is_constant else None if own.loss.whole else own.exact_twin
            if not self.halo.team.any("twin", twin is None) and twin is not None:
                self._twin = SharedModel(twin, self.halo, self._variables, self._is_constant)
        return self._twin if self._needs_twin else self

    def exact_product(self, v: Tensor) -> Tensor | None:
        local = self._local(v)
        image = torch.zeros_like(local) if self._is_constant else self._own.exact_product(local)
        if self.halo.team.any("exact product", image is None) or image is None:
            return None
        return total_of(image, self.halo)

    def product(self, v: Tensor) -> Tensor:
        return total_of(self._own.product(self._local(v)), self.halo)

    def _local(self, v: Tensor) -> Tensor:
        zeros = self._zero.expand(self._own.loss.n_variables)
        return self.halo.local(self.halo.borrow(own_of(v)), zeros)

    def diagonal(self) -> Tensor:
        if self._diagonal is None:
            self._diagonal = total_of(self._own.diagonal(), self.halo)
        return self._diagonal

    def inverse(self, r: Tensor) -> Tensor | None:
        return None

    def prefer_exact(self, exact: bool) -> None:
        self._own.prefer_exact(exact)
        if exact != self.prefers_exact:
            self.prefers_exact = exact
            self.forget()

    def own_pattern(self) -> Pattern:
        if self._uses_matrix:
            return self._own.pattern()
        loss = self._own.loss
        places = torch.arange(loss.n_variables + 1, dtype=torch.int32, device=loss.device)
        return Pattern.from_rows(places, places[:-1])

    def own_matrix(self, shift: Tensor, held: Tensor | None) -> Tensor:
        """Values on `own_pattern`, whose sum over the ranks is B + diag(shift).

        A variable that is `held` keeps its shift alone.
        """
        halo, pattern = self.halo, self.own_pattern()
        values = self._own.matrix().clone() if self._uses_matrix else self._own.diagonal().clone()
        if held is not None:
            padded = halo.borrow(own_of(held).to(torch.uint8)).bool()
            local = halo.local(padded, padded.new_zeros(pattern.size))
            values.masked_fill_(local[pattern.rows()] | local[pattern.indices], 0)
        return values.index_add_(0, halo.own(pattern.diagonal), own_of(shift))

    def cells(self) -> Sequence[Cells]:
        return self._own.cells()

    def fields(self) -> Array:
        return fields_of(self._variables, self.halo.positions)


class CopiedModel(_AcrossRanks):
    """A model of the total as one element, of which each rank learns a copy."""

    omits_sums = can_switch = starts_exact = False

    def __init__(self, copy: Model, halo: Halo) -> None:
        self.copy, self.halo = copy, halo
        self.is_learnt, self.is_invertible = copy.is_learnt, copy.is_invertible

    def product(self, v: Tensor) -> Tensor:
        return self._own_rows(self.copy.product(self.halo.whole(own_of(v))))

    def diagonal(self) -> Tensor:
        return self._own_rows(self.copy.diagonal())

    def inverse(self, r: Tensor) -> Tensor | None:
        solved = self.copy.inverse(self.halo.whole(own_of(r)))
        if self.halo.team.any("inverse", solved is None) or solved is None:
            return None
        return self._own_rows(solved)

    def prefer_exact(self, exact: bool) -> None:
        pass

    def _own_rows(self, whole: Tensor) -> Tensor:
        return spread(self.halo.own_of_whole(whole), self.halo)


def total_of(local: Tensor, halo: Halo) -> Tensor:
    """The sum of the ranks' local vectors."""
    return spread(halo.add_up(halo.padded(local)), halo)
