"""A run of the solver on a closure: budgets, history, callback and result."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import astuple, dataclass, field, replace
from typing import Any

from torch import Tensor

from ..closure.calling import Closure
from ..closure.objective import ClosureObjective, Counts
from ..closure.warning import warn
from ..constrained.minimiser import ConstrainedMinimiser
from ..constrained.program.lifting import Reach
from ..constrained.watch import KinkWatch
from ..constraint import Constraint
from ..deadline import until
from ..display.progress import progress_bar
from ..distributed.shared_objective import SharedObjective
from ..distributed.team import Team
from ..operators.selection import UNSTRUCTURED, OverBudgetError
from ..options import Options
from ..result import Iteration, Result
from ..solver.bounds import Box
from ..solver.dense.minimiser import DENSE, DenseMinimiser
from ..solver.protocols import OUTGROWN, Minimiser, Point, Stop
from ..solver.same_point import is_same_point
from ..solver.stopping import out_of_budget
from .last_look import LastLook
from .non_finite import check_start, explained, off_blind_bounds
from .parts import solver_for

Callback = Callable[[Result], Any]
_log = logging.getLogger("torch_psqn")
_RUNNING = Stop("running", "The run has not ended.")
_INTERRUPTED = Stop("interrupted", "An exception ended the step. Step again to go on from here.")
_KINKS_ACROSS_RANKS = (
    "The loss has kinks, as of abs, relu or maximum, which are not solved for exactly with a "
    "process_group. A minimum on one ends as stalled: smooth them, or solve in one process."
)


@dataclass
class Journal:
    """What outlives a change of the problem."""

    history: deque[Iteration] = field(default_factory=deque)
    counts: Counts = field(default_factory=Counts)
    nit: int = 0
    seconds: float = 0.0
    result: Result | None = None
    # A run from a checkpoint, which waits for a closure.
    saved: dict[str, Any] | None = None


class Run:
    """`shaped` turns the flat vector into the `x` of a result.

    `constraints`, whose functions take no argument, are to be set before it begins.
    """

    def __init__(
        self,
        closure: Closure,
        options: Options,
        journal: Journal,
        team: Team | None,
        *,
        shaped: Callable[[Tensor], Any],
        follows_detached: bool,
        quiet: bool = False,
    ) -> None:
        self.closure, self.journal, self.team = closure, journal, team
        self._budgets, self._shaped = options, shaped
        if team is not None:
            closure.variables.refuse_manifolds("process_group")
        parts = closure, options, journal.counts
        self.objective = (
            ClosureObjective(*parts, follows_detached=follows_detached, quiet=quiet)
            if team is None
            else SharedObjective(team, *parts, follows_detached=follows_detached, quiet=quiet)
        )
        self.constraints: list[Constraint] = []
        self.solver: Minimiser | None = None
        self._kinks: KinkWatch | None = None
        self.stop = _RUNNING
        self._completed: Point | None = None

    @property
    def is_intact(self) -> bool:
        """False if an exception struck while the solver was taking up a point."""
        return self.solver is not None and self.solver.point is self._completed

    @property
    def started(self) -> Minimiser:
        assert self.solver is not None
        return self.solver

    def begin(self, box: Box | None, options: Options, *, must_be_finite: bool) -> None:
        """Follow the closure as it is now, and go on from where the variables are."""
        self._budgets, self._began = options, time.perf_counter()
        seconds = options.max_time if self.team is None and not self.constraints else None
        self.objective.tracker.deadline = math.inf if seconds is None else self._began + seconds
        # These two are not the solver's business, and may differ between processes.
        self.options = options = replace(options, progress=False, max_time=None)
        x = self.closure.variables.read()
        if self.constraints:
            self.closure.variables.refuse_manifolds("constraints")
        if self.team is not None:
            if self.constraints:
                raise ValueError(
                    "constraints cannot be used with a process_group. Solve in one process, or "
                    "use bounds or a penalty."
                )
            self._meet(self.team, box, options)
        self._values_before = self.journal.counts.values
        self._box = box
        self._look(x if box is None else box.project(x), must_be_finite)
        self._last_look = LastLook(self.started.point)
        if not self.journal.history:
            self._note(math.nan, True, 0)

    def _look(self, x: Tensor, must_be_finite: bool) -> None:
        options = self.options
        point, may_differ = self.objective.look(x)
        box = self.objective.as_solved(self._box)
        check_start(self.objective, point, box, must_be_finite)
        is_new_model = self.objective.stand_at(point)
        solver, was_intact, self._completed = self.solver, self.is_intact, None
        if isinstance(solver, ConstrainedMinimiser) and (self.constraints or not is_new_model):
            solver.follow(point, box, options.tolerances, is_changed=True)
        elif solver is None or is_new_model or (may_differ and self._watch_kinks()):
            self._choose_solver(point, box)
        else:
            # What stalled a run may be gone with no trace in the value or the gradient.
            is_freed = may_differ and solver.stop is not None and solver.stop.status == "stalled"
            is_same = was_intact and is_same_point(point, solver.point, self.objective)
            solver.follow(point, box, options.tolerances, is_changed=is_freed or not is_same)
            if solver.stop is OUTGROWN:
                self._choose_solver(point, box)
        self._start = point.x
        self._completed = self.started.point
        self.stop = _RUNNING

    def _confirmed_stop(self) -> Stop | None:
        """The solver's stop, if it holds for the closure as it is at that point."""
        solver = self.started
        if self._kinks is not None and self._kinks.has_struck(solver.point.x, solver.stop):
            self.take_interior_point(solver.point, solver.box, "all")
        point, objective = self.started.point, self.objective
        is_due = self.started.stop is not None and self._last_look.is_due(point, objective.eps)
        if is_due and objective.wants_last_look():
            self._look(objective.as_given(point).x, must_be_finite=False)
            self._last_look.seen = self.started.point
        elif (
            solver.stop
            and solver.stop.status == "converged"
            and solver.box
            and not isinstance(self.solver, ConstrainedMinimiser)
        ):
            inside = off_blind_bounds(self.objective, point, solver.box, self._start)
            if inside is not None:
                self._look(
                    self.objective.as_given(point._replace(x=inside)).x, must_be_finite=False
                )
        return self.started.stop

    def restore(self, state: dict[str, Any], saved: Point, box: Box | None, old: Options) -> None:
        """Take up a solver's state, as it was at the `saved` point with that box and options."""
        solver = self.started
        point, own_box = solver.point, solver.box
        is_other = isinstance(solver, DenseMinimiser) and state.get("kind") != DENSE
        if is_other:  # The run goes on with the solver that began it.
            solver = self.solver = solver_for(self.objective, self.options, point, False)
        solver.follow(point, box, old.tolerances, is_changed=is_other)
        solver.load_state_dict(state)
        is_changed = not is_same_point(point, saved, self.objective)
        solver.follow(point, own_box, self.options.tolerances, is_changed=is_changed)
        self._completed = solver.point

    def _watch_kinks(self) -> bool:
        """Whether the loss, as it is now, has kinks that call for the interior-point method."""
        may_lift = not self.closure.variables.placed and self.options.method not in UNSTRUCTURED
        watch = KinkWatch.of(self.objective) if may_lift else None
        is_due = watch is not None and watch.is_due
        if self.team is None:
            self._kinks = watch
            return is_due
        if self.objective.anywhere(is_due):
            warn(_KINKS_ACROSS_RANKS, RuntimeWarning)
        return False

    def _choose_solver(self, point: Point, box: Box | None) -> None:
        options, self.solver = self.options, None
        is_due = self.constraints or self._watch_kinks()
        if not (is_due and self.take_interior_point(point, box, "plain")):
            solver = solver_for(self.objective, options, point)
            solver.follow(point, box, options.tolerances, is_changed=True)
            self.solver = solver

    def take_interior_point(self, point: Point, box: Box | None, reach: Reach) -> bool:
        """Go on with that method, unless it is for kinks alone and would not fit in memory."""
        options, last, self._kinks = self.options, self.journal.result, None
        known = last.multipliers if last is not None and last.success else ()
        solver = ConstrainedMinimiser(
            self.objective, self.constraints, options, self.journal.counts, reach, known
        )
        try:
            solver.follow(point, box, options.tolerances, is_changed=True)
        except OverBudgetError:
            if self.constraints:
                raise
            return False
        self.solver, self._completed = solver, solver.point
        return True

    @property
    def violation(self) -> float:
        return self.solver.violation if isinstance(self.solver, ConstrainedMinimiser) else 0.0

    def _meet(self, team: Team, box: Box | None, options: Options) -> None:
        journal = self.journal
        progress = journal.nit, astuple(journal.counts), self.solver is None, journal.saved is None
        assert isinstance(self.objective, SharedObjective)
        reported = self.objective.meet(box, options, progress)
        if team.has_failed or len(set(reported)) > 1:
            # The ranks' copies of the solver may differ, so all begin anew from the common point.
            self.solver = journal.saved = None
            journal.nit, counts = max(reported)[:2]
            journal.counts.values, journal.counts.gradients, journal.counts.products = counts
            self.objective.forget_shared()
            team.has_failed = False

    def iterate(self, callback: Callback | None) -> None:
        """Iterate until a test or a budget says to stop."""
        # Processes that share a loss must stop together, so they ask between iterations only.
        seconds = self._budgets.max_time if self.team is None else None
        try:
            with until(math.inf if seconds is None else self._began + seconds):
                stop = self._iterate(callback)
            self.stop = explained(stop, self.objective, self.started.point)
        except BaseException:
            self.stop = _INTERRUPTED
            raise
        finally:
            self.journal.seconds += time.perf_counter() - self._began
        _log.info("%s", self.stop.message)

    def _iterate(self, callback: Callback | None) -> Stop:
        journal, options = self.journal, self._budgets
        anywhere, last = self.objective.anywhere, journal.nit + options.max_iter
        is_timed = anywhere(options.max_time is not None)
        is_watched = anywhere(callback is not None)
        with progress_bar(options.progress, options.max_iter) as show:
            while (stop := self._confirmed_stop()) is None:
                solver = self.started
                seconds = time.perf_counter() - self._began
                if journal.nit >= last:
                    return self._spent("max_iter", options.max_iter)
                if self._evaluations_left() <= 0:
                    return self._spent("max_eval", options.max_eval or 0)
                is_late = options.max_time is not None and seconds >= options.max_time
                if is_timed and anywhere(is_late):
                    return self._spent("max_time", options.max_time or 0)
                report = solver.iterate(self._evaluations_left())
                if solver.stop is OUTGROWN:
                    self._choose_solver(solver.point, solver.box)
                self._completed = self.started.point
                journal.nit += 1
                self._note(*report)
                violation = self.violation if self.constraints else None
                show(solver.point.value, solver.grad_norm, report.radius, violation)
                if is_watched:
                    self.objective.as_given(solver.point)  # Needs the ranks with no callback too.
                    if anywhere(self._asks_to_stop(callback)):
                        asked = Stop("callback", "The callback asked to stop.")
                        return self._confirmed_stop() or asked
        return stop

    def _evaluations_left(self) -> float:
        limit = self._budgets.max_eval or math.inf
        return limit - (self.journal.counts.values - self._values_before)

    def _spent(self, option: str, limit: float) -> Stop:
        return out_of_budget(option, limit, self.started.point, self.started.grad_norm)

    def _asks_to_stop(self, callback: Callback | None) -> bool:
        try:
            answer = callback is not None and callback(self.result())
        except StopIteration:
            return True
        is_flag = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
        return is_flag and bool(answer)

    def _note(self, radius: float, accepted: bool, cg_iterations: int) -> None:
        solver, journal = self.started, self.journal
        seconds = journal.seconds + time.perf_counter() - self._began
        where = solver.point.value, solver.grad_norm
        entry = Iteration(journal.nit, *where, radius, accepted, cg_iterations, seconds)
        journal.history.append(entry.with_violation(self.violation))
        _log.debug("%s", entry)

    def result(self) -> Result:
        solver, journal, objective = self.started, self.journal, self.objective
        point = objective.as_given(solver.point)
        result = Result(
            x=self._shaped(point.x),
            fun=point.value,
            grad_norm=solver.grad_norm,
            success=self.stop.status in ("converged", "target"),
            status=self.stop.status,
            message=self.stop.message,
            nit=journal.nit,
            nfev=journal.counts.values,
            njev=journal.counts.gradients,
            nhev=journal.counts.products,
            method=objective.method,
            models=objective.own_model.names,
            preconditioner=solver.preconditioner,
            history=list(journal.history),
        )
        if not isinstance(solver, ConstrainedMinimiser):
            return result
        return replace(
            result,
            method="newton" if self.options.method == "auto" else self.options.method,
            models=solver.models,
            violation=solver.violation,
            multipliers=solver.multipliers(),
        )
