"""A step that decreases the model within the region and the bounds."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .bounds import Box
from .protocols import Point
from .system import System
from .truncated_cg import Solution
from .vectors import norm

# Each round fixes the variables that met a bound, and solves for the rest (Lin and Moré, 1999).
_ROUNDS = 6
_SUFFICIENT_DECREASE = 0.01


class LinearSolver(Protocol):
    @property
    def name(self) -> str: ...

    def solve(self, system: System, gradient: Tensor, radius: float, tolerance: float) -> Solution:
        """Minimise the damped model. It ends "indefinite" with no step if a factor fails."""

    def solve_again(self, system: System, gradient: Tensor) -> Tensor:
        """A rough solution for another gradient, with whatever served the last solve."""

    def is_definite(self, system: System) -> bool | None:
        """True or False when a factorisation of that very matrix tells, and None otherwise."""

    def is_exact_for(self, system: System) -> bool:
        """Whether the preconditioner is now a factorisation of this system, made of these parts."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any], like: Tensor) -> None: ...


class Step(NamedTuple):
    end: Tensor
    vector: Tensor
    slope: float  # gᵀs
    curvature: float  # sᵀBs, with no damping
    damping: float  # What the damping adds to that.
    first: Solution  # Of the linear system, before any projection.
    cg_iterations: int
    held: Tensor | None

    def norm(self) -> float:
        return norm(self.vector)

    def predicted(self, length: float = 1.0) -> float:
        """The model's decrease at `length` times the step."""
        return -length * (self.slope + length * self.curvature / 2)


def solve_subproblem(
    point: Point,
    system: System,
    box: Box | None,
    linear: LinearSolver,
    radius: float,
    tolerance: float,
) -> Step:
    x, gradient = point.x, point.gradient
    if box is None:
        first = linear.solve(system, gradient, radius, tolerance)
        return _step(x + first.step, first.step, gradient, system, first.decrease, first, 0)

    # The gradient may be infinite where a bound holds the variable, as for sqrt(x) at 0.
    held = box.is_held(x, -gradient)
    gradient = gradient.masked_fill(held, 0)
    end, slopes, decrease, solutions = x, gradient, 0.0, []
    for _ in range(_ROUNDS):
        face = system._replace(held=held)
        room = radius - norm(end - x)
        solution = linear.solve(face, face.on_free(slopes), max(room, 0), tolerance)
        solutions.append(solution)
        if solution.ending == "indefinite" and len(solutions) == 1:
            break
        target = end + solution.step
        if torch.equal(box.project(target), target):
            end, decrease = target, decrease + solution.decrease
            break
        end, image, gain = _projected_search(end, solution.step, slopes, face, box)
        slopes, decrease = slopes + image, decrease + gain
        held = held | (box.is_held(end, solution.step) & (solution.step != 0))
        if gain < 0.01 * decrease or solution.ending != "solved":
            break
    further = sum(solution.iterations for solution in solutions[1:])
    return _step(end, end - x, gradient, face, decrease, solutions[0], further)


def _projected_search(
    x: Tensor, direction: Tensor, slopes: Tensor, system: System, box: Box
) -> tuple[Tensor, Tensor, float]:
    """Return a point on the projected path, the change of the model's gradient, and its gain."""
    contact = min(box.first_contact(x, direction), 1.0) * (1 + 4 * torch.finfo(x.dtype).eps)
    for length in [*(0.5**k for k in range(8) if 0.5**k > contact), contact]:
        end = box.project(torch.add(x, direction, alpha=length))
        move = end - x
        image = system.product(move)
        slope, curvature = torch.stack([slopes.dot(move), image.dot(move)]).tolist()
        gain = -slope - curvature / 2
        if gain >= -_SUFFICIENT_DECREASE * slope and gain > 0:
            return end, image, gain
    return x, torch.zeros_like(x), 0.0


def _step(
    end: Tensor,
    vector: Tensor,
    gradient: Tensor,
    system: System,
    decrease: float,
    first: Solution,
    further_iterations: int,
) -> Step:
    slope = float(gradient.dot(vector))
    damping = 0.0 if system.shift is None else float((system.shift * vector).dot(vector))
    curvature = -2 * (decrease + slope) - damping
    iterations = first.iterations + further_iterations
    return Step(end, vector, slope, curvature, damping, first, iterations, system.held)
