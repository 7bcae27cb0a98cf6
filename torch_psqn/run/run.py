"""A run of the solver on a closure: budgets, history, callback and result."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Any

from torch import Tensor

from ..closure.calling import Closure
from ..closure.objective import ClosureObjective
from ..constrained.minimiser import ConstrainedMinimiser
from ..deadline import until
from ..display.progress import progress_bar
from ..distributed.shared_objective import SharedObjective
from ..distributed.team import Team
from ..options import Options
from ..result import Iteration, Result
from ..solver.bounds import Box
from ..solver.protocols import Stop
from ..solver.stopping import out_of_budget
from .driver import Driver
from .journal import Journal
from .non_finite import explained

Callback = Callable[[Result], Any]
_log = logging.getLogger("torch_psqn")
_RUNNING = Stop("running", "The run has not ended.")
_INTERRUPTED = Stop("interrupted", "An exception ended the step. Step again to go on from here.")


class Run:
    """`shaped` turns the flat vector into the `x` of a result."""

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
        self.driver = Driver(self.objective, journal)
        self.stop = _RUNNING

    def begin(self, box: Box | None, options: Options, *, must_be_finite: bool) -> None:
        """Follow the closure as it is now, and go on from where the variables are."""
        self._budgets, self._began = options, time.perf_counter()
        seconds = options.max_time if self.team is None and not self.driver.constraints else None
        self.objective.tracker.deadline = math.inf if seconds is None else self._began + seconds
        # These two are not the solver's business, and may differ between processes.
        self.options = options = replace(options, progress=False, max_time=None)
        x = self.closure.variables.read()
        if self.driver.constraints:
            self.closure.variables.refuse_manifolds("constraints")
        if self.team is not None:
            if self.driver.constraints:
                raise ValueError(
                    "constraints cannot be used with a process_group. Solve in one process, or "
                    "use bounds or a penalty."
                )
            self._meet(self.team, box, options)
        self._values_before = self.journal.counts.values
        self.driver.begin(x, box, options, must_be_finite)
        self.stop = _RUNNING
        if not self.journal.history:
            self._note(math.nan, True, 0)

    def _meet(self, team: Team, box: Box | None, options: Options) -> None:
        journal = self.journal
        is_new = self.driver.solver is None
        progress = journal.nit, astuple(journal.counts), is_new, journal.saved is None
        assert isinstance(self.objective, SharedObjective)
        reported = self.objective.meet(box, options, progress)
        if team.has_failed or len(set(reported)) > 1:
            # The ranks' copies of the solver may differ, so all begin anew from the common point.
            self.driver.solver = journal.saved = None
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
            self.stop = explained(stop, self.objective, self.driver.started.point)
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
            while (stop := self.driver.confirmed_stop()) is None:
                solver = self.driver.started
                seconds = time.perf_counter() - self._began
                if journal.nit >= last:
                    return self._spent("max_iter", options.max_iter)
                if self._evaluations_left() <= 0:
                    return self._spent("max_eval", options.max_eval or 0)
                is_late = options.max_time is not None and seconds >= options.max_time
                if is_timed and anywhere(is_late):
                    return self._spent("max_time", options.max_time or 0)
                report = self.driver.iterate(self._evaluations_left())
                journal.nit += 1
                self._note(*report)
                violation = self.driver.violation if self.driver.constraints else None
                show(solver.point.value, solver.grad_norm, report.radius, violation)
                if is_watched:
                    self.objective.as_given(solver.point)  # Needs the ranks with no callback too.
                    if anywhere(self._asks_to_stop(callback)):
                        asked = Stop("callback", "The callback asked to stop.")
                        return self.driver.confirmed_stop() or asked
        return stop

    def _evaluations_left(self) -> float:
        limit = self._budgets.max_eval or math.inf
        return limit - (self.journal.counts.values - self._values_before)

    def _spent(self, option: str, limit: float) -> Stop:
        solver = self.driver.started
        return out_of_budget(option, limit, solver.point, solver.grad_norm)

    def _asks_to_stop(self, callback: Callback | None) -> bool:
        try:
            answer = callback is not None and callback(self.result())
        except StopIteration:
            return True
        is_flag = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
        return is_flag and bool(answer)

    def _note(self, radius: float, accepted: bool, cg_iterations: int) -> None:
        solver, journal = self.driver.started, self.journal
        seconds = journal.seconds + time.perf_counter() - self._began
        where = solver.point.value, solver.grad_norm
        entry = Iteration(journal.nit, *where, radius, accepted, cg_iterations, seconds)
        journal.history.append(entry.with_violation(self.driver.violation))
        _log.debug("%s", entry)

    def result(self) -> Result:
        solver, journal, objective = self.driver.started, self.journal, self.objective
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
