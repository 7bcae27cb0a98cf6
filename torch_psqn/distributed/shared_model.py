"""The model of the total loss, as the solver sees it on vectors that are spread over the ranks."""

from collections.abc import Callable, Sequence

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

    def cells(self) -> Sequence[Cells]:
        return ()


class SharedModel(_AcrossRanks):
    """The sum of the ranks' models. A product exchanges only the variables that they share."""

    is_invertible = False

    def __init__(self, own: Model, halo: Halo, variables: Variables) -> None:
        self._own, self.halo, self._variables = own, halo, variables
        self._zero = torch.zeros((), dtype=own.loss.dtype, device=own.loss.device)
        work = own.matrix_work
        self._uses_matrix = work is not None and work <= DENSEST_MATRIX * len(halo.positions)
        # A rank with no matrix gives its diagonal.
        is_partial = own.omits_sums or own.loss.whole is not None or not self._uses_matrix
        flags = own.is_learnt, own.can_switch, own.starts_exact, self._uses_matrix
        agreed = map(
            bool, halo.team.sum("model", *flags, is_partial and own.loss.structure is not None)
        )
        self.is_learnt, self.can_switch, self.starts_exact, self.has_matrix, self.omits_sums = (
            agreed
        )
        self.prefers_exact = self.starts_exact
        own.prefer_exact(self.prefers_exact)
        self.forget()

    def forget(self) -> None:
        """Drop the sums, as the ranks' models have moved."""
        self._diagonal: Tensor | None = None

    def product(self, v: Tensor) -> Tensor:
        return self._summed(self._own.product, v)

    def _summed(self, multiply: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        zeros = self._zero.expand(self._own.loss.n_variables)
        return total_of(multiply(self.halo.local(self.halo.borrow(own_of(v)), zeros)), self.halo)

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
