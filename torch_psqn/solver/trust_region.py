"""The partitioned trust-region method: Algorithm 4.1 of Bigeon, Orban and Raynaud (2023)."""

import math
from typing import Any, Protocol

from torch import Tensor

from .bounds import Box, is_same_box, projected_gradient
from .certificate import Certificate
from .line_search import LineSearch, Trial
from .measured import Measured
from .progress import Claim, Outcome, Progress
from .protocols import Curvature, Objective, Point, Report, Stop, Tolerances
from .round_off import RoundOff
from .run_off import with_run_offs
from .stopping import Stopping, all_fixed, small_change
from .strategy import Strategy
from .subproblem import LinearSolver
from .vectors import norm


class Recipe(Protocol):
    """Makes the parts anew when the model or the problem has changed."""

    def linear_solver(self, model: Curvature) -> LinearSolver: ...

    def strategy(self, model: Curvature, linear: LinearSolver, stopping: Stopping) -> Strategy: ...


class TrustRegion:
    point: Point
    grad_norm: float
    _projected: Tensor
    _strategy: Strategy
    _stopping: Stopping
    _progress: Progress
    _round_off: RoundOff

    def __init__(self, objective: Objective, recipe: Recipe, tolerances: Tolerances) -> None:
        self._objective, self._recipe, self._tolerances = objective, recipe, tolerances
        self._model: Curvature | None = None
        self._measured = Measured(objective)
        self._claim: Claim | None = None  # Waits for its certificate.
        self._was_misled = False  # By a learnt model, so the true Hessian now serves.
        self.box: Box | None = None
        self.stop: Stop | None = None

    def iterate(self, evaluations: float) -> Report:
        # A loss that decides by value may be partitioned anew at any accepted point.
        model = self._adopt_model()
        if self._claim is not None:
            return self._certify(self._claim, evaluations)
        objective, start = self._objective, self.point
        strategy, round_off = self._strategy, self._round_off
        step, system = strategy.step(
            objective, model, self._linear, start, self._projected, self.box
        )
        round_off.measure(system.scaling, model.is_learnt)
        noise = round_off.noise(start)
        search = LineSearch(objective, self.box, start, step, noise, evaluations)
        trial = strategy.search(search, objective, self._linear, start, step, system)
        is_free = strategy.region.leaves_free(step)
        self._take(trial)
        strategy.learn(model, start, step, trial)
        facts = is_free, strategy.region.damping, model.is_learnt, noise, round_off.resolution
        outcome = Outcome(self.point, self.grad_norm, step, trial, system.scaling, *facts)
        self._claim = self._progress.after_step(outcome, self._stopping, self._tolerances)
        if strategy.may_leave_model and self._claim is None:
            self._claim = self._progress.doubt(outcome, strategy.is_partitioned)
        self.stop = self._test_point()
        if self.stop is None and self._tolerances.tolerance_change:
            self.stop = small_change(outcome.change(), self._tolerances)
        radius = strategy.region.radius
        radius = radius if radius < math.inf else trial.length * step.norm()
        return Report(radius, trial.point is not None, step.cg_iterations)

    def _certify(self, claim: Claim, evaluations: float) -> Report:
        objective, start, model = self._objective, self.point, self._true_model()
        linear = self._linear if model is self._model else self._recipe.linear_solver(model)
        model.prefer_exact(True)
        scaling = self._strategy.scaling(model, start, self._projected)
        self._round_off.measure(scaling, is_learnt=False)
        certificate = Certificate(objective, self.box, start, model, linear, scaling)
        found = certificate.check(claim, self._round_off.noise(start), evaluations)
        curvatures = scaling.own_curvatures
        objective.model.prefer_exact(self._strategy.switching.is_exact)
        self._take(found.trial)
        total = self._progress.total + found.trial.decrease
        if found.is_refuted:
            self._claim, self._progress = None, Progress(total)
            self._was_misled |= model is not self._model
            self._strategy.doubt()
        self.stop = self._test_point()
        if claim.status == "running":
            self._claim = None
        elif self.stop is None and found.stop is not None:
            facts = self._start, curvatures, total, min(evaluations - 2, math.inf)
            self.stop = with_run_offs(found.stop, objective, self.box, self.point, *facts)
            self._claim = None
        return Report(norm(self.point.x - start.x), self.point is not start, found.cg_iterations)

    def _take(self, trial: Trial) -> None:
        if trial.point is not None:
            self.point = trial.point
            self._stand_at(self._objective.advance(trial.point))

    def follow(
        self, point: Point, box: Box | None, tolerances: Tolerances, *, is_changed: bool
    ) -> None:
        is_retested, self._tolerances = tolerances != self._tolerances, tolerances
        if is_changed or not is_same_box(box, self.box):
            self._restart(point, box)
        elif is_retested:
            self._claim, self.stop = None, self._test_point()

    @property
    def preconditioner(self) -> str:
        return self._linear.name

    def _restart(self, point: Point, box: Box | None) -> None:
        """Begin on a changed problem. The model and the factorisation are kept."""
        self.box, self._start, eps = box, point.x, self._objective.eps
        self._claim, self._was_misled = None, False
        self._stand_at(point)
        self._stopping = Stopping.at(point, self._projected, eps)
        self._progress, self._round_off = Progress(), RoundOff(eps)
        self._adopt_model(afresh=True)
        self.stop = self._test_point() or all_fixed(box)

    def _adopt_model(self, afresh: bool = False) -> Curvature:
        model = self._current_model()
        if model is not self._model:
            self._linear = self._recipe.linear_solver(model)
        if afresh or model is not self._model:
            fresh = self._recipe.strategy(model, self._linear, self._stopping)
            if afresh or not self._strategy.carries_over_to(fresh):
                self._strategy = fresh
        self._model = model
        return model

    def _current_model(self) -> Curvature:
        return self._true_model() if self._was_misled else self._objective.model

    def _true_model(self) -> Curvature:
        self._measured.stand_at(self.point, self.box, self._progress.total)
        return self._objective.exact_model() or self._measured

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
        state["stopping"] |= vars(self._progress)
        if self._model is self._current_model():
            state["preconditioning"] = self._linear.state_dict()
        own = {"stop": self.stop, "claim": self._claim, "start": self._start}
        return {**state, **own, "was_misled": self._was_misled}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.get("kind") == "dense":  # Nothing else of it suits this solver.
            state = {"stopping": state["stopping"], "stop": None}
        self._was_misled = state.get("was_misled", False)
        self._adopt_model()
        for name, part in (*self._parts.items(), ("stopping", self._progress)):
            saved = state.get(name, {})
            vars(part).update({key: saved[key] for key in vars(part) if key in saved})
        if "preconditioning" in state:
            self._linear.load_state_dict(state["preconditioning"], self.point.x)
        self._start = state.get("start", self._start).to(self.point.x.device)
        self._claim = state.get("claim") and Claim(*state["claim"])
        self.stop = state["stop"] and Stop(*state["stop"])
