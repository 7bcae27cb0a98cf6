"""Keep a partition in step with a closure that may change between calls."""

import logging
import math
import time
from dataclasses import replace
from enum import IntEnum

import torch
from torch import Tensor

from ..deadline import OutOfTimeError, strictly_until
from ..devices import full_precision
from ..elements.split_loss import SplitLoss
from ..elements.whole import Evaluated, WholeElement
from ..operators.backend_choice import resolve
from ..options import DEFAULT_MEMORY_BUDGET
from ..structure.graph.budget import within_budget
from ..structure.record.record import Obstacle, Reading, Record
from .agreement import Agreement, nudged, replay_of
from .calling import NO_DEPENDENCE, Closure, LossError, Recorded
from .reuse import split_afresh
from .succession import take_over
from .warning import StructureWarning, warn

_log = logging.getLogger("torch_psqn")
_MISMATCH = Obstacle(
    "the closure's value or gradient is not that of the ops that it ran",
    "",
    "Compute the loss with torch ops, and return the total that went through `backward`.",
)
_EDITED = Obstacle(
    "the closure or a hook edits the gradient",
    "",
    "Leave `.grad` as `backward` made it, and use `bounds` to fix variables.",
)
# A partition that takes less is never cut short, as it soon pays for itself.
_LEAST_SECONDS = 0.25
# A record costs about four runs of a small network, so this many looks make its share slight.
_MOST_LOOKS_PER_RECORD = 16


class _RecordAgainError(Exception):
    """The partition is not the closure's, and another record may do better."""


class Change(IntEnum):
    NONE = 0
    VALUES = 1
    STRUCTURE = 2


