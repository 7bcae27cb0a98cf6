"""Two-level Schwarz: each rank solves for its own variables, between two coarse corrections.

With Q the coarse solve and M the ranks' blocks of A, the inverse is Q + (I - QA)M⁻¹(I - AQ), the
balanced form of Mandel (1993). It is positive definite if M and the coarse matrix are.
"""

import torch
from torch import Tensor

from ...linear import BlockJacobi, Multigrid, Preconditioner, factorisation
from ..shared_model import SharedModel
from ..spread import own_of, spread
from .coarse_space import CoarseSpace
from .coarsening import refined_fields
from .rank_matrix import RankMatrix

# Measured on meshes: building the coarse space, and applying it, in iterations with Jacobi.
_COARSE_COST, _COARSE_SOLVE_COST = 100, 4
# An old factor gets at most this many iterations, however costly a new one: each takes messages.
_MOST_PATIENCE = 25


class TwoLevel:
    """With `by_nodes` it is block Jacobi: a block for each node, and no coarse space."""

    def __init__(
        self, model: SharedModel, dtype: torch.dtype, native: bool, budget: int, *, by_nodes: bool
    ) -> None:
        halo, pattern = model.halo, model.own_pattern()
        self._halo, self._matrix = halo, RankMatrix(halo, pattern)
        self._like = torch.empty(0, dtype=dtype, device=pattern.device)
        self._native, self._memory_budget = native, budget
        self._coarse = None if by_nodes else self._coarse_space(model)
        own = self._own = self._own_solver() if halo.n_own else None
        costs = (0, 0) if own is None else (own.cost, own.solve_cost)
        self.cost, self.solve_cost = halo.team.max("costs", *costs)
        self.name, self._is_whole = "block-jacobi" if by_nodes else "two-level", False
        if self._coarse is not None:
            self.solve_cost += _COARSE_SOLVE_COST
            cost = min(self.cost + _COARSE_COST, _MOST_PATIENCE * (1 + self.solve_cost))
            self.cost = 0 if self._coarse.is_whole else cost

    def _coarse_space(self, model: SharedModel) -> CoarseSpace:
        structure = self._matrix.structure()
        fields = refined_fields(structure, model.fields(), self._halo.positions)
        return CoarseSpace(self._halo, structure, fields)

    def _own_solver(self) -> Preconditioner:
        arguments = self._matrix.block_pattern.to(self._like.device), self._like.dtype, self._native
        if self._coarse is None:
            return BlockJacobi(*arguments)
        return factorisation(*arguments, self._memory_budget) or Multigrid(*arguments)

    def factor(self, values: Tensor) -> bool:
        """Take the values on this rank's pattern. False proves the ranks' sum indefinite."""
        team, coarse, share = self._halo.team, self._coarse, self._matrix.share(values)
        if coarse is not None:
            if not coarse.factor(share, self._native, self._memory_budget):
                return False
            self._is_whole = coarse.is_whole and coarse.total is not None and coarse.total.is_exact
            if self._is_whole and coarse.total is not None:
                self.name = coarse.total.solver.name
                return True
        block = self._matrix.block(share).to(self._like)
        del share
        return not team.any("factor", not (self._own is None or self._own.factor(block)))

    def solve(self, r: Tensor) -> Tensor:
        if self._coarse is None or self._coarse.total is None:
            return spread(self._solve_own(own_of(r)), self._halo)
        with self._halo.team.in_step("two levels"):
            z = self._solve_balanced(self._coarse, own_of(r).cpu().double())
        return spread(z.to(self._like), self._halo)

    def _solve_balanced(self, coarse: CoarseSpace, r: Tensor) -> Tensor:
        first = coarse.solve(r)
        if self._is_whole:
            return coarse.prolong(first)
        z = self._solve_own((r - coarse.image(first)).to(self._like)).cpu().double()
        return z.add_(coarse.prolong(first + coarse.solve(None, self._halo.borrow(z))))

    def _solve_own(self, r: Tensor) -> Tensor:
        return r.clone() if self._own is None else self._own.solve(r)
