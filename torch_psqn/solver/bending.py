"""Bend a step to follow a curved valley, like Transtrum and Sethna's geodesic acceleration."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .protocols import Objective, Point
from .subproblem import LinearSolver, Step
from .system import System
from .vectors import is_finite

_LONGEST_PAUSE = 8


@dataclass
class Bending:
    """A bend costs two gradients and a solve, so each one that fails doubles the next pause."""

    pause: int = 0
    waited: int = 0

    def bend(
        self, objective: Objective, linear: LinearSolver, start: Point, step: Step, system: System
    ) -> Tensor | None:
        """The c of the path x + ts + t²c: Chebyshev's correction, without its part along s."""
        self.waited += 1
        if self.waited <= self.pause:
            return None
        self.waited, self.pause = 0, min(2 * self.pause + 1, _LONGEST_PAUSE)
        # Both points lie on the step, and so within any bounds.
        h = 3 * objective.eps**0.25
        near, far = (objective.gradient(start.x + t * step.vector) for t in (h, 2 * h))
        system = system._replace(held=step.held)
        third = system.on_free(far - 2 * near + start.gradient) / (2 * h * h)
        if not is_finite(third):
            return None
        bend = linear.solve_again(system, third)
        weighted = system.scaling.weights * step.vector
        return torch.addcmul(bend, step.vector, -bend.dot(weighted) / step.vector.dot(weighted))

    def helped(self) -> None:
        self.pause = 0
