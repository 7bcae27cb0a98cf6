"""The sum of the ranks' models, as one model."""

from functools import cached_property

from torch import Tensor

from ..kernels.sparse import Pattern
from ..operators.model import Model
from ..solver.protocols import DENSEST_MATRIX
from .blocks import Blocks
from .team import Team, Topic


class SharedModel:
    """Its `matrix` holds the diagonal blocks alone, so a factorisation of it is block Jacobi."""

    is_invertible = omits_sums = has_exact_matrix = False

    def __init__(self, own: Model, team: Team, blocks: Blocks) -> None:
        self._own, self._team, self.blocks = own, team, blocks
        has_matrix = own.matrix_work is not None
        flags = team.count(own.is_learnt, own.can_switch, own.starts_exact, has_matrix)
        self.is_learnt, self.can_switch, self.starts_exact, has_matrix = map(bool, flags)
        has_blocks = has_matrix and blocks.pattern.nnz > blocks.pattern.size
        self.matrix_work: float | None = 0 if has_blocks else None
        self.prefers_exact = self.starts_exact
        own.prefer_exact(self.prefers_exact)
        self.forget()

    def forget(self) -> None:
        """Drop the sums, as the ranks' models have moved."""
        self._diagonal: Tensor | None = None
        self._matrix: Tensor | None = None

    def product(self, v: Tensor) -> Tensor:
        return self._team.sum(Topic.PRODUCT, self._own.product(v))[0]

    def diagonal(self) -> Tensor:
        if self._diagonal is None:
            self._diagonal = self._team.sum(Topic.MATRIX, self._own.diagonal())[0]
        return self._diagonal

    def pattern(self) -> Pattern:
        return self.blocks.pattern

    def matrix(self) -> Tensor:
        if self._matrix is None:
            self._matrix = self._own_blocks()
            for part in self._matrix.split(self._team.capacity):
                part.copy_(self._team.sum(Topic.MATRIX, part)[0])
        return self._matrix

    def inverse(self, r: Tensor) -> Tensor | None:
        return None

    def prefer_exact(self, exact: bool) -> None:
        self._own.prefer_exact(exact)
        if exact != self.prefers_exact:
            self.prefers_exact = exact
            self.forget()

    def _own_blocks(self) -> Tensor:
        own, pattern = self._own, self.blocks.pattern
        limit, work = DENSEST_MATRIX * pattern.size, own.matrix_work
        if work is None or own.omits_sums or (work > limit and not self.blocks.is_whole):
            values, places = own.diagonal(), pattern.diagonal
        else:
            inside, places = self._places
            values = own.matrix()[inside]
        return values.new_zeros(pattern.nnz).index_copy_(0, places, values)

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor]:
        return self.blocks.places(self._own.pattern())
