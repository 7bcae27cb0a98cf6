"""Check a claim that a run is over against the true Hessian, by looking for a better point."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..deadline import is_late
from .bounds import Box
from .line_search import LineSearch, Trial
from .progress import Claim, size_of
from .protocols import Curvature, Objective, Point, Stop
from .scaling import Scaling
from .stopping import ROUGH, excusable_share
from .subproblem import LinearSolver, Step, solve_subproblem
from .system import System
from .truncated_cg import Operator, truncated_cg
from .vectors import is_finite, probe_like

# Of the diagonal. Under the least, round-off in a null space would make up the step.
_LEAST_SHIFT, _SHIFT_GROWTH, _SHIFTS = 1e-12, 1e3, 8
# The gradient of a soft direction is about that of the stiff ones at a claim, so this shows it.
_TOLERANCE = 1e-3
_STEEP = 0.5
_SEARCH_ITERATIONS = 60
_SCALES, _SCALE = 20, 4.0


class Finding(NamedTuple):
    """`stop` is None if the claim is refuted, or if no evaluations or time were left to tell."""

    stop: Stop | None
    is_refuted: bool
    trial: Trial
    cg_iterations: int


class Certificate:
    """Newton's step must gain no more than the claim allows, and nor may negative curvature."""

    def __init__(
        self,
        objective: Objective,
        box: Box | None,
        point: Point,
        model: Curvature,
        linear: LinearSolver,
        scaling: Scaling,
    ) -> None:
        self._objective, self._box, self._point = objective, box, point
        self._model, self._linear, self._scaling = model, linear, scaling
        self._iterations, self._shift, self._is_definite = 0, 0.0, False

    def check(self, claim: Claim, noise: float, evaluations: float) -> Finding:
        system, step, downhill = self._newton_step()
        promise = step.first.decrease + step.damping / 2
        search = LineSearch(self._objective, self._box, self._point, step, noise, evaluations)
        trial = search.run(None if promise > claim.limit else 0.0, lambda: None, False)
        if trial.decrease > claim.limit:
            return Finding(None, True, trial, self._iterations)
        if downhill is None:
            downhill = self._negative_curvature(system)
        descent = downhill and self._descend(*downhill, max(claim.limit, 10 * noise), search)
        if descent is not None:
            return Finding(None, True, descent, self._iterations)
        stop = None if search.is_spent or is_late() else self._verdict(claim, promise)
        return Finding(stop, False, trial, self._iterations)

    def _verdict(self, claim: Claim, promise: float) -> Stop:
        share = excusable_share(self._objective.eps)
        # Round-off excuses a promise at a minimum. Where the loss curves down steeply it is none.
        excuse = max(claim.limit, claim.noise) if self._shift < _STEEP else 0.0
        allowed = max(excuse, share * size_of(self._point))
        if claim.status != "converged" or promise <= allowed:
            return Stop(claim.status, claim.message)
        facts = f"No step decreases the loss, though its model promises {promise:.3g}."
        return Stop("stalled", f"{facts} {ROUGH}")

    def _newton_step(self) -> tuple[System, Step, tuple[Tensor, float] | None]:
        """With the least shift that makes the Hessian definite."""
        point, box, downhill = self._point, self._box, None
        held = None if box is None else box.is_held(point.x, -point.gradient)
        for attempt in range(_SHIFTS):
            system = self._shifted(attempt, held)
            is_definite = self._linear.is_definite(system)
            if is_definite is False and attempt < _SHIFTS - 1:
                continue
            step = solve_subproblem(point, system, box, self._linear, math.inf, _TOLERANCE)
            self._iterations += step.cg_iterations
            downhill = downhill or step.first.downhill
            if step.first.ending != "indefinite":
                self._is_definite = attempt == 0 and bool(is_definite)
                break
        self._shift = self._share(attempt)
        return system, step, downhill

    def _share(self, attempt: int) -> float:
        return max(_LEAST_SHIFT, self._objective.eps) * _SHIFT_GROWTH**attempt

    def _shifted(self, attempt: int, held: Tensor | None) -> System:
        return System(
            self._model, self._scaling, self._share(attempt) * self._scaling.curvatures, held
        )

    def _negative_curvature(self, definite: System) -> tuple[Tensor, float] | None:
        """CG on a random right side meets any (Royer, O'Neill and Wright, 2020), given time."""
        point, box, held = self._point, self._box, None
        if box is not None:  # With no slope, a variable may leave its bound at no cost.
            held = box.is_pressed(point.x, point.gradient)
        is_same_face = held is None or definite.held is None or torch.equal(held, definite.held)
        if self._is_definite and is_same_face:
            return None
        system = self._shifted(0, held)
        probe, roots = probe_like(point.x, 0), system.diagonal().sqrt()
        # A closure that masks a variable's gradient means to keep it still.
        is_still = self._model.product(system.on_free(probe / roots)) == 0
        side = system.on_free(probe * roots).masked_fill(is_still, 0)
        is_definite, most = self._linear.is_definite(system), _SEARCH_ITERATIONS
        if is_definite:
            return None
        precondition: Operator = system.diagonal().reciprocal().mul
        if is_definite is None:
            most += self._iterations
        else:  # The factor of a definite matrix nearby brings the direction out.
            for attempt in range(1, _SHIFTS):
                if self._linear.is_definite(near := self._shifted(attempt, held)):
                    break
            precondition = lambda r: -self._linear.solve_again(near, r)  # noqa: E731
        solution = truncated_cg(
            system.product,
            side,
            tolerance=_TOLERANCE,
            precondition=precondition,
            has_patience=lambda progress: progress.iterations < most,
        )
        self._iterations += solution.iterations
        return solution.downhill

    def _descend(
        self, direction: Tensor, curvature: float, limit: float, search: LineSearch
    ) -> Trial | None:
        """Try both ways, from a step as large as the loss itself down to one not worth taking."""
        squared = float((self._scaling.curvatures * direction).dot(direction))
        if not (0 < squared < math.inf and curvature < 0 and is_finite(direction)):
            return None
        length = math.sqrt(2 * (self._point.magnitude or 1.0) / max(squared, -curvature))
        for _ in range(_SCALES):
            for way in length, -length:
                if (trial := search.follow(way * direction, limit, _SCALE, _SCALES)) is not None:
                    return trial
            length /= _SCALE
            if not -curvature * length**2 / 2 > limit:
                break
        return None
