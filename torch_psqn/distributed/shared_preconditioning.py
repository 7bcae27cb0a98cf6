"""The linear solver across ranks. `auto` goes from Jacobi to multigrid to two-level Schwarz."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..linear import Preconditioner
from ..solver.renewal import LIFTS, Renewal, is_within
from ..solver.system import System
from ..solver.truncated_cg import Solution, truncated_cg
from .multigrid.preconditioner import SharedMultigrid
from .schwarz.coarse_space import WHOLE_SIZE
from .schwarz.two_level import TwoLevel
from .shared_model import SharedModel

# Jacobi serves while it sends no more messages than a typical solve with the others.
_JACOBI_ITERATIONS = 20
# Multigrid takes 5 to 15 on a mesh. Far more, and the problem is of another kind.
_MULTIGRID_ITERATIONS = 40
# With fewer entries a rank, messages cost more than a factorisation, and multigrid sends more.
_FEWEST_MULTIGRID_ENTRIES = 100_000


class SharedPreconditioning:
    """All decisions come from counts and agreed costs, so they are the same on all ranks."""

    def __init__(self, model: SharedModel, name: str, native: bool, memory_budget: int) -> None:
        self._model, self._choice = model, name
        self._native, self._memory_budget = native, memory_budget
        self._held: Renewal | None = None
        self._held_name: str | None = None  # As the option has it.

    @property
    def name(self) -> str:
        return "jacobi" if self._held is None else self._held.strong.name

    def solve(self, system: System, gradient: Tensor, radius: float, tolerance: float) -> Solution:
        run = partial(truncated_cg, system.product, gradient, radius=radius, tolerance=tolerance)
        if self._held is None and (self._choice != "auto" or len(gradient) <= WHOLE_SIZE):
            self._hold("cholesky" if self._choice == "auto" else self._choice, gradient)
        wasted = 0
        while (solution := self._solve_as_held(run, system)).ending == "abandoned":
            wasted += solution.iterations
            self._hold(self._successor(), gradient)
        return solution._replace(iterations=wasted + solution.iterations)

    def solve_again(self, system: System, gradient: Tensor) -> Tensor:
        run = partial(truncated_cg, system.product, gradient, tolerance=0.1)
        if self._held is None or not self._held.is_ready:
            return _by_jacobi(run, system).step
        run = self._held.preconditioned(run, system)
        return run(has_patience=lambda it: it.iterations < _JACOBI_ITERATIONS).step

    def is_definite(self, system: System) -> bool | None:
        return None

    def is_exact_for(self, system: System) -> bool:
        return False

    def _solve_as_held(self, run: partial[Solution], system: System) -> Solution:
        if self._held is None:
            return _by_jacobi(run, system)
        if self._choice == "auto" and self._held_name == "multigrid":
            allowance = _MULTIGRID_ITERATIONS * (1 + self._held.strong.solve_cost)
            return self._held.solve(run, system, allowance)
        return self._held.solve(run, system)

    def _successor(self) -> str:
        entries = self._model.own_pattern().nnz - self._model.own_pattern().size
        most = self._model.halo.team.max("entries", entries + self._model.halo.n_own)[0]
        is_large = most >= _FEWEST_MULTIGRID_ENTRIES
        return "multigrid" if self._held is None and is_large else "cholesky"

    def _hold(self, name: str, like: Tensor) -> None:
        self._held, arguments = None, (self._model, like.dtype, self._native, self._memory_budget)
        strong: Preconditioner = (
            SharedMultigrid(*arguments)
            if name == "multigrid"
            else TwoLevel(*arguments, by_nodes=name == "block-jacobi")
        )
        self._held, self._held_name = _SharedRenewal(self._model, strong), name

    def state_dict(self) -> dict[str, Any]:
        return {**(self._held.state_dict() if self._held else {}), "shared": self._held_name}

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None:
        if state.get("shared") is not None:  # The first release saved blocks of another matrix.
            self._hold(state["shared"], like)
            assert self._held is not None
            self._held.load_state_dict(state, like)


class _SharedRenewal(Renewal):
    """Its values are this rank's share of the matrix."""

    _model: SharedModel

    def preconditioned(self, run: partial[Solution], system: System) -> partial[Solution]:
        return partial(super().preconditioned(run, system), runs_ahead=False)

    def renew(self, system: System) -> bool:
        self._factored, self._source, diagonal = None, system, system.diagonal()
        if isinstance(self.strong, SharedMultigrid):
            self.strong.locate(self._model.cells(), system.scaling.x)
        shift = torch.zeros_like(diagonal) if system.shift is None else system.shift
        if system.held is not None:
            shift = torch.where(system.held, diagonal, shift)
        for lift in range(max(self._age.lift - 1, 0), len(LIFTS) if self._model.omits_sums else 1):
            if self._factor(self._model.own_matrix(shift + LIFTS[lift] * diagonal, system.held)):
                self._age.lift = lift
                return True
        return False


def _by_jacobi(run: partial[Solution], system: System) -> Solution:
    """Every message passes through the host, so a device gains nothing by running ahead."""
    patience = partial(is_within, _JACOBI_ITERATIONS)
    jacobi = system.diagonal().reciprocal().mul
    return run(precondition=jacobi, has_patience=patience, runs_ahead=False)