class Tracker:
    """`loss` is the partition of the closure, as of the last `refresh`.

    With `may_probe`, the closure may be run beside the point, only to see if a warning is due.
    With `may_be_constant`, a loss that does not depend on the variables is no error.
    """

    loss: SplitLoss

    def __init__(
        self,
        closure: Closure,
        backend: str,
        *,
        quiet: bool = False,
        may_probe: bool = True,
        may_be_constant: bool = False,
        memory_budget: int = DEFAULT_MEMORY_BUDGET,
    ) -> None:
        self.closure, self._memory_budget = closure, memory_budget
        self._may_probe, self._may_be_constant = may_probe, may_be_constant
        self._native = resolve(backend, closure.variables.device)
        self.is_quiet = quiet
        self._whole_looks = 0  # In a row, at a closure that stayed whole.
        self._record: Record | None = None
        # The partition holds only at the point where it was last refreshed.
        self.is_local = False
        self.has_detached_parts = False
        # It rests on what should hold elsewhere, but only a look at the closure there can tell.
        self.has_assumptions = self.has_guards = False
        self._is_confirming = self._is_wary = False
        # A partition is cut short then. The next one is not, so that short steps get somewhere.
        self.deadline, self._was_cut = math.inf, False
        self.is_constant = self._has_mismatched = False
        # All that stood in the way of the last partition. The warning names the first.
        self.obstacles: list[Obstacle] = []

    @full_precision()
    def refresh(self, x: Tensor, recorded: Recorded | None = None) -> Change:
        """Follow whatever has changed. The closure is run once, unless it was `recorded` at `x`."""
        while True:
            try:
                return self._follow(x, *(recorded or self.closure.record(x)))
            except _RecordAgainError:
                recorded, self._is_confirming = None, False

    @full_precision()
    def look(self, x: Tensor) -> Change:
        """As `refresh`, but a closure that stays whole is recorded ever more rarely.

        It then serves as its own loss, so a record could only tell that it has come to split.
        """
        looks = self._whole_looks = self._whole_looks + 1
        is_due = looks.bit_count() == 1 or looks % _MOST_LOOKS_PER_RECORD == 0
        if not is_due and self._record is not None and self.loss.structure is None:
            evaluated = self.closure.evaluate(x)
            if evaluated.has_own_gradient or evaluated.loss.requires_grad:
                return self._keep_whole(x, evaluated)
        change = self.refresh(x)
        if change == Change.STRUCTURE or self.loss.structure is not None or self.is_constant:
            self._whole_looks = 0
        return change

    def expect_no_change(self) -> None:
        """The next refresh is within the same step, so a change belies an assumption."""
        self._is_confirming = not self.has_detached_parts

    def _follow(self, x: Tensor, evaluated: Evaluated, record: Record) -> Change:
        is_constant = self._lacks_dependence(record, evaluated)
        if self.closure.edits.is_reshaped:
            record.blocked = record.blocked or _EDITED
        previous, self._record = self._record, None  # An interrupted refresh leaves no partition.
        if is_constant:
            change = self._hold_constant(x, evaluated)
        elif (
            previous is None
            or not record.same_structure(previous)
            or bool(record.blocked) != bool(previous.blocked)
        ):
            change = self._partition(x, evaluated, record)
        elif self.loss.structure is None:
            assert self.loss.whole is not None
            self.loss.whole.remember(x, evaluated)
            change = Change.VALUES
        elif record.same_values(previous) and self._assumptions_hold(record, x, evaluated):
            change = Change.NONE
            record.values = previous.values  # The partition holds these copies anyway.
        elif self.loss.structure.reload(record) and self._reloaded(record, x, evaluated):
            change = Change.VALUES
        else:
            change = self._partition(x, evaluated, record)
        self._is_wary |= self._is_confirming and change != Change.NONE
        is_split, self._is_confirming = self.loss.structure is not None, False
        self.is_local = is_split and (record.is_local or self._is_wary)
        self.has_detached_parts = is_split and record.detached
        self.has_assumptions = is_split and (record.has_functions or record.has_gates)
        self.has_guards = is_split and record.has_guards
        self.is_constant, self._record = (
            is_constant,
            None if is_constant or self._was_cut else record,
        )
        self.closure.plan = replace(self.closure.plan, candidates=record.candidates)
        return change

    def revisit(self, x: Tensor, recorded: Recorded | None) -> None:
        """Refresh within a step, where only the new point can have changed anything."""
        change = self.refresh(x, recorded)
        if change != Change.NONE and self.is_local and self._record and self._record.leaked:
            self._warn([*self._record.local, self._record.leaked])

    def try_out(self, x: Tensor) -> Recorded:
        """Record the closure at a trial point, which may show that a check does more than guard."""
        evaluated, record = self.closure.record(x)
        known = self._record
        # A check may well be there to skip a selection that is empty.
        is_selecting = record.has_gates or (known and known.has_gates)
        if known and known.checked and not is_selecting and record.sites != known.sites:
            self._warn([*known.local, known.checked])
        return evaluated, record

    def _lacks_dependence(self, record: Record, evaluated: Evaluated) -> bool:
        """Whether the loss is a constant. Raise if it may not be one, or cannot be followed."""
        _check_graph(record)
        has_gradient = evaluated.has_own_gradient or evaluated.loss.requires_grad
        if evaluated.has_own_gradient or (has_gradient and (record.roots or record.blocked)):
            return False
        if record.is_local and not record.roots and self._record and self._record.is_local:
            return False  # A branch that happens to be flat.
        if record.roots or not self._may_be_constant:
            raise LossError(NO_DEPENDENCE)
        return True

    def _hold_constant(self, x: Tensor, evaluated: Evaluated) -> Change:
        self._constant = Evaluated(evaluated.loss.detach(), [x], lambda parts: parts[0])
        if not self.is_constant:
            nothing = x.new_zeros(0, dtype=torch.int64)
            self.loss = SplitLoss(WholeElement(lambda _: self._constant, nothing), x, self._native)
        assert self.loss.whole is not None
        self.loss.whole.forget()
        return Change.VALUES if self.is_constant else Change.STRUCTURE

    def _assumptions_hold(self, record: Record, x: Tensor, evaluated: Evaluated) -> bool:
        if not (record.has_functions or record.has_gates):
            return True
        return self._agrees(self.loss, x, evaluated, in_gradient=record.has_functions)

    def _reloaded(self, record: Record, x: Tensor, evaluated: Evaluated) -> bool:
        return self.loss.reload() and self._agrees(
            self.loss, x, evaluated, in_gradient=record.has_functions
        )

    def _partition(self, x: Tensor, evaluated: Evaluated, record: Record) -> Change:
        obstacle = record.blocked
        self._was_cut &= obstacle is None
        _check_precision(record)
        if obstacle is None:
            if self._is_misread(x, evaluated, record) and self._tries_again(record):
                raise _RecordAgainError
            if (loss := self._split_in_time(record, x)) is None:
                return self._keep_whole(x, evaluated)
            structure = loss.structure
            assert structure is not None
            is_heir = self.is_local and take_over(self.loss, loss)
            if is_heir and self._agrees(self.loss, x, evaluated, record.has_functions):
                return Change.VALUES
            obstacles = [*record.local, *structure.obstacles]
            is_whole = not structure.groups and structure.remainder is not None
            if obstacles and is_whole and not structure.leaves_only_extrema:
                obstacle = obstacles[0]  # Nothing split, so the closure itself is the quickest.
            elif self._agrees(loss, x, evaluated, in_gradient=True):
                if record.leaked and not obstacles and self._leak_comes_back(loss, x):
                    obstacles.append(record.leaked)
                self.loss = loss
                _log.info("partitioned the loss into %d groups", len(loss.groups))
                self._warn(obstacles)
                return Change.STRUCTURE
            elif self._tries_again(record):
                raise _RecordAgainError
        change = self._keep_whole(x, evaluated)
        self._warn([obstacle or record.leaked or _MISMATCH])
        return change

    def _is_misread(self, x: Tensor, evaluated: Evaluated, record: Record) -> bool:
        """A replay tells, for far less than a partition, if forward ops give another gradient."""
        closure = self.closure
        if not record.has_functions or closure.plan.reading != Reading.FORWARD:
            return False
        if closure.variables.has_tangent_gradients or (loss := replay_of(record, x)) is None:
            return False
        return not Agreement(loss, record, x, evaluated, closure).holds(in_gradient=True)

    def _split_in_time(self, record: Record, x: Tensor) -> SplitLoss | None:
        split = split_afresh if hasattr(self, "loss") else self.closure.split
        least = math.inf if self._was_cut else _LEAST_SECONDS
        deadline = max(self.deadline, time.perf_counter() + least)
        try:
            with strictly_until(deadline), within_budget(self._memory_budget):
                self._was_cut = False
                return split(record, x, self._native)
        except OutOfTimeError:
            self._was_cut = True
            return None

    def _keep_whole(self, x: Tensor, evaluated: Evaluated) -> Change:
        was_whole = hasattr(self, "loss") and self.loss.structure is None and not self.is_constant
        if not was_whole:
            whole = WholeElement(self.closure.evaluate, torch.arange(len(x), device=x.device))
            self.loss = SplitLoss(whole, x, self._native)
        assert self.loss.whole is not None
        self.loss.whole.remember(x, evaluated)
        return Change.VALUES if was_whole else Change.STRUCTURE

    def _tries_again(self, record: Record) -> bool:
        """After a mismatch, give up one assumption, if any is left."""
        plan = self.closure.plan
        if record.has_functions and plan.reading < Reading.OPAQUE:
            self.closure.plan = replace(plan, reading=Reading(plan.reading + 1))
        elif record.has_gates:
            self.closure.plan = replace(plan, reading=Reading.FORWARD, gates_masks=False)
        elif self._has_mismatched:
            return False
        else:
            # MKL's first threaded sin, say, can lose half its digits:
            # https://github.com/pytorch/pytorch/issues/188792
            self._has_mismatched = True
        return True

    def _agrees(self, loss: SplitLoss, x: Tensor, evaluated: Evaluated, in_gradient: bool) -> bool:
        assert loss.structure is not None
        agreement = Agreement(loss, loss.structure.record, x, evaluated, self.closure)
        return agreement.holds(in_gradient=in_gradient)

    def _leak_comes_back(self, loss: SplitLoss, x: Tensor) -> bool:
        """Tell a value that is only logged, and deserves no warning, from one that is used."""
        if self.is_quiet or not self._may_probe:
            return False
        nearby = nudged(x, 0.01)
        agrees = self._agrees(loss, nearby, self.closure.evaluate(nearby), in_gradient=False)
        self.closure.evaluate(x)
        return not agrees

    def _warn(self, obstacles: list[Obstacle]) -> None:
        self.obstacles = obstacles
        if obstacles and not self.is_quiet:
            self.is_quiet = True
            warn(
                f"Part of the loss could not be split into elements: {obstacles[0]}",
                StructureWarning,
            )


def _check_graph(record: Record) -> None:
    if record.is_stale and not record.roots:
        raise LossError(
            "the loss was computed outside the closure, so it cannot follow the parameters. "
            "Compute it inside the closure."
        )
    if record.is_stale:
        assert record.blocked is not None
        raise LossError(f"the loss cannot follow the parameters: {record.blocked}")


def _check_precision(record: Record) -> None:
    for storage in record.storages:
        if storage.dtype in (torch.float16, torch.bfloat16):
            raise TypeError(
                f"the loss computes in {storage.dtype} (half precision or autocast), which is too "
                "coarse for curvature. Turn autocast off and use float32 or float64."
            )
