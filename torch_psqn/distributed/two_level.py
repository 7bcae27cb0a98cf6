"""Two-level Schwarz: each rank solves for its own variables, between two coarse corrections.

With Q the coarse solve and M the ranks' blocks of A, the inverse is Q + (I - QA)M⁻¹(I - AQ), the
balanced form of Mandel (1993). It is positive definite if M and the coarse matrix are.
"""

import torch
from torch import Tensor

from ..kernels.sparse import Pattern
from ..linear import BlockJacobi, Multigrid, Preconditioner, factorisation
from .coarse_space import CoarseSpace
from .coarsening import refined_fields
from .halo import Halo
from .ownership import Array
from .rank_matrix import RankMatrix


class TwoLevel:
    """`choice` is the option `preconditioner`; for block Jacobi there is no coarse space."""

    def __init__(
        self,
        halo: Halo,
        pattern: Pattern,
        fields: Array,
        dtype: torch.dtype,
        choice: str,
        native: bool,
        memory_budget: int,
    ) -> None:
        self._halo, self._matrix = halo, RankMatrix(halo, pattern)
        self._like = torch.empty(0, dtype=dtype, device=pattern.device)
        self._native, self._memory_budget = native, memory_budget
        self._coarse: CoarseSpace | None = None
        self._own: Preconditioner | None = None
        if choice != "block-jacobi":
            structure = self._matrix.structure()
            fields = refined_fields(structure, fields, halo.positions)
            self._coarse = CoarseSpace(halo, structure, fields)
            del structure
        if halo.n_own:
            self._own = self._own_solver(choice)
        own = self._own
        costs = (0, 0) if own is None else (own.cost, own.solve_cost)
        self.cost, self.solve_cost = halo.team.max("costs", *costs)
        self.name = "block-jacobi" if self._coarse is None else "two-level"
        self.is_exact = False

    def _own_solver(self, choice: str) -> Preconditioner:
        pattern, dtype = self._matrix.block_pattern.to(self._like.device), self._like.dtype
        if choice == "multigrid":
            return Multigrid(pattern, dtype, self._native)
        if choice != "block-jacobi":
            exact = factorisation(pattern, dtype, self._native, self._memory_budget)
            return exact or Multigrid(pattern, dtype, self._native)
        return BlockJacobi(pattern, dtype, self._native)

    def factor(self, values: Tensor, shift: Tensor, held: Tensor | None) -> bool:
        """Take the values of this rank's model, and own vectors. False proves A indefinite."""
        halo, coarse = self._halo, self._coarse
        if held is not None:
            held = halo.borrow(held.to(torch.uint8)).bool()
        share = self._matrix.share(values, shift, held)
        self.is_exact = False
        if coarse is not None:
            if not coarse.factor(share, self._native, self._memory_budget):
                return False
            if coarse.is_whole and coarse.solver is not None:
                self.is_exact = True
                self.name = halo.team.gather("name", coarse.solver.name)[0]
                return True
        block = self._matrix.block(share).to(self._like)
        del share
        return not halo.team.any("factor", not (self._own is None or self._own.factor(block)))

    def solve(self, r: Tensor) -> Tensor:
        coarse = self._coarse
        if coarse is None or coarse.solver is None:
            return self._solve_own(r)
        r = r.cpu().double()
        with self._halo.team.in_step("two levels"):
            first = coarse.solve(r)
            if self.is_exact:
                return coarse.prolong(first).to(self._like)
            z = self._solve_own((r - coarse.image(first)).to(self._like)).cpu().double()
            second = coarse.solve(None, self._halo.borrow(z))
        return z.add_(coarse.prolong(first + second)).to(self._like)

    def _solve_own(self, r: Tensor) -> Tensor:
        return r.clone() if self._own is None else self._own.solve(r)
