"""The one place that turns the options into the parts of a solver."""

from typing import NamedTuple

from ..distributed.shared_model import SharedModel
from ..distributed.shared_preconditioning import SharedPreconditioning
from ..options import Options
from ..solver.bending import Bending
from ..solver.damping import Damping
from ..solver.preconditioning import Preconditioning
from ..solver.protocols import Curvature, Minimiser, Objective, Point
from ..solver.radius import Radius
from ..solver.scaling import FEW_VARIABLES
from ..solver.stopping import Stopping
from ..solver.strategy import Region, Strategy
from ..solver.subproblem import LinearSolver
from ..solver.switching import Switching
from ..solver.trust_region import TrustRegion


def solver_for(objective: Objective, options: Options) -> Minimiser:
    return TrustRegion(objective, _Recipe(objective, options), options.tolerances)


class _Recipe(NamedTuple):
    objective: Objective
    options: Options

    def linear_solver(self, model: Curvature) -> LinearSolver:
        name = self.options.preconditioner
        if name == "auto" and self.options.is_quasi_newton and not model.is_invertible:
            name = "none"  # As in the paper.
        if isinstance(model, SharedModel) and model.has_matrix and name not in ("none", "jacobi"):
            return SharedPreconditioning(
                model, name, self.objective.native, self.options.memory_budget
            )
        return Preconditioning(model, name, self.objective.native, self.options.memory_budget)

    def strategy(self, linear: LinearSolver, point: Point, stopping: Stopping) -> Strategy:
        model, as_in_paper = self.objective.model, self.options.initial == "identity"
        is_curve_fit = len(point.x) <= FEW_VARIABLES and not (
            model.starts_exact or model.is_learnt or self.options.method == "newton"
        )
        # Iterations of a small fit cost nothing, and a bold first step may find another minimum.
        region: Region = Damping(1e-3 if is_curve_fit else 1e-5)
        if is_ball := linear.name in ("none", "inverse"):
            norm = stopping.first_norm
            # A fitted length costs further values, which are cheap only in a partitioned loss.
            shrink = 1 / 1.2 if as_in_paper or model.is_invertible else None
            unit = 1.0 if as_in_paper else norm or 1.0
            region = Radius(min(max(norm / 10, 1), 100), stopping.farthest, unit, shrink)
        return Strategy(
            region,
            Switching(model.starts_exact, model.starts_exact),
            Bending(),
            may_bend=not (is_ball or model.is_learnt),
            may_stretch=model.is_invertible and not as_in_paper,
            reach=stopping.first_reach,
            start_sizes=point.x.abs().masked_fill_(point.x == 0, 1) if is_curve_fit else None,
        )
