"""The partitioned trust-region method: Algorithm 4.1 of Bigeon, Orban and Raynaud (2023)."""

import math
from typing import Any, Protocol

from torch import Tensor

from .bounds import Box, is_same_box, projected_gradient
from .line_search import LineSearch
from .protocols import Curvature, Objective, Point, Report, Stop, Tolerances
from .round_off import RoundOff
from .stopping import Outcome, Stopping
from .strategy import Strategy
from .subproblem import LinearSolver
from .vectors import norm


class Recipe(Protocol):
    """Makes the parts anew when the model or the problem has changed."""

    def linear_solver(self, model: Curvature) -> LinearSolver: ...

    def strategy(self, linear: LinearSolver, point: Point, stopping: Stopping) -> Strategy: ...


class TrustRegion:
    point: Point
    grad_norm: float
    _projected: Tensor
    _strategy: Strategy
    _stopping: Stopping
    _round_off: RoundOff

    def __init__(self, objective: Objective, recipe: Recipe, tolerances: Tolerances) -> None:
        self._objective, self._recipe, self._tolerances = objective, recipe, tolerances
        self._model: Curvature | None = None
        self.box: Box | None = None
        self.stop: Stop | None = None

    def iterate(self, evaluations: float) -> Report:
        objective, model = self._objective, self._objective.model
        # A loss that decides by value may be partitioned anew at any accepted point.
        if self._adopt_model():
            fresh = self._recipe.strategy(self._linear, self.point, self._stopping)
            if not self._strategy.carries_over_to(fresh):
                self._restart(self.point, self.box)
        start, strategy, round_off = self.point, self._strategy, self._round_off
        step, system = strategy.step(model, self._linear, start, self._projected, self.box)
        round_off.measure(system.scaling, model.is_learnt)
        noise = round_off.noise(start)
        search = LineSearch(objective, self.box, start, step, noise, evaluations)
        trial = strategy.search(search, objective, self._linear, start, step, system)
        is_free = strategy.region.leaves_free(step)
        if trial.point is not None:
            self.point = trial.point
            self._stand_at(objective.advance(trial.point))
        strategy.learn(model, start, step, trial)
        facts = is_free, model.is_learnt, noise, round_off.resolution
        outcome = Outcome(self.point, self.grad_norm, step, trial, system.scaling, *facts)
        self.stop = self._test_point() or self._stopping.after_step(outcome, self._tolerances)
        radius = strategy.region.radius
        radius = radius if radius < math.inf else trial.length * step.norm()
        return Report(radius, trial.point is not None, step.cg_iterations)

    def follow(
        self, point: Point, box: Box | None, tolerances: Tolerances, *, is_changed: bool
    ) -> None:
        is_retested, self._tolerances = tolerances != self._tolerances, tolerances
        if is_changed or not is_same_box(box, self.box):
            self._restart(point, box)
        elif is_retested:
            self.stop = self._test_point()

    @property
    def preconditioner(self) -> str:
        return self._linear.name

    def _restart(self, point: Point, box: Box | None) -> None:
        """Begin on a changed problem. The model and the factorisation are kept."""
        self._adopt_model()
        self.box, eps = box, self._objective.eps
        self._stand_at(point)
        reach = max(float(point.x.abs().max()), 1.0)
        self._stopping = Stopping(eps, self.grad_norm, point.magnitude, reach)
        self._strategy = self._recipe.strategy(self._linear, point, self._stopping)
        self._round_off = RoundOff(eps)
        self.stop = self._test_point()

    def _adopt_model(self) -> bool:
        is_new = self._objective.model is not self._model
        if is_new:
            self._linear = self._recipe.linear_solver(self._objective.model)
            self._model = self._objective.model
        return is_new

    def _stand_at(self, point: Point) -> None:
        self.point = point
        self._projected = projected_gradient(self.box, point.x, point.gradient)
        self.grad_norm = norm(self._projected)

    def _test_point(self) -> Stop | None:
        return self._stopping.at_point(
            self.point, self._projected, self.grad_norm, self._tolerances
        )

    @property
    def _parts(self) -> dict[str, Any]:
        """Each is a dataclass of plain data, and that is all its state."""
        return {"stopping": self._stopping, "round_off": self._round_off, **self._strategy.parts}

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {name: dict(vars(part)) for name, part in self._parts.items()}
        if self._objective.model is self._model:
            state["preconditioning"] = self._linear.state_dict()
        return {**state, "stop": self.stop, "start_sizes": self._strategy.start_sizes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts.items():
            vars(part).update(state.get(name, {}))
        if "preconditioning" in state:
            self._linear.load_state_dict(state["preconditioning"], self.point.x)
        sizes = state["start_sizes"]
        self._strategy.start_sizes = None if sizes is None else sizes.to(self.point.x.device)
        self.stop = state["stop"] and Stop(*state["stop"])
