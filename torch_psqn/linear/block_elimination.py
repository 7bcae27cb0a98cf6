"""An exact solve that eliminates independent blocks, such as the points of a scene, first."""

from torch import Tensor

from ..kernels.elimination import Elimination
from ..kernels.sparse import Pattern
from .preconditioner import Preconditioner, in_iterations


class BlockElimination:
    """`rest` factors the Schur complement, whose pattern is `schur`."""

    def __init__(
        self, pattern: Pattern, elimination: Elimination, schur: Pattern, rest: Preconditioner
    ) -> None:
        self._elimination, self._rest = elimination, rest
        self.name = "block-elimination"
        work = 10_000 + 4 * (pattern.nnz + schur.nnz) + elimination.multiply_adds / 6
        solve_work = 15_000 + 1.5 * elimination.factor_size + 5 * pattern.size
        rest_iteration = 1 / in_iterations(1, schur)
        self.cost = in_iterations(work + rest.cost * rest_iteration, pattern)
        self.solve_cost = in_iterations(solve_work + rest.solve_cost * rest_iteration, pattern)

    def factor(self, values: Tensor) -> bool:
        schur = self._elimination.eliminate(values)
        return schur is not None and self._rest.factor(schur)

    def solve(self, r: Tensor) -> Tensor:
        partial, reduced = self._elimination.reduce(r)
        return self._elimination.substitute(partial, self._rest.solve(reduced))
