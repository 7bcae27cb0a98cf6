"""The partitioned trust-region method: Algorithm 4.1 of Bigeon, Orban and Raynaud (2023)."""

import math
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ..options import Options
from .bending import Bending
from .bounds import Box, is_same_box, projected_gradient
from .damping import Damping
from .line_search import LineSearch, Trial
from .preconditioning import Preconditioning
from .protocols import Objective, Point
from .radius import Radius
from .round_off import RoundOff
from .scaling import FEW_VARIABLES, Scaling
from .stopping import Outcome, Stop, Stopping
from .subproblem import Step, solve_subproblem
from .switching import Switching
from .system import System
from .vectors import norm

_RETRIES = 40


class Report(NamedTuple):
    radius: float
    accepted: bool
    cg_iterations: int


class TrustRegion:
    """`point` is the last accepted one. `stop` is set once there is nothing more to do."""

    point: Point
    grad_norm: float
    stop: Stop | None
    _round_off: RoundOff
    _stopping: Stopping

    def __init__(
        self, objective: Objective, options: Options, box: Box | None, point: Point
    ) -> None:
        self.objective, self.options = objective, options
        self._adopt_model()
        self._restart(point, box)

    def iterate(self, evaluations: float) -> Report:
        """One iteration, with at most so many evaluations of the loss."""
        self._keep_model_current()
        start, region = self.point, self._region
        # Decrease the model within the region.
        step, system = self._step()
        # Compare with the loss's own decrease, and backtrack if that is too small.
        self._round_off.measure(system.scaling, self._model.is_learnt)
        noise = self._round_off.noise(start)
        search = LineSearch(self.objective, self.box, start, step, noise, evaluations)
        trial = search.run(region.shrink, partial(self._bend, step, system), self._may_stretch)
        is_free = region.leaves_free(step)
        # Accept the point, and update the elements' matrices.
        if trial.point is not None:
            self.point = trial.point
            self._stand_at(self.objective.advance(trial.point))
        # Update the region.
        self._learn_from(start, step, trial)
        # Test for the end.
        facts = is_free, self._model.is_learnt, noise, self._round_off.resolution
        outcome = Outcome(self.point, self.grad_norm, step, trial, system.scaling, *facts)
        self.stop = self._test_point() or self._stopping.after_step(outcome, self.options)
        radius = region.radius if region.radius < math.inf else trial.length * step.norm()
        return Report(radius, trial.point is not None, step.cg_iterations)

    def follow(self, point: Point, box: Box | None, options: Options, *, is_changed: bool) -> None:
        """Go on from where the last call ended, unless the loss, point or bounds have changed."""
        is_retested, self.options = options != self.options, options
        if is_changed or not is_same_box(box, self.box):
            self._restart(point, box)
        elif is_retested:
            self.stop = self._test_point()

    def _step(self) -> tuple[Step, System]:
        """An indefinite system is tried again, with a convex model or more damping."""
        point, region, switching, iterations = self.point, self._region, self._switching, 0
        for _ in range(_RETRIES):
            switching.is_exact &= self._model.can_switch
            self._model.prefer_exact(switching.is_exact)
            reach = self._stopping.first_reach
            scaling = Scaling(self._model, point.x, self._projected, reach, self._start_sizes)
            system = region.restrict(System(self._model, scaling))
            limits = region.radius, region.tolerance(self.grad_norm)
            step = solve_subproblem(point, system, self.box, self.preconditioning, *limits)
            iterations += step.cg_iterations
            if step.first.ending != "indefinite" or isinstance(region, Radius):
                break
            needed = region.needed_for(step, system)
            if not switching.retreats_from(needed):
                region.damping = needed
        return step._replace(cg_iterations=iterations), system

    def _bend(self, step: Step, system: System) -> Tensor | None:
        if self._model.is_learnt or self._uses_radius:
            return None
        return self._bending.bend(self.objective, self.preconditioning, self.point, step, system)

    @property
    def _may_stretch(self) -> bool:
        return self._model.is_invertible and self.options.initial != "identity"

    def _learn_from(self, start: Point, step: Step, trial: Trial) -> None:
        if trial.is_bent:
            self._bending.helped()
        damping = self._region.damping
        # A failure of the exact model says nothing of the region that suits its stand-in.
        if not (self._model.can_switch and self._switching.retreats_after(start, trial, damping)):
            self._region.update(step, trial)

    def _stand_at(self, point: Point) -> None:
        self.point = point
        self._projected = projected_gradient(self.box, point.x, point.gradient)
        self.grad_norm = norm(self._projected)

    def _test_point(self) -> Stop | None:
        largest = float(self._projected.abs().max()) if self.options.tolerance_grad else math.inf
        return self._stopping.at_point(self.point, self.grad_norm, largest, self.options)

    def _restart(self, point: Point, box: Box | None) -> None:
        """Begin on a changed problem. The model and the factorisation are kept."""
        if self.objective.model is not self._model:
            self._adopt_model()
        self.box, eps, model = box, self.objective.eps, self._model
        self._stand_at(point)
        reach = max(float(point.x.abs().max()), 1.0)
        self._stopping = Stopping(eps, self.grad_norm, point.magnitude, reach)
        self._round_off, self._bending = RoundOff(eps), Bending()
        self._switching = Switching(model.starts_exact, model.starts_exact)
        is_curve_fit = len(point.x) <= FEW_VARIABLES and not (
            model.starts_exact or model.is_learnt or self.options.method == "newton"
        )
        self._start_sizes = point.x.abs().masked_fill_(point.x == 0, 1) if is_curve_fit else None
        self._region: Radius | Damping = Damping.at_start(is_curve_fit=is_curve_fit)
        if self._uses_radius:
            self._region = self._first_radius()
        self.stop = self._test_point()

    def _adopt_model(self) -> None:
        options, self._model = self.options, self.objective.model
        name = options.preconditioner
        if name == "auto" and options.is_quasi_newton and not self._model.is_invertible:
            name = "none"
        native = self.objective.native
        self.preconditioning = Preconditioning(self._model, name, native, options.memory_budget)
        self._uses_radius = self.preconditioning.name in ("none", "inverse")

    def _keep_model_current(self) -> None:
        """A loss that decides by value may be partitioned anew at any accepted point."""
        if self.objective.model is not self._model:
            self._adopt_model()
            if self._uses_radius != isinstance(self._region, Radius):
                self._restart(self.point, self.box)

    def _first_radius(self) -> Radius:
        return Radius.at_start(
            self.grad_norm,
            self._stopping.farthest,
            as_in_paper=self.options.initial == "identity",
            is_partitioned=not self._model.is_invertible,
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "region": asdict(self._region),
            "stopping": asdict(self._stopping),
            "switching": asdict(self._switching),
            "bending": asdict(self._bending),
            "round_off": asdict(self._round_off),
            "start_sizes": self._start_sizes,
            "preconditioning": self.preconditioning.state_dict(),
            "stop": self.stop and tuple(self.stop),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._region = (Damping if "damping" in state["region"] else Radius)(**state["region"])
        self._stopping = Stopping(**state["stopping"])
        self._switching = Switching(**state["switching"])
        self._bending = Bending(**state["bending"])
        self._round_off = RoundOff(**state["round_off"])
        sizes = state["start_sizes"]
        self._start_sizes = None if sizes is None else sizes.to(self.point.x.device)
        self.preconditioning.load_state_dict(state["preconditioning"], self.point.x)
        self.stop = state["stop"] and Stop(*state["stop"])
