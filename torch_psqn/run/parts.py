"""The one place that turns the options into the parts of a solver."""

from functools import partial
from typing import NamedTuple

from ..closure.objective import ClosureObjective
from ..distributed.shared_model import SharedModel
from ..distributed.shared_objective import SharedObjective
from ..distributed.shared_preconditioning import SharedPreconditioning
from ..operators.components import is_fit
from ..options import Options
from ..solver.bending import Bending
from ..solver.bounds import Box
from ..solver.damping import Damping
from ..solver.dense.minimiser import DenseMinimiser
from ..solver.dense.one_part import OnePart
from ..solver.dense.parts import Parts
from ..solver.element_damping import ElementDamping
from ..solver.preconditioning import Preconditioning
from ..solver.protocols import Curvature, Minimiser, Point
from ..solver.radius import PaperRadius, Radius
from ..solver.region import Region
from ..solver.stopping import Stopping
from ..solver.strategy import Strategy
from ..solver.subproblem import LinearSolver
from ..solver.switching import Switching
from ..solver.trust_region import TrustRegion

# Up to this many variables, an eigendecomposition costs less than a sparse iteration's overhead.
_LARGEST_PART = 50
# A first step is about Newton's own, and a line search cuts it back. Exact Hessians get more, as
# they may be all but singular by chance.
_FIRST_DAMPING, _FIRST_DAMPING_OF_ENERGY = 1e-8, 1e-5


def solver_for(
    objective: ClosureObjective, options: Options, point: Point, may_be_dense: bool = True
) -> Minimiser:
    parts_at = partial(_small_parts, objective, options)
    if not may_be_dense or parts_at(point, None) is None:
        return TrustRegion(objective, _Recipe(objective, options), options.tolerances)
    starts_exact = objective.model.starts_exact or options.method == "newton"
    return DenseMinimiser(
        objective,
        parts_at,
        options.tolerances,
        starts_exact=starts_exact,
        may_switch=options.method == "auto",
    )


def _small_parts(
    objective: ClosureObjective, options: Options, point: Point, box: Box | None
) -> Parts | None:
    """The loss as the dense solver takes it, unless it is large or the options ask otherwise."""
    if options.is_quasi_newton or options.preconditioner not in ("auto", "cholesky"):
        return None
    if isinstance(objective, SharedObjective):
        return None
    parts = objective.small_parts(_LARGEST_PART)
    if parts is not None and (options.region != "single" or len(parts.index) == 1):
        return parts
    # Hessians by differences would run the closure more often than `max_eval` says.
    is_affordable = options.max_eval is None and options.method != "gauss-newton"
    if parts is None and is_affordable and len(point.x) <= _LARGEST_PART:
        return OnePart(objective, point, box, is_split=objective.tracker.loss.whole is None)
    return None


class _Recipe(NamedTuple):
    objective: ClosureObjective
    options: Options

    def linear_solver(self, model: Curvature) -> LinearSolver:
        name, is_own = self.options.preconditioner, model is self.objective.model
        if name == "auto" and is_own and self.options.is_quasi_newton and not model.is_invertible:
            name = "none"  # As in the paper.
        elif name == "none" and not is_own:
            name = "jacobi"
        if isinstance(model, SharedModel) and model.has_matrix and name not in ("none", "jacobi"):
            return SharedPreconditioning(
                model, name, self.objective.native, self.options.memory_budget
            )
        return Preconditioning(model, name, self.objective.native, self.options.memory_budget)

    def strategy(self, model: Curvature, linear: LinearSolver, stopping: Stopping) -> Strategy:
        as_in_paper = self.options.initial == "identity"
        first = _FIRST_DAMPING_OF_ENERGY if model.starts_exact else _FIRST_DAMPING
        region: Region = self._damping(first)
        if is_ball := linear.name in ("none", "inverse"):
            norm = stopping.first_norm
            # A fitted length costs further values, which are cheap only in a partitioned loss.
            shrink = 1 / 1.2 if as_in_paper or model.is_invertible else None
            kind = PaperRadius if as_in_paper else Radius
            region = kind(min(max(norm / 10, 1), 100), stopping.farthest, norm or 1.0, shrink)
        return Strategy(
            region,
            Switching(model.starts_exact, model.starts_exact),
            Bending(),
            may_bend=not (is_ball or model.is_learnt),
            may_stretch=model.is_invertible and not as_in_paper,
            may_leave_model=self.options.method == "auto",
            is_partitioned=not model.is_invertible and bool(self.objective.own_model.loss.groups),
            reach=stopping.first_reach,
            first_damping=first,
        )

    def _damping(self, first: float) -> Damping:
        """On meshes and graphs one region mostly does as well, and costs less."""
        objective, region = self.objective, self.options.region
        if region == "element":
            return ElementDamping(first)
        if region == "single" or self.options.is_quasi_newton or objective.misfits() is None:
            return Damping(first)
        return ElementDamping(first, is_dormant=not is_fit(objective.tracker.loss))
