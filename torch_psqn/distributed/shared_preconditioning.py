"""The linear solver across ranks: when to leave Jacobi, and when to renew the factors."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..solver.system import System
from ..solver.truncated_cg import Progress, Solution, truncated_cg
from .shared_model import SharedModel
from .spread import own_of, spread
from .two_level import TwoLevel

# Up to this many variables Jacobi is not tried, as in one process.
_SMALL_SIZE = 300
# Building the coarse space costs about this many iterations with Jacobi, and applying it this many.
_COARSE_COST, _COARSE_SOLVE_COST = 100, 4
# Jacobi serves while it needs no more exchanges than a typical solve with two levels.
_JACOBI_ITERATIONS = 20
# An old factor gets at most this many iterations more than it took when new: each costs messages.
_MOST_PATIENCE = 15
# Multiples of the diagonal that may make a matrix that is only a part of B positive definite.
_LIFTS = (0.0, 1e-8, 1e-4, 1e-2, 1.0, 1e2)


@dataclass
class _Ledger:
    """Iterations since the last factorisation. They are the same on all ranks."""

    is_bought: bool = False
    is_due: bool = False
    fresh: int = 0  # Of the first solve.
    spent: float = 0.0
    solves: int = 0


class SharedPreconditioning:
    def __init__(self, model: SharedModel, name: str, native: bool, memory_budget: int) -> None:
        self._model, self._choice, self._resources = model, name, (native, memory_budget)
        self._ledger = _Ledger()
        self._strong: TwoLevel | None = None
        self._factored: tuple[Tensor, Tensor, Tensor | None] | None = None

    @property
    def name(self) -> str:
        return "jacobi" if self._strong is None else self._strong.name

    def solve(self, system: System, gradient: Tensor, radius: float, tolerance: float) -> Solution:
        run = partial(
            truncated_cg,
            system.product,
            gradient,
            radius=radius,
            tolerance=tolerance,
            runs_ahead=False,
        )
        ledger, solution = self._ledger, None
        if self._strong is None and self._choice == "auto" and len(gradient) > _SMALL_SIZE:
            jacobi = system.diagonal().reciprocal().mul
            solution = run(precondition=jacobi, has_patience=_suits_jacobi)
        run = partial(run, precondition=partial(self._apply, system))
        if self._factored is not None and not ledger.is_due:
            patience = ledger.fresh + self._renewal_cost
            # CG needs about the root of the condition number in iterations.
            solution = run(has_patience=lambda it: max(it.iterations, it.misfit**0.5) < patience)
            self._account(solution.iterations)
        if solution is not None and solution.ending != "abandoned":
            return solution
        wasted = 0 if solution is None else solution.iterations
        if not self._renew(system, gradient):
            return Solution(torch.zeros_like(gradient), 0.0, wasted, "indefinite")
        solution = run(expect_exact=self._strong is not None and self._strong.is_exact)
        ledger.fresh = solution.iterations
        self._account(solution.iterations)
        return solution._replace(iterations=wasted + solution.iterations)

    def solve_again(self, system: System, gradient: Tensor) -> Tensor:
        run = partial(truncated_cg, system.product, gradient, tolerance=0.1, runs_ahead=False)
        if self._factored is None:
            jacobi = system.diagonal().reciprocal().mul
            return run(precondition=jacobi, has_patience=_suits_jacobi).step
        patience = self._ledger.fresh + 5
        apply = partial(self._apply, system)
        return run(precondition=apply, has_patience=lambda it: it.iterations < patience).step

    def is_definite(self, system: System) -> bool | None:
        return None

    def is_exact_for(self, system: System) -> bool:
        return False

    @property
    def _renewal_cost(self) -> float:
        """In iterations with the two levels."""
        assert self._strong is not None
        if self._strong.is_exact:
            return 0
        cost, solve_cost = self._strong.cost, self._strong.solve_cost
        return min((cost + _COARSE_COST) / (1 + solve_cost + _COARSE_SOLVE_COST), _MOST_PATIENCE)

    def _apply(self, system: System, r: Tensor) -> Tensor:
        assert self._strong is not None
        return system.on_free(spread(self._strong.solve(own_of(r)), self._model.halo))

    def _renew(self, system: System, like: Tensor) -> bool:
        """A matrix that lacks a part of B proves nothing of it, so lift it and let CG judge."""
        values, diagonal = self._model.own_matrix(), system.diagonal()
        shift = torch.zeros_like(like) if system.shift is None else system.shift
        if system.held is not None:
            shift = torch.where(system.held, diagonal, shift)
        lifts = _LIFTS if self._model.omits_sums else _LIFTS[:1]
        return any(self._factor(values, shift + lift * diagonal, system.held) for lift in lifts)

    def _factor(self, values: Tensor, shift: Tensor, held: Tensor | None) -> bool:
        strong, self._factored = self._strong or self._buy(values.dtype), None
        if strong.factor(values, own_of(shift), None if held is None else own_of(held)):
            self._factored = values, shift, held
        self._ledger.spent, self._ledger.solves = self._renewal_cost, 0
        return self._factored is not None

    def _buy(self, dtype: torch.dtype) -> TwoLevel:
        model = self._model
        parts = model.halo, model.own_pattern(), model.fields(), dtype
        self._strong = TwoLevel(*parts, self._choice, *self._resources)
        self._ledger.is_bought = True
        return self._strong

    def _account(self, iterations: int) -> None:
        """An ageing factor is best renewed once a solve costs more than the average so far."""
        ledger = self._ledger
        ledger.spent += iterations
        ledger.solves += 1
        ledger.is_due = not self._renewal_cost or iterations > ledger.spent / ledger.solves

    def state_dict(self) -> dict[str, Any]:
        return {"shared_ledger": asdict(self._ledger), "factored": self._factored}

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        if "shared_ledger" not in state:  # The first release saved blocks of another matrix.
            return
        if state["shared_ledger"]["is_bought"]:
            self._buy(like.dtype)
        if state["factored"] is not None:
            values, shift, held = state["factored"]
            self._factor(values.to(like.device), shift, held)
        self._ledger = _Ledger(**state["shared_ledger"])


def _suits_jacobi(progress: Progress) -> bool:
    is_hopeless = progress.iterations >= 5 and progress.expected > 2 * _JACOBI_ITERATIONS
    return progress.iterations < _JACOBI_ITERATIONS and not is_hopeless
