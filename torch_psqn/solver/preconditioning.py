"""Which preconditioner to use. Decided by counted work, not by the clock.

Costs are in iterations of plain CG. `auto` begins with Jacobi, and goes on to multigrid or a
factorisation once a solve costs more than theirs would.
"""

import logging
import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ..linear import (
    BlockJacobi,
    Multigrid,
    Preconditioner,
    factorisation,
    in_mixed_precision,
    multigrid_bytes,
    multigrid_costs,
    ordering_cost,
)
from .jacobi_cg import jacobi_cg
from .protocols import DENSEST_MATRIX, Curvature
from .renewal import Renewal, idle_state, is_within
from .system import System
from .truncated_cg import Progress, Solution, truncated_cg
from .vectors import norm

_log = logging.getLogger("torch_psqn")
# A factorisation this small is always made. So is one that costs as little as the rest of a step.
_SMALL_SIZE, _STEP_COST = 300, 40
# Per entry of a matrix with internal variables: values and indices of a product and its copies.
_BYTES_TO_FORM = 48
# Measured on meshes: the solves that one set-up serves, and the iterations that each then takes.
_SOLVES_SERVED, _STALE_ITERATIONS, _MULTIGRID_ITERATIONS = 5, 7, 8
# Multigrid's iterations are a guess, and a factor's are not.
_MULTIGRID_MARGIN = 1.5
# The square of the first tolerance of a damped run: twice as many iterations, if CG does not slow.
_STRICT = 1e-4
# Trials of another preconditioner take at most this share of the work.
_TRIAL_SHARE = 0.1


@dataclass
class _Account:
    held: str | None = None  # The preconditioner in use, by the option's name for it.
    estimate: float | None = None  # The cost of a factorisation, once the pattern is ordered.
    credit: float = 0.0  # What recent solves saved, which excuses a slow one.
    spent: float = 0.0  # In all, with the preconditioner in use.
    trials: int = 0


class _Offer(NamedTuple):
    name: str
    setting_up: float
    per_solve: float  # With its share of the set-up.


