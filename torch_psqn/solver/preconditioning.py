"""Which preconditioner to use, and when to renew it. Decided by counted work, not by the clock."""

import logging
import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..linear import BlockJacobi, Multigrid, Preconditioner, estimated_factor_cost, factorisation
from .protocols import DENSEST_MATRIX, Curvature
from .system import System
from .truncated_cg import Progress, Solution, truncated_cg

_log = logging.getLogger("torch_psqn")
# Costs are in iterations of plain CG. A factorisation this small or this cheap is always made.
_SMALL_SIZE, _SMALL_COST = 300, 70
# A factor that costs fewer of its own iterations is never reused.
_LEAST_PATIENCE = 3
# Per entry of a matrix with internal variables: values and indices of a product and its copies.
_BYTES_TO_FORM = 48
# Multiples of the diagonal that may make a matrix without its long sums positive definite.
_LIFTS = (0.0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)


@dataclass
class _Ledger:
    """Work since the last factorisation, or since the start."""

    estimate: float | None = None  # Of a factorisation that has not been analysed.
    is_bought: bool = False
    is_due: bool = False
    spent: float = 0.0
    solves: int = 0
    lift: int = 0  # The place in `_LIFTS` of the last that served.


class Preconditioning:
    """Starts with Jacobi, and buys a factorisation when the iterations grow too many."""

    def __init__(self, model: Curvature, name: str, native: bool, memory_budget: int) -> None:
        self._model, self._choice = model, name
        self._native, self._memory_budget = native, memory_budget
        self._ledger = _Ledger()
        self._strong: Preconditioner | None = None
        self._factored: Tensor | None = None
        self._is_factorisation = False
        self._source: System | None = None  # What `_factored` came from.

    @property
    def name(self) -> str:
        if self._strong is not None:
            return self._strong.name
        if self._choice == "none":
            return "none"
        return "inverse" if self._choice == "auto" and self._model.is_invertible else "jacobi"

    def solve(self, system: System, gradient: Tensor, radius: float, tolerance: float) -> Solution:
        run = partial(truncated_cg, system.product, gradient, radius=radius, tolerance=tolerance)
        if self.name == "none":
            return run()
        if self.name == "inverse":
            return run(precondition=partial(self._invert, system), expect_exact=True)
        wasted = 0
        if self._strong is None and (allowance := self._jacobi_allowance(gradient)) > 0:
            solution = run(
                precondition=system.diagonal().reciprocal().mul,
                has_patience=partial(_is_within, allowance),
            )
            if solution.ending != "abandoned":
                self._ledger.spent += max(solution.iterations - allowance / 2, 0)
                return solution
            wasted = solution.iterations
        solution = self._solve_strongly(run, system, self._strong or self._buy(gradient))
        return solution._replace(iterations=wasted + solution.iterations)

    def solve_again(self, system: System, gradient: Tensor) -> Tensor:
        run = partial(truncated_cg, system.product, gradient, tolerance=0.1)
        if self._factored is None:
            jacobi = system.diagonal().reciprocal().mul
            return run(precondition=jacobi, has_patience=lambda it: it.iterations < 100).step
        apply = partial(self._apply, system)
        return run(
            precondition=apply,
            expect_exact=True,
            runs_ahead=self._runs_ahead,
            has_patience=lambda it: it.iterations < 6,
        ).step

    @property
    def _runs_ahead(self) -> bool:
        """A factor needs few iterations, and to waste one costs more than to wait for a device."""
        return isinstance(self._strong, BlockJacobi | Multigrid)

    def is_definite(self, system: System) -> bool | None:
        """Factorises, unless that is done or a solve would not. The factor serves later solves."""
        if self.name in ("none", "inverse") or not self._model.has_exact_matrix:
            return None
        like = system.scaling.x
        if self._strong is None and self._jacobi_allowance(like) <= 0:
            self._buy(like)
        if not self._is_factorisation:
            return None
        return self.is_exact_for(system) or self._renew(system)

    def is_exact_for(self, system: System) -> bool:
        if self._factored is None or self._source is None:
            return False
        is_same = all(ours is theirs for ours, theirs in zip(self._source, system, strict=True))
        return is_same and self._is_factorisation and self._model.has_exact_matrix

    def _solve_strongly(
        self, run: partial[Solution], system: System, strong: Preconditioner
    ) -> Solution:
        run = partial(run, precondition=partial(self._apply, system), runs_ahead=self._runs_ahead)
        if self.is_exact_for(system):
            return run(expect_exact=True)
        per_iteration, wasted = 1 + strong.solve_cost, 0
        patience = strong.cost / per_iteration
        if self._factored is not None and not self._ledger.is_due and patience >= _LEAST_PATIENCE:
            # CG needs about the root of the condition number in iterations.
            solution = run(has_patience=lambda it: max(it.iterations, it.misfit**0.5) < patience)
            if solution.ending != "abandoned":
                self._account(solution.iterations * per_iteration)
                return solution
            wasted = solution.iterations
        if not self._renew(system):
            return Solution(0 * system.scaling.x, 0.0, wasted, "indefinite")
        solution = run(expect_exact=True)
        self._account(solution.iterations * per_iteration)
        return solution._replace(iterations=wasted + solution.iterations)

    def _apply(self, system: System, r: Tensor) -> Tensor:
        assert self._strong is not None
        return system.on_free(self._strong.solve(r))

    def _invert(self, system: System, r: Tensor) -> Tensor:
        solved = self._model.inverse(r)
        return r / system.diagonal() if solved is None else system.on_free(solved)

    def _jacobi_allowance(self, like: Tensor) -> float:
        """The iterations that Jacobi may take in this solve, before something better is bought."""
        work, ledger = self._model.matrix_work, self._ledger
        if self._choice == "jacobi" or work is None:
            return math.inf
        is_dense = work > DENSEST_MATRIX * len(like)
        if is_dense and _BYTES_TO_FORM * min(work, len(like) ** 2) > self._memory_budget:
            return math.inf
        if self._choice != "auto" or len(like) <= _SMALL_SIZE:
            return 0
        if is_dense:
            return math.inf
        if ledger.estimate is None:
            ledger.estimate = estimated_factor_cost(self._model.pattern())
        if ledger.estimate <= _SMALL_COST:
            return 0
        # A factor serves about five solves, and its own iterations are not free.
        return min(0.8 * ledger.estimate, 60 + ledger.estimate / 5) - ledger.spent / 4

    def _buy(self, like: Tensor) -> Preconditioner:
        pattern, dtype = self._model.pattern(), like.dtype
        strong: Preconditioner | None = None
        if self._choice == "multigrid":
            strong = Multigrid(pattern, dtype)
        elif self._choice != "block-jacobi":
            strong = factorisation(pattern, dtype, self._native, self._memory_budget)
            self._is_factorisation = strong is not None
            if strong is None:
                _log.info("a factorisation would not fit in memory_budget: using block Jacobi")
        self._strong = strong or BlockJacobi(pattern, dtype, self._native)
        self._ledger.is_bought = True
        return self._strong

    def _renew(self, system: System) -> bool:
        """Without its long sums a matrix proves nothing of B, so lift it and let CG judge."""
        values, ledger, self._source = system.matrix(), self._ledger, system
        if not self._model.omits_sums:
            return self._factor(values)
        places, diagonal = self._model.pattern().diagonal, system.diagonal()
        for lift in range(max(ledger.lift - 1, 0), len(_LIFTS)):
            if self._factor(values.index_add(0, places, diagonal, alpha=_LIFTS[lift])):
                ledger.lift = lift
                return True
        return False

    def _factor(self, values: Tensor) -> bool:
        assert self._strong is not None
        self._factored = None
        if self._strong.factor(values):
            self._factored = values
        self._ledger.spent, self._ledger.solves = self._strong.cost, 0
        return self._factored is not None

    def _account(self, cost: float) -> None:
        """An ageing factor is best renewed once a solve costs more than the average so far."""
        ledger = self._ledger
        ledger.spent += cost
        ledger.solves += 1
        ledger.is_due = cost > ledger.spent / ledger.solves

    def state_dict(self) -> dict[str, Any]:
        return {"ledger": asdict(self._ledger), "factored": self._factored}

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        if state["ledger"]["is_bought"]:
            self._buy(like)
        if state["factored"] is not None:
            self._factor(state["factored"].to(like.device))
        self._ledger = _Ledger(**state["ledger"])


def _is_within(allowance: float, progress: Progress) -> bool:
    """A solve that is plainly too slow need not use up its allowance."""
    is_hopeless = progress.iterations > allowance / 4 and progress.expected > 2 * allowance
    return progress.iterations < allowance and not is_hopeless
