"""A trust region for each element, as damping that follows how well each one is predicted.

These are the structured regions of Conn, Gould, Sartenaer and Toint (1996), in Levenberg and
Marquardt's form. The common damping stays beneath them, and with it the proof of convergence.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .damping import Damping
from .line_search import Trial
from .protocols import Objective, Point
from .subproblem import Step
from .system import System
from .vectors import is_finite

# A first step then stays about where the elements are linear, as in the dense solver.
_FIRST, _LIMITS = 2.0, (1e-30, 1e3)
# For a variable whose elements missed their prediction by all of it, by a quarter, or by less.
_AFTER_BAD, _AFTER_FAIR, _AFTER_GOOD = 3.0, 0.7, 0.5
# Once the whole model has earned trust, only the elements that were badly predicted keep theirs.
_TRUSTED_ERROR, _TRUSTED_SUCCESSES, _AFTER_TRUSTED = 0.1, 9, 0.1

# Above this the common damping outweighs the model, for the sake of its worst element.
_TIGHT, _ON_WAKING = 1.0, 1e-4


@dataclass
class ElementDamping(Damping):
    """`local` is each variable's multiple of the `caution` that its elements call for."""

    local: Tensor | None = None
    is_dormant: bool = False  # Until one region proves too tight for the whole loss.
    was_poor: bool = False

    def restrict(self, system: System, objective: Objective) -> System:
        system = super().restrict(system, objective)
        misfits = None if self.is_dormant else objective.misfits()
        if misfits is None or system.shift is None:
            return system
        caution = misfits.caution(system.scaling.x)
        local = torch.full_like(caution, _FIRST) if self.local is None else self.local
        self.local = local.to(caution.device)
        return system._replace(shift=system.shift.addcmul(self.local, caution))

    def review(
        self,
        objective: Objective,
        start: Point,
        step: Step,
        system: System,
        trial: Trial,
        exact: bool,
    ) -> Trial:
        misfits = None if self.is_dormant else objective.misfits()
        if misfits is None or self.local is None or system.shift is None:
            return trial
        errors, gains = misfits.shares(start.x, step.vector, exact)
        gains = gains + system.shift * step.vector.square()
        noise = 100 * objective.eps * start.magnitude
        errors = errors.abs().masked_fill_(gains < noise / len(gains), 0)
        is_trusted = abs(1 - trial.ratio) < _TRUSTED_ERROR and self.successes >= _TRUSTED_SUCCESSES
        eased = torch.where(
            errors > gains / 4, _AFTER_FAIR, _AFTER_TRUSTED if is_trusted else _AFTER_GOOD
        )
        self.local = (self.local * torch.where(errors > gains, _AFTER_BAD, eased)).clamp_(*_LIMITS)
        if trial.point is None or misfits.count == 1:
            return trial
        # One part's gain must not pay for another's loss.
        is_worse = misfits.is_worse(start.x, trial.point.x, noise)
        if not is_worse.any():
            return trial
        x = torch.where(is_worse, start.x, trial.point.x)
        point = Point(x, *objective.value(x), objective.gradient(x))
        if not (point.value < trial.point.value and is_finite(point.gradient)):
            return trial
        return trial._replace(point=point, decrease=start.value - point.value)

    def update(self, step: Step, trial: Trial) -> None:
        """The elements answer for a poor step, and the common damping only for a second one."""
        is_poor = trial.point is None or trial.length < 1 or trial.ratio < 0.25
        if self.local is None or self.was_poor or not is_poor:
            super().update(step, trial)
        self.was_poor = is_poor
        if self.is_dormant and self.damping > _TIGHT:
            self.is_dormant, self.was_poor, self.damping = False, False, _ON_WAKING
