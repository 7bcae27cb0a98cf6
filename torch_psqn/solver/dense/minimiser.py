"""The main loop of the dense solver: propose, try and judge a step for each part at work."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...devices import widened
from ..bounds import Box, is_same_box, projected_gradient
from ..protocols import OUTGROWN, Objective, Point, Report, Stop, Tolerances
from ..run_off import with_run_offs
from ..stopping import Stopping, all_fixed, loss_tolerance, small_change
from ..vectors import norm
from .batch import Batch, Rules, Verdict, first_table
from .ending import ending
from .parts import Expansion, Parts
from .stepping import NativeStepper, Stepper, TorchStepper, Totals, gathered

# Iterations over which slow gains are summed.
_WINDOW = 24
# Leaving finished parts out costs about an iteration, so it waits until they are this share.
_SHARE_TO_RETIRE = 0.3
# True Hessians may cost this many runs of the closure, and as many for each step that their
# estimates got wrong.
_RUNS_PER_MISS = 4
DENSE = "dense"


@dataclass
class _Counters:
    iterations: int = 0
    misses: int = 0  # Poor steps since the Hessians were true.
    is_estimated: bool = False
    retired_value: float = 0.0
    retired_magnitude: float = 0.0


class DenseMinimiser:
    """Each part has its own trust region, and is accepted, rejected and stopped alone.

    `parts_at` gives the parts of the loss as it now is, or None if they are no longer small.
    """

    preconditioner = "cholesky"
    point: Point
    grad_norm: float
    _stopping: Stopping
    _counters: _Counters
    _width: int
    _table: Tensor  # Of the parts at work, whose `_numbers` are rows of `_all`.

    def __init__(
        self,
        objective: Objective,
        parts_at: Callable[[Point, Box | None], Parts | None],
        tolerances: Tolerances,
        *,
        starts_exact: bool,
        may_switch: bool,
    ) -> None:
        self._objective, self._parts_at, self._tolerances = objective, parts_at, tolerances
        self._starts_exact, self._may_switch = starts_exact, may_switch
        self._has_begun = False
        self.box: Box | None = None
        self.stop: Stop | None = None

    def iterate(self, evaluations: float) -> Report:
        """A step, and the correction of those that were poor."""
        if self._is_due:
            self._begin()
        totals = self._attempt(evaluations)
        is_accepted = bool(totals.accepted)
        if totals.owed and evaluations >= 2 and self.stop is None:
            totals = self._attempt(evaluations - 1)
        return Report(totals.radius / len(self._table), is_accepted or bool(totals.accepted), 0)

    def _attempt(self, evaluations: float) -> Totals:
        self._renew_hessians()
        objective, parts, start, counters = self._objective, self._parts, self.point, self._counters
        rules, count = self._rules(), len(self._table)
        plans, trial = self._stepper.propose(self._table, start.x, rules)
        trial = objective.representable(trial)
        tried = parts.try_out(trial, self._table_here, start.x)
        table, x, gradient, totals = self._stepper.judge(
            self._table, plans, trial, tried, start, rules
        )
        if totals.accepted:
            value = totals.value + counters.retired_value + parts.offset
            magnitude = totals.magnitude + counters.retired_magnitude
            # The objective knows its last trial by identity.
            self.point = Point(trial if totals.accepted == count else x, value, magnitude, gradient)
        self._table = table
        counters.iterations += 1
        if parts.hessian_cost is not None:
            counters.misses += int(totals.misses)
            counters.is_estimated |= bool(totals.accepted)
        else:  # The parts ran the elements themselves.
            objective.count_point()
        if totals.non_finite:
            objective.note_non_finite(trial)
        objective.model.prefer_exact(2 * totals.exact > count or objective.model.starts_exact)
        if totals.accepted:
            self._advance()
        if totals.accepted and self.stop is None:
            self.stop = self._test_point() or small_change(totals.change, self._tolerances)
        if self.stop is None and totals.finished == count:
            self.stop = self._ending(evaluations - 1)
        elif _SHARE_TO_RETIRE * count <= totals.finished < count and not rules.may_resume:
            self._retire()
        return totals._replace(radius=totals.radius * len(self._table) / count)

    def _table_here(self) -> Tensor:
        return Batch.of(self._table, self._width).here

    def _rules(self) -> Rules:
        eps, counters = self._objective.eps, self._counters
        tolerance = loss_tolerance(eps) if self._tolerances.uses_default_test else 0.0
        ends_window = (counters.iterations + 1) % _WINDOW == 0
        return Rules(
            eps,
            self._parts.accuracy,
            tolerance,
            self._may_switch,
            ends_window,
            self._objective.may_change,
        )

    def _renew_hessians(self) -> None:
        """No part may end on estimated ones."""
        counters = self._counters
        if self._parts.hessian_cost is None:
            return
        batch = Batch.of(self._table, self._width)
        self._parts.gained = float(batch.gained)
        if not counters.is_estimated:
            return
        may_end = self._rules().ends_window or bool((batch.rests + batch.idle).any())
        if may_end or _RUNS_PER_MISS * (counters.misses + 1) >= (self._parts.hessian_cost or 0):
            self._table = batch.renewed(self._parts.expand(self.point, is_first=False))
            counters.is_estimated, counters.misses = False, 0

    def _advance(self) -> None:
        """Tell the loss of the accepted point. It may answer with other constants, or terms."""
        point, self.point = self.point, self._objective.advance(self.point)
        if self.point is point:
            return
        parts = self._parts_at(self.point, self.box)
        if parts is None or not torch.equal(parts.index, self._parts.index):
            self.stop = OUTGROWN
            return
        batch, self._every_part = Batch.of(self._table, self._width), parts
        self._work_on(parts, self._numbers, batch.renewed(parts.carry_over(self.point, batch.here)))

    def _retire(self) -> None:
        batch = Batch.of(self._table, self._width)
        goes_on = batch.verdict == Verdict.GOES_ON
        chosen = goes_on.nonzero()[:, 0]
        value, magnitude = batch.here[:, :2].masked_fill(goes_on[:, None], 0).sum(0).tolist()
        point, self.point = self.point, self.point._replace()  # Not intact until the end.
        self._all[self._numbers] = self._table
        self._counters.retired_value += value
        self._counters.retired_magnitude += magnitude
        self._work_on(self._parts.subset(chosen), self._numbers[chosen], self._table[chosen])
        self.point = point

    def _work_on(self, parts: Parts, numbers: Tensor, table: Tensor) -> None:
        self._parts, self._numbers, self._table = parts, numbers, table
        x, self._has_begun = self.point.x, True
        box = self.box or Box(torch.full_like(x, -math.inf), torch.full_like(x, math.inf))
        walls = Box(*(gathered(side, parts.index) for side in box))  # They fix the padding.
        if self._objective.native and x.is_cpu:
            layers = Expansion.of(self._table_here(), self._width).halves.shape[1]
            self._stepper: Stepper = NativeStepper(parts, walls, layers, len(x))
        else:
            self._stepper = TorchStepper(parts, walls)

    def _ending(self, evaluations: float) -> Stop:
        batch = Batch.of(self._all.index_put((self._numbers,), self._table), self._width)
        stop = ending(self._objective, self._every_part, batch, self.point, self._tolerances)
        hessians = Expansion.of(batch.here, self._width).halves[:, 0].diagonal(dim1=1, dim2=2)
        curvatures = widened(self.point.x.new_zeros(len(self.point.x) + 1))
        curvatures[self._every_part.index] = 2 * hessians.abs()
        facts = self._start, curvatures[:-1], float(batch.gained.sum()), evaluations
        return with_run_offs(stop, self._objective, self.box, self.point, *facts)

    def follow(
        self, point: Point, box: Box | None, tolerances: Tolerances, *, is_changed: bool
    ) -> None:
        is_retested, self._tolerances = tolerances != self._tolerances, tolerances
        if is_changed or not is_same_box(box, self.box):
            self._restart(point, box)
        elif is_retested:  # Parts that had finished may have to go on.
            stopping = self._stopping
            self._restart(point, box)
            self._stopping = stopping
            self.stop = self._test_point()

    def _restart(self, point: Point, box: Box | None) -> None:
        self.point, self.box, self._start = point, box, point.x
        self._stopping = Stopping.at(point, self._slopes(), self._objective.eps)
        self.stop, self._is_due = self._test_point() or all_fixed(box), True
        parts = self._parts_at(point, box)
        if parts is None:
            self.stop = OUTGROWN
        else:
            self._every_part = parts

    def _begin(self) -> None:
        """Expand the start. That may be costly, so it waits until a step is wanted."""
        parts, point = self._every_part, self.point
        # A loop that changes its loss a little at each step keeps what is costly to compute.
        if self._has_begun and parts.hessian_cost and self._parts.hessian_cost:
            here = parts.carry_over(point, self._table_here())
            self._counters = _Counters(misses=self._counters.misses, is_estimated=True)
        else:
            here, self._counters = parts.expand(point, is_first=True), _Counters()
        self._width = parts.index.shape[1]
        self._all = first_table(gathered(point.x, parts.index), here, self._starts_exact)
        self._work_on(parts, torch.arange(len(here), device=here.device), self._all)
        self._is_due = False

    def _slopes(self) -> Tensor:
        return projected_gradient(self.box, self.point.x, self.point.gradient)

    def _test_point(self) -> Stop | None:
        slopes = self._slopes()
        self.grad_norm = norm(slopes)
        return self._stopping.at_point(self.point, slopes, self.grad_norm, self._tolerances)

    def state_dict(self) -> dict[str, Any]:
        state = {"kind": DENSE, "stopping": dict(vars(self._stopping)), "stop": self.stop}
        if not self._has_begun:
            return state
        return {
            **state,
            "is_due": self._is_due,
            "counters": dict(vars(self._counters)),
            "tensors": [self._start, self._parts.index, self._all, self._numbers, self._table],
            "point": self.point,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._stopping, parts = Stopping.from_state(state["stopping"]), self._every_part
        self.stop = state["stop"] and Stop(*state["stop"])
        if "tensors" not in state:
            return
        device = self.point.x.device
        start, index, every, numbers, table = (tensor.to(device) for tensor in state["tensors"])
        if len(every) != len(parts.index) or not torch.equal(parts.index[numbers], index):
            return
        x, value, magnitude, gradient = state["point"]
        if torch.equal(x.to(device), self.point.x):  # Its sums were taken part by part.
            self.point = Point(self.point.x, value, magnitude, gradient.to(device))
            self.grad_norm = norm(self._slopes())
        self._start, self._all, self._counters = start, every, _Counters(**state["counters"])
        self._width, self._is_due = index.shape[1], state["is_due"]
        self._work_on(parts if len(table) == len(every) else parts.subset(numbers), numbers, table)
