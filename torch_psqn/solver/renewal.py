"""A costly preconditioner that serves many steps, and is renewed when that pays."""

import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..linear import BlockJacobi, MixedPrecision, Multigrid, Preconditioner
from .normalised import stiffen
from .protocols import Curvature
from .system import System
from .truncated_cg import Progress, Solution

# A factor that costs fewer of its own iterations is never reused.
_LEAST_PATIENCE = 3
# With more iterations than this, a fresh factor in float32 has lost what it saved.
_MOST_ROUGH_ITERATIONS = 4
# With a factor of the matrix itself, CG fights only round-off, and beyond this it has lost.
_MOST_EXACT_ITERATIONS = 30
_LONGEST_PAUSE = 8
# Multiples of the diagonal that may make a matrix without its long sums positive definite.
LIFTS = (0.0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)


@dataclass
class _Age:
    """Work since the last `factor`, in iterations of plain CG."""

    is_due: bool = False
    spent: float = 0.0
    solves: int = 0
    lift: int = 0  # The place in `LIFTS` of the last that served.
    pause: int = 0  # Renewals to make before an old factor is tried again, as the last try failed.
    waited: int = 0


class Renewal:
    def __init__(self, model: Curvature, strong: Preconditioner) -> None:
        self._model, self.strong = model, strong
        self._is_exact = not isinstance(strong, BlockJacobi | Multigrid)
        self._age = _Age()
        self._factored: Tensor | None = None
        self._source: System | None = None  # What `_factored` came from.

    @property
    def is_ready(self) -> bool:
        return self._factored is not None

    @property
    def can_tell(self) -> bool:
        """Whether `renew_exactly` succeeds on definite systems alone."""
        return self._is_exact and self._model.has_exact_matrix

    def is_exact_for(self, system: System) -> bool:
        return self.can_tell and not self._is_rough and self._is_made_for(system)

    @property
    def _is_rough(self) -> bool:
        return isinstance(self.strong, MixedPrecision) and self.strong.is_rough

    def _is_made_for(self, system: System) -> bool:
        if self._factored is None or self._source is None:
            return False
        return all(ours is theirs for ours, theirs in zip(self._source, system, strict=True))

    def preconditioned(self, run: partial[Solution], system: System) -> partial[Solution]:
        """A factor needs few iterations, and to waste one costs more than to wait for a device."""
        return partial(
            run,
            precondition=lambda r: system.on_free(self.strong.solve(r)),
            runs_ahead=not self._is_exact,
        )

    def solve(
        self, run: partial[Solution], system: System, allowance: float = math.inf
    ) -> Solution:
        """It is "abandoned" if even a renewed preconditioner would cost more than `allowance`."""
        run, wasted = self.preconditioned(run, system), 0
        if not self._is_made_for(system):
            if (old := self._solve_with_the_old(run)) is not None:
                if old.ending != "abandoned":
                    return old
                wasted = old.iterations
            if not self.renew(system):
                return Solution(0 * system.scaling.x, 0.0, wasted, "indefinite")
        if self._is_rough:
            solution = run(
                has_patience=lambda it: it.iterations < _MOST_ROUGH_ITERATIONS, expect_exact=True
            )
            if solution.ending not in ("abandoned", "indefinite"):
                return self._accounted(solution, wasted)
            wasted += solution.iterations
            if not self.renew_exactly(system):
                return Solution(0 * system.scaling.x, 0.0, wasted, "indefinite")
        if self.can_tell:
            solution = run(
                has_patience=lambda it: it.iterations < _MOST_EXACT_ITERATIONS, expect_exact=True
            )
            ending = "limit" if solution.ending == "abandoned" else solution.ending
            return self._accounted(solution._replace(ending=ending), wasted)
        is_affordable = partial(is_within, allowance / (1 + self.strong.solve_cost))
        return self._accounted(run(expect_exact=self._is_exact, has_patience=is_affordable), wasted)

    def _solve_with_the_old(self, run: partial[Solution]) -> Solution | None:
        """None if that is not worth a try. Each try that fails doubles the next pause."""
        age, patience = self._age, self.strong.cost / (1 + self.strong.solve_cost)
        age.waited += 1
        if not self.is_ready or age.is_due or patience < _LEAST_PATIENCE or age.waited <= age.pause:
            return None
        # CG needs about the root of the condition number in iterations.
        solution = run(has_patience=lambda it: max(it.iterations, it.misfit**0.5) < patience)
        if solution.ending != "abandoned":
            age.pause = 0
            return self._accounted(solution, 0)
        if age.solves <= 1:
            age.waited, age.pause = 0, min(2 * age.pause + 1, _LONGEST_PAUSE)
        return solution

    def renew_exactly(self, system: System) -> bool:
        if isinstance(self.strong, MixedPrecision):
            self.strong.sharpen()
        return self.renew(system)

    def renew(self, system: System) -> bool:
        """Without its long sums a matrix proves nothing of B, so lift it and let CG judge."""
        self._factored, self._source = None, system
        if isinstance(self.strong, Multigrid):
            self.strong.locate(self._model.cells(), system.scaling.x)
        values, age = system.matrix(), self._age
        if self._is_rough and system.shift is not None and system.scaling.normalised:
            # With a shift the values are a copy. Changed, they are no longer the system's own.
            stiffen(values, self._model.pattern(), system.scaling.normalised, system.scaling.x)
            self._source = None
        if not self._model.omits_sums:
            return self._factor(values)
        places, diagonal = self._model.pattern().diagonal, system.diagonal()
        for lift in range(max(age.lift - 1, 0), len(LIFTS)):
            if self._factor(values.index_add(0, places, diagonal, alpha=LIFTS[lift])):
                age.lift = lift
                return True
        return False

    def _factor(self, values: Tensor) -> bool:
        self._factored = None
        if self.strong.factor(values):
            self._factored = values
        self._age.spent, self._age.solves, self._age.is_due = self.strong.cost, 0, False
        return self.is_ready

    def _accounted(self, solution: Solution, wasted: int) -> Solution:
        """An ageing factor is best renewed once a solve costs more than the average so far."""
        age, cost = self._age, solution.iterations * (1 + self.strong.solve_cost)
        age.spent += cost
        age.solves += 1
        age.is_due = cost > age.spent / age.solves
        return solution._replace(iterations=wasted + solution.iterations)

    def state_dict(self) -> dict[str, Any]:
        positions = self.strong.positions if isinstance(self.strong, Multigrid) else None
        state = {"ledger": asdict(self._age), "factored": self._factored, "positions": positions}
        return {**state, "is_rough": self._is_rough}

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        if isinstance(self.strong, Multigrid) and state.get("positions") is not None:
            self.strong.positions = state["positions"].cpu()
        if isinstance(self.strong, MixedPrecision) and not state.get("is_rough"):
            self.strong.sharpen()
        if state["factored"] is not None:
            self._factor(state["factored"].to(like.device))
        self._age = _Age(**{k: v for k, v in state["ledger"].items() if k in vars(self._age)})


def idle_state(spent: float) -> dict[str, Any]:
    """What stands for a `state_dict` before there is anything to renew."""
    return {"ledger": asdict(_Age(spent=spent)), "factored": None}


def is_within(allowance: float, progress: Progress) -> bool:
    """A solve that is plainly too slow need not use up its allowance."""
    is_hopeless = progress.iterations > allowance / 4 and progress.expected > 2 * allowance
    return progress.iterations < allowance and not is_hopeless
