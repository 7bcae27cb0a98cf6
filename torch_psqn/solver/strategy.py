"""How steps are proposed, and what their outcome teaches: Ceres's `TrustRegionStrategy`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from .bending import Bending
from .bounds import Box
from .line_search import LineSearch, Trial
from .protocols import Curvature, Objective, Point
from .region import Region
from .scaling import Scaling
from .subproblem import LinearSolver, Step, solve_subproblem
from .switching import Switching
from .system import System
from .vectors import norm

# Each retry at least doubles the damping, and most raise it tenfold.
_RETRIES = 40


@dataclass
class Strategy:
    region: Region
    switching: Switching
    bending: Bending
    may_bend: bool
    may_stretch: bool
    may_leave_model: bool  # For the true Hessian, if a learnt one is slow.
    is_partitioned: bool
    reach: float
    first_damping: float

    @property
    def parts(self) -> dict[str, Any]:
        return {"region": self.region, "switching": self.switching, "bending": self.bending}

    def carries_over_to(self, fresh: "Strategy") -> bool:
        """Take on what suits a new model. False if the region has to go too."""
        self.may_bend, self.may_stretch = fresh.may_bend, fresh.may_stretch
        return type(fresh.region) is type(self.region)

    def step(
        self,
        objective: Objective,
        model: Curvature,
        linear: LinearSolver,
        point: Point,
        slopes: Tensor,
        box: Box | None,
    ) -> tuple[Step, System]:
        """An indefinite system is tried again, with a convex model or more damping."""
        region, switching, iterations = self.region, self.switching, 0
        limits = region.radius, region.tolerance(norm(slopes))
        for _ in range(_RETRIES):
            switching.is_exact &= model.can_switch
            model.prefer_exact(switching.is_exact)
            scaling = self.scaling(model, point, slopes)
            system = region.restrict(System(model, scaling), objective)
            step = solve_subproblem(point, system, box, linear, *limits)
            iterations += step.cg_iterations
            if (needed := region.needed_for(step, system)) is None:
                break
            if not switching.retreats_from(needed):
                region.damping = needed
        return step._replace(cg_iterations=iterations), system

    def scaling(self, model: Curvature, point: Point, slopes: Tensor) -> Scaling:
        return Scaling(model, point.x, slopes, self.reach, self.first_damping)

    def doubt(self) -> None:
        """A certificate found what the steps had missed."""
        self.switching.is_exact = True

    def search(
        self,
        search: LineSearch,
        objective: Objective,
        linear: LinearSolver,
        start: Point,
        step: Step,
        system: System,
    ) -> Trial:
        bend = partial(self.bending.bend, objective, linear, start, step, system)
        trial = search.run(
            self.region.shrink, bend if self.may_bend else lambda: None, self.may_stretch
        )
        return self.region.review(objective, start, step, system, trial, self.switching.is_exact)

    def learn(self, model: Curvature, start: Point, step: Step, trial: Trial) -> None:
        if trial.is_bent:
            self.bending.helped()
        # A failure of the exact model says nothing of the region that suits its stand-in.
        damping = self.region.damping
        if not (model.can_switch and self.switching.retreats_after(start, trial, damping)):
            self.region.update(step, trial)
