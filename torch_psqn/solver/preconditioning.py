"""Which preconditioner to use, and when to renew it. Decided by counted work, not by the clock."""

import importlib.util
import logging
from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from ..linear import (
    BlockJacobi,
    Multigrid,
    Preconditioner,
    estimated_factor_cost,
    factorisation,
)
from .objective import Curvature
from .system import System
from .truncated_cg import Operator, Solution, truncated_cg

_log = logging.getLogger("torch_psqn")
import os

P = lambda k, d: float(os.environ.get(k, d))
# Up to this size a factorisation costs next to nothing.
_ALWAYS_FACTORED = 300
# Estimating the cost of a factor takes about as long as this many iterations.
_TRIAL_ITERATIONS = 20
# A factor serves several solves, so it pays once one solve takes this share of its cost,
_SHARE_OF_ONE_SOLVE = P("ONE", 0.5)
# or once all of them have taken this multiple.
_SHARE_OF_ALL_SOLVES = P("ALL", 3)
# Multiplications per variable above which a matrix with internal variables is not formed.
_DENSEST_MATRIX = 2000


@dataclass
class _Ledger:
    """Work in iterations of plain CG, since the last factorisation or the start."""

    is_bought: bool = False
    is_due: bool = False
    spent: float = 0.0
    solves: int = 0


class Preconditioning:
    """Starts with Jacobi, and buys a factorisation when the iterations have cost as much."""

    def __init__(self, model: Curvature, name: str, native: bool, memory_budget: int) -> None:
        self._model, self._choice = model, name
        self._native, self._memory_budget = native, memory_budget
        self._ledger = _Ledger()
        self._strong: Preconditioner | None = None
        self._factored: Tensor | None = None
        self._estimate: float | None = None
        self.n_factorisations = 0

    @property
    def name(self) -> str:
        if self._strong is not None:
            return self._strong.name
        if self._choice == "none":
            return "none"
        return "inverse" if self._uses_inverse else "jacobi"

    @property
    def _uses_inverse(self) -> bool:
        return self._choice == "auto" and self._model.is_invertible

    def solve(self, system: System, gradient: Tensor, radius: float, tolerance: float) -> Solution:
        """Minimise the damped model. It ends "indefinite" with no step if a factor fails."""
        ledger, longest = self._ledger, 2 * len(gradient) + 20

        def run(precondition: Operator | None, limit: float, exact: bool = False) -> Solution:
            return truncated_cg(
                system.product,
                gradient,
                radius=radius,
                tolerance=tolerance,
                limit=max(1, int(min(limit, longest))),
                precondition=precondition,
                expect_exact=exact,
            )

        if self._choice == "none":
            return run(None, longest)
        if self._uses_inverse:
            return run(lambda r: self._inverse(system, r), longest, exact=True)
        wasted = 0
        if self._strong is None:
            inverse_diagonal = system.diagonal().reciprocal()
            while (allowance := self._allowance(gradient)) > 0:
                solution = run(inverse_diagonal.mul, allowance)
                ledger.spent += solution.iterations
                if solution.ending != "limit" or allowance >= longest:
                    return solution._replace(iterations=wasted + solution.iterations)
                wasted += solution.iterations
                if self._estimate is not None:
                    break
                self._estimate = self._estimated_cost()
            self._buy(gradient)
            if self._strong is None:
                return run(inverse_diagonal.mul, longest)

        strong = self._strong
        per_iteration = 1 + strong.solve_cost

        def precondition(r: Tensor) -> Tensor:
            return system.on_free(strong.solve(r))

        patience = P("PAT", 1) * strong.cost / per_iteration
        if self._factored is not None and not ledger.is_due and patience >= P("MINPAT", 3):
            solution = run(precondition, patience)
            if solution.ending != "limit":
                self._account(solution.iterations * per_iteration)
                return solution
            wasted += solution.iterations
        if not self._factor(system.matrix()):
            return Solution(gradient.new_zeros(len(gradient)), 0.0, wasted, "indefinite")
        solution = run(precondition, longest, exact=True)
        self._account(solution.iterations * per_iteration)
        return solution._replace(iterations=wasted + solution.iterations)

    def _inverse(self, system: System, r: Tensor) -> Tensor:
        solved = self._model.inverse(r)
        return r / system.scales if solved is None else system.on_free(solved)

    def _allowance(self, like: Tensor) -> float:
        """The iterations that Jacobi may take in one solve, before something better is bought."""
        work = self._model.matrix_work
        if self._choice == "jacobi" or work is None or self._ledger.is_bought:
            return float("inf")
        if self._choice != "auto":
            return 0
        if len(like) <= _ALWAYS_FACTORED:
            return 0
        if like.device.type != "cpu" or work > _DENSEST_MATRIX * len(like):
            return float("inf")
        if self._estimate is None:
            return _TRIAL_ITERATIONS
        left = _SHARE_OF_ALL_SOLVES * self._estimate - self._ledger.spent
        allowance = min(_SHARE_OF_ONE_SOLVE * self._estimate, left)
        return allowance if allowance > _TRIAL_ITERATIONS else 0

    def _estimated_cost(self) -> float:
        return estimated_factor_cost(self._model.pattern())

    def _buy(self, like: Tensor) -> None:
        pattern, dtype, choice = self._model.pattern(), like.dtype, self._choice
        if choice == "block-jacobi":
            self._strong = BlockJacobi(pattern, dtype, self._native)
        elif choice == "multigrid":
            self._strong = Multigrid(pattern, dtype)
        else:
            self._strong = factorisation(pattern, dtype, self._native, self._memory_budget)
            if self._strong is None:
                _log.info("a factorisation would not fit in memory_budget")
                has_multigrid = importlib.util.find_spec("pyamg") is not None
                self._strong = (
                    Multigrid(pattern, dtype)
                    if has_multigrid
                    else BlockJacobi(pattern, dtype, self._native)
                )
        self._ledger.is_bought = True

    def _factor(self, values: Tensor) -> bool:
        assert self._strong is not None
        self._factored = None
        self.n_factorisations += 1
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
        return {**asdict(self._ledger), "estimate": self._estimate, "factored": self._factored}

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        state = dict(state)
        self._estimate, factored = state.pop("estimate"), state.pop("factored")
        if state["is_bought"]:
            self._buy(like)
        if factored is not None:
            self._factor(factored.to(like.device))
        self._ledger = _Ledger(**state)
