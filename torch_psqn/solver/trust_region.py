"""The partitioned trust-region method: Algorithm 4.1 of Bigeon, Orban and Raynaud (2023)."""

import math
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..options import Options
from .bounds import Box, is_same_box, projected_gradient
from .line_search import LineSearch
from .objective import Objective, Point
from .preconditioning import Preconditioning
from .regions import Damping, Radius
from .stopping import Levels, Stop, Stopping, non_finite_start
from .subproblem import Step, solve_subproblem
from .switching import Switching
from .system import System

import os

P = lambda k, d: float(os.environ.get(k, d))
_RETRIES = 40


class Report(NamedTuple):
    radius: float
    accepted: bool
    cg_iterations: int


class TrustRegion:
    """`point` is the last accepted one. `stop` is set once there is nothing more to do."""

    def __init__(
        self, objective: Objective, options: Options, box: Box | None, point: Point
    ) -> None:
        self.objective, self.options = objective, options
        self._model = objective.model
        self.preconditioning = self._new_preconditioning()
        self._restart(point, box)

    def _restart(self, point: Point, box: Box | None) -> None:
        """Begin on a changed problem. The model and the factorisation are kept."""
        self.box, eps = box, self.objective.eps
        self._stand_at(point)
        reach = max(float(point.x.abs().max()), 1.0)
        self._stopping = Stopping(eps, self.grad_norm, point.magnitude, reach)
        self._switching = Switching()
        self._region = self._new_region()
        self.stop = self._test_point()

    def follow(self, point: Point, box: Box | None, options: Options, *, is_changed: bool) -> None:
        """Go on from where the last call ended, unless the loss, point or bounds have changed."""
        is_retested, self.options = options != self.options, options
        if is_changed or not is_same_box(box, self.box):
            self._restart(point, box)
        elif is_retested:
            self.stop = self._test_point()

    def iterate(self, evaluations: float) -> Report:
        """One iteration, with at most so many evaluations of the loss."""
        start, region = self.point, self._region
        step, system = self._step()
        levels = self._levels(system.scales)
        search = LineSearch(self.objective, self.box, start, step, 10 * levels.noise)
        trial = search.run(region.shrink, evaluations)
        if os.environ.get("V"):
            print(
                f"f {start.value:.10g} g {self.grad_norm:.2e} lam {getattr(region, 'damping', region.radius):.1e} share {step.damping / -(step.slope or -1):.2f} pred {step.predicted():.2e} rho {trial.ratio:.2f} len {trial.length:.2g} cg {step.cg_iterations} {step.first.ending} F{self.preconditioning.n_factorisations} ex {self._switching.is_exact} noise {levels.noise:.1e} est {self.preconditioning._estimate}"
            )
        region.update(step, trial)
        self._switching.observe(start, step, trial)
        if trial.point is not None:
            self.point = trial.point
            self._stand_at(self.objective.advance(trial.point))
        self.stop = self._test_point() or self._stopping.after_step(
            self.point, self.grad_norm, step, trial, levels, self._model.is_learnt, self.options
        )
        radius = region.radius if region.radius < math.inf else trial.length * _norm(step.vector)
        return Report(radius, trial.point is not None, step.cg_iterations)

    def _step(self) -> tuple[Step, System]:
        if self.objective.model is not self._model:
            self._model = self.objective.model
            self.preconditioning = self._new_preconditioning()
        region, switching, iterations = self._region, self._switching, 0
        for _ in range(_RETRIES):
            switching.is_exact &= self._model.can_switch
            self._model.prefer_exact(switching.is_exact)
            system = region.damp(System(self._model, self._scales()))
            step = solve_subproblem(
                self.point, system, self.box, self.preconditioning, region.radius, self._tolerance()
            )
            iterations += step.cg_iterations
            if switching.is_exact and step.first.ending == "indefinite" and P("RET", 1):
                switching.retreat()
            elif not region.needs_retry(step, system):
                break
        return step._replace(cg_iterations=iterations), system

    def _tolerance(self) -> float:
        if isinstance(self._region, Damping):
            return self._region.tolerance
        # The paper's forcing term, made relative where the model starts from the loss's own scale.
        unit = 1.0 if self.options.initial == "identity" else self._stopping.first_norm
        return max(min(0.1, math.sqrt(self.grad_norm / unit)), 1e-4)

    def _scales(self) -> Tensor:
        """|diag B|, floored so that a variable with no curvature still takes a finite step."""
        diagonal = self._model.diagonal().abs()
        reach = self.point.x.abs().clamp_min(self._stopping.first_reach)
        floor = self._projected.abs() / reach * P("FL", 1e-3)
        scales = diagonal.maximum(floor)
        tiny = torch.finfo(scales.dtype).tiny ** 0.75
        return torch.where(scales > tiny, scales, scales.max().clamp_min(tiny))

    def _levels(self, scales: Tensor) -> Levels:
        point, eps = self.point, self.objective.eps
        x, gradient, scales = point.x.double(), self._projected.double(), scales.double()
        stiffness, steepest = torch.stack(
            [(scales * x).dot(x), (gradient / scales).dot(gradient)]
        ).tolist()
        noise = eps * (point.magnitude + math.sqrt(point.magnitude * stiffness))
        return Levels(noise + math.ulp(point.value), eps**2 * stiffness, steepest / 2)

    def _stand_at(self, point: Point) -> None:
        self.point = point
        self._projected = projected_gradient(self.box, point.x, point.gradient)
        self.grad_norm = _norm(self._projected)

    def _test_point(self) -> Stop | None:
        if not (math.isfinite(self.point.value) and math.isfinite(self.grad_norm)):
            return non_finite_start(self.point)
        largest = float(self._projected.abs().max()) if self.options.tolerance_grad else math.inf
        return self._stopping.at_point(self.point, self.grad_norm, largest, self.options)

    def _new_preconditioning(self) -> Preconditioning:
        options = self.options
        name = options.preconditioner
        if name == "auto" and options.is_quasi_newton and not self._model.is_invertible:
            name = "none"
        return Preconditioning(self._model, name, self.objective.native, options.memory_budget)

    def _new_region(self) -> Radius | Damping:
        if self.preconditioning.name in ("none", "inverse"):
            radius = min(max(self.grad_norm / 10, 1), 100)
            return Radius(radius, self._stopping.farthest)
        return Damping(P("L0", 1e-6), P("LMIN", 1e-12))

    def state_dict(self) -> dict[str, Any]:
        return {
            "region": asdict(self._region),
            "stopping": asdict(self._stopping),
            "switching": asdict(self._switching),
            "preconditioning": self.preconditioning.state_dict(),
            "stop": self.stop and tuple(self.stop),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._region = (Damping if "damping" in state["region"] else Radius)(**state["region"])
        self._stopping = Stopping(**state["stopping"])
        self._switching = Switching(**state["switching"])
        self.preconditioning.load_state_dict(state["preconditioning"], self.point.x)
        self.stop = state["stop"] and Stop(*state["stop"])


def _norm(vector: Tensor) -> float:
    return float(torch.linalg.vector_norm(vector, dtype=torch.float64))