class Preconditioning:
    def __init__(self, model: Curvature, name: str, native: bool, memory_budget: int) -> None:
        self._model, self._choice = model, name
        self._native, self._memory_budget = native, memory_budget
        self._account = _Account()
        self._held: Renewal | None = None
        self._exact: list[Preconditioner | None] = []  # The factorisation, once sought.

    @property
    def name(self) -> str:
        if self._held is not None:
            return self._held.strong.name
        if self._choice == "none":
            return "none"
        return "inverse" if self._choice == "auto" and self._model.is_invertible else "jacobi"

    def solve(self, system: System, gradient: Tensor, radius: float, tolerance: float) -> Solution:
        run = partial(truncated_cg, system.product, gradient, radius=radius, tolerance=tolerance)
        if self.name == "none":
            return run()
        if self.name == "inverse":
            direct = self._by_inverse(system, gradient, radius)
            return direct or run(precondition=partial(self._invert, system), expect_exact=True)
        self._take_what_is_certain(gradient)
        wasted = 0
        while True:
            if self._held is None:
                solution = self._solve_by_jacobi(run, system, gradient, radius, tolerance)
            elif self._choice == "auto" and self._account.held == "multigrid":
                solution = self._solve_by_multigrid(run, system, self._held)
            else:
                solution = self._held.solve(run, system)
            if solution.ending != "abandoned":
                return solution._replace(iterations=wasted + solution.iterations)
            wasted += solution.iterations
            successor = "cholesky" if self._held else self._best_offer(gradient).name
            self._hold(successor, self._make(successor, gradient))

    def solve_again(self, system: System, gradient: Tensor) -> Tensor:
        if self._held is None or not self._held.is_ready:
            native = self._native and self._choice == "auto"
            return jacobi_cg(
                system, gradient, math.inf, 0.1, lambda it: it.iterations < 100, native
            ).step
        run = partial(truncated_cg, system.product, gradient, tolerance=0.1)
        run = self._held.preconditioned(run, system)
        return run(expect_exact=True, has_patience=lambda it: it.iterations < 6).step

    def is_definite(self, system: System) -> bool | None:
        """Factorises, unless that is done or a solve would not. The factor serves later solves."""
        if self.name in ("none", "inverse") or not self._model.has_exact_matrix:
            return None
        self._take_what_is_certain(system.scaling.x)
        if self._held is None or not self._held.can_tell:
            return None
        return self._held.is_exact_for(system) or self._held.renew_exactly(system)

    def is_exact_for(self, system: System) -> bool:
        return self._held is not None and self._held.is_exact_for(system)

    def _by_inverse(self, system: System, gradient: Tensor, radius: float) -> Solution | None:
        """What CG would find in its one iteration, unless the system is not B or B is singular."""
        is_plain = system.held is None and system.shift is None
        if not is_plain or (solved := self._model.inverse(gradient)) is None:
            return None
        fall, length = float(gradient.dot(solved)), norm(solved)
        if not (0 < fall < math.inf and length > 0):
            return None
        share = min(radius / length, 1.0)
        decrease = share * (1 - share / 2) * fall
        return Solution(solved * -share, decrease, 0, "solved" if share == 1 else "boundary")

    def _invert(self, system: System, r: Tensor) -> Tensor:
        solved = self._model.inverse(r)
        return r / system.diagonal() if solved is None else system.on_free(solved)

    def _take_what_is_certain(self, like: Tensor) -> None:
        """Hold the preconditioner that was named, or a factorisation that is too cheap to doubt."""
        if self._held is not None or not self._has_choice(like):
            return
        name = "cholesky" if self._choice == "auto" else self._choice
        if self._choice == "auto" and len(like) > _SMALL_SIZE:
            if self._ordering_cost() > _STEP_COST:
                return
            offer = self._best_offer(like)
            if offer.name != "cholesky" or offer.setting_up > _STEP_COST:
                return
        self._hold(name, self._make(name, like))

    def _has_choice(self, like: Tensor) -> bool:
        work, size = self._model.matrix_work, len(like)
        if self._choice == "jacobi" or work is None:
            return False
        if work <= DENSEST_MATRIX * size:
            return True
        is_wanted = self._choice != "auto" or size <= _SMALL_SIZE
        return is_wanted and _BYTES_TO_FORM * min(work, size**2) <= self._memory_budget

    def _solve_by_jacobi(
        self,
        run: partial[Solution],
        system: System,
        gradient: Tensor,
        radius: float,
        tolerance: float,
    ) -> Solution:
        """A loose tolerance can be met while the smooth part of the step is still missing.

        So the first solve is strict, which shows how CG slows down. And now and then a
        step is held against that of the best offer.
        """
        account, like = self._account, system.scaling.x
        if not self._has_choice(like):
            return jacobi_cg(system, gradient, radius, tolerance)

        def has_patience(progress: Progress) -> bool:
            if not is_within(self._next_offer(like).per_solve + account.credit, progress):
                self._best_offer(like)
            return is_within(self._next_offer(like).per_solve + account.credit, progress)

        tolerance = min(tolerance, _STRICT) if account.spent == 0 else tolerance
        solution = jacobi_cg(system, gradient, radius, tolerance, has_patience, self._native)
        if solution.ending != "solved":
            return solution
        offer = self._next_offer(like)
        self._settle(solution.iterations, offer.per_solve)
        if self._is_time_to_try(offer.setting_up + offer.per_solve):
            name = self._best_offer(like).name
            rival = self._make(name, like)
            trial, iterations = rival.solve(run, system), solution.iterations
            if trial.ending == "solved" and trial.decrease > 2 * solution.decrease:
                self._hold(name, rival)
                solution = trial
            else:
                self._exact.clear()
            return solution._replace(iterations=iterations + trial.iterations)
        return solution

    def _solve_by_multigrid(
        self, run: partial[Solution], system: System, held: Renewal
    ) -> Solution:
        """It gives way to a factorisation; if none fits, to block Jacobi where that wins."""
        like = system.scaling.x
        offer = self._offer_of_factor(like)
        solution = held.solve(run, system, offer.per_solve + self._account.credit)
        cost = solution.iterations * (1 + held.strong.solve_cost)
        self._settle(cost, offer.per_solve)
        is_slow = solution.ending == "solved" and solution.iterations > 3 * _MULTIGRID_ITERATIONS
        if is_slow and offer.per_solve == math.inf and self._is_time_to_try(cost / 2):
            rival = self._make("block-jacobi", like)
            trial = rival.solve(run, system, cost / 2)
            if trial.ending == "solved" and 2 * trial.decrease > solution.decrease:
                self._hold("block-jacobi", rival)
            return solution._replace(iterations=solution.iterations + trial.iterations)
        return solution

    def _settle(self, cost: float, alternative: float) -> None:
        account = self._account
        account.spent += cost + _STEP_COST / 4
        account.credit = min(max(account.credit + alternative - cost, 0), 2 * alternative)

    def _is_time_to_try(self, cost: float) -> bool:
        """Each trial that fails doubles the wait for the next."""
        account = self._account
        is_time = _TRIAL_SHARE * account.spent > cost * 2**account.trials
        account.trials += is_time
        return is_time

    def _next_offer(self, like: Tensor) -> _Offer:
        """Until the pattern is ordered, the cost of ordering stands in for what is not known."""
        if self._account.estimate is not None:
            return self._best_offer(like)
        cost = max(self._ordering_cost(), _STEP_COST)
        return _Offer("cholesky", cost, cost)

    def _ordering_cost(self) -> float:
        return ordering_cost(self._model.pattern(), self._native)

    def _best_offer(self, like: Tensor) -> _Offer:
        exact, pattern = self._offer_of_factor(like), self._model.pattern()
        self._account.estimate = exact.setting_up
        setting_up, cycle = multigrid_costs(pattern, self._native)
        per_solve = setting_up / _SOLVES_SERVED + _MULTIGRID_ITERATIONS * (1 + cycle)
        if _MULTIGRID_MARGIN * per_solve >= exact.per_solve:
            return exact
        if multigrid_bytes(pattern) <= self._memory_budget:
            return _Offer("multigrid", setting_up, per_solve)
        return exact if exact.per_solve < math.inf else _Offer("block-jacobi", 0, per_solve)

    def _offer_of_factor(self, like: Tensor) -> _Offer:
        if (exact := self._factorisation(like)) is None:
            return _Offer("cholesky", math.inf, math.inf)
        per_iteration = 1 + exact.solve_cost
        kept = exact.cost / _SOLVES_SERVED + _STALE_ITERATIONS * per_iteration
        return _Offer("cholesky", exact.cost, min(kept, exact.cost + 2 * per_iteration))

    def _factorisation(self, like: Tensor) -> Preconditioner | None:
        if not self._exact:
            pattern = self._model.pattern()
            exact = factorisation(pattern, like.dtype, self._native, self._memory_budget)
            self._exact = [exact and in_mixed_precision(exact, pattern, like.dtype)]
        return self._exact[0]

    def _make(self, name: str, like: Tensor) -> Renewal:
        arguments = self._model.pattern(), like.dtype, self._native
        strong: Preconditioner | None = None
        if name == "multigrid":
            strong = Multigrid(*arguments)
        elif name == "cholesky" and (strong := self._factorisation(like)) is None:
            _log.info("a factorisation would not fit in memory_budget: using block Jacobi")
        return Renewal(self._model, strong or BlockJacobi(*arguments))

    def _hold(self, name: str, renewal: Renewal) -> None:
        self._held, self._account = renewal, _Account(name, self._account.estimate)

    def state_dict(self) -> dict[str, Any]:
        """The ledger has all the entries that the first release's had."""
        account = self._account
        state = self._held.state_dict() if self._held else idle_state(account.spent)
        state["ledger"].update(estimate=account.estimate, is_bought=self._held is not None)
        return {**state, "account": asdict(account)}

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        if "account" in state:
            self._account = _Account(**state["account"])
        else:
            ledger, name = state["ledger"], "cholesky" if self._choice == "auto" else self._choice
            held = name if ledger["is_bought"] else None
            self._account = _Account(held, ledger["estimate"], spent=ledger["spent"])
        if self._account.held is not None:
            self._held = self._make(self._account.held, like)
            # Another release may store other zeros, and then the factor is made anew.
            if (values := state["factored"]) is None or len(values) == self._model.pattern().nnz:
                self._held.load_state_dict(state, like)
