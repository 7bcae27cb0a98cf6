"""A run of the solver on a closure: budgets, history, callback and result."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .display.progress import progress_bar
from .objective import ClosureObjective, Counts
from .options import Options
from .result import Iteration, Result
from .solver.bounds import Box
from .solver.stopping import Stop, out_of_budget
from .solver.trust_region import TrustRegion

Callback = Callable[[Result], Any]
_log = logging.getLogger("torch_psqn")
_RUNNING = Stop("running", "The run has not ended.")


@dataclass
class Journal:
    """What outlives a change of the problem."""

    history: deque[Iteration] = field(default_factory=deque)
    counts: Counts = field(default_factory=Counts)
    nit: int = 0
    seconds: float = 0.0


class Run:
    """`shaped` turns the flat vector into the `x` of a result."""

    def __init__(
        self, objective: ClosureObjective, journal: Journal, shaped: Callable[[Tensor], Any]
    ) -> None:
        self.objective, self._journal, self._shaped = objective, journal, shaped
        self.solver: TrustRegion | None = None
        self.stop = _RUNNING
        # False in the middle of an iteration, and after an exception there.
        self.is_intact = False

    def begin(self, x: Tensor, box: Box | None, options: Options) -> None:
        """Follow the closure as it is now, and go on from `x`."""
        self._began = time.perf_counter()
        self._values_before = self._journal.counts.values
        solver, was_intact, self.is_intact = self.solver, self.is_intact, False
        self.stop = _RUNNING
        last = solver.point if solver is not None and was_intact else None
        point, is_changed = self.objective.start(x if box is None else box.project(x), last)
        if solver is None:
            self.solver = TrustRegion(self.objective, options, box, point)
        else:
            solver.follow(point, box, options, is_changed=is_changed)
        self.is_intact = True
        if not self._journal.history:
            self._note(math.nan, True, 0)

    def refuse_non_finite_start(self) -> None:
        stop = self._started.stop
        if stop is not None and stop.status == "non_finite":
            self.stop = stop
            raise ValueError(stop.message)

    def iterate(self, callback: Callback | None) -> None:
        """Iterate until a test or a budget says to stop."""
        solver, journal = self._started, self._journal
        options, first = solver.options, journal.nit
        with progress_bar(options.progress, options.max_iter) as show:
            while (stop := solver.stop or self._spent(journal.nit - first)) is None:
                self.is_intact = False
                report = solver.iterate(self._evaluations_left())
                self.is_intact = True
                journal.nit += 1
                self._note(*report)
                show(solver.point.value, solver.grad_norm, report.radius)
                if self._asks_to_stop(callback):
                    stop = solver.stop or Stop("callback", "The callback asked to stop.")
                    break
        journal.seconds += time.perf_counter() - self._began
        self.stop = stop
        _log.info("%s", stop.message)

    @property
    def has_result(self) -> bool:
        return self.solver is not None and self.objective.has_model

    @property
    def _started(self) -> TrustRegion:
        assert self.solver is not None
        return self.solver

    def _evaluations_left(self) -> float:
        limit = self._started.options.max_eval or math.inf
        return limit - (self._journal.counts.values - self._values_before)

    def _spent(self, iterations: int) -> Stop | None:
        solver = self._started
        options, where = solver.options, (solver.point, solver.grad_norm)
        if iterations >= options.max_iter:
            return out_of_budget("max_iter", options.max_iter, *where)
        if options.max_eval is not None and self._evaluations_left() <= 0:
            return out_of_budget("max_eval", options.max_eval, *where)
        if options.max_time is not None and self.objective.anywhere(
            time.perf_counter() - self._began >= options.max_time
        ):
            return out_of_budget("max_time", options.max_time, *where)
        return None

    def _asks_to_stop(self, callback: Callback | None) -> bool:
        try:
            answer = callback is not None and callback(self.result())
        except StopIteration:
            answer = True
        is_flag = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
        return self.objective.anywhere(is_flag and bool(answer))

    def _note(self, radius: float, accepted: bool, cg_iterations: int) -> None:
        solver, journal = self._started, self._journal
        seconds = journal.seconds + time.perf_counter() - self._began
        where = solver.point.value, solver.grad_norm
        entry = Iteration(journal.nit, *where, radius, accepted, cg_iterations, seconds)
        journal.history.append(entry)
        _log.debug("%s", entry)

    def result(self) -> Result:
        solver, journal, model = self._started, self._journal, self.objective.model
        return Result(
            x=self._shaped(solver.point.x),
            fun=solver.point.value,
            grad_norm=solver.grad_norm,
            success=self.stop.status in ("converged", "target"),
            status=self.stop.status,
            message=self.stop.message,
            nit=journal.nit,
            nfev=journal.counts.values,
            njev=journal.counts.gradients,
            nhev=journal.counts.products,
            method=model.method,
            models=model.names,
            preconditioner=solver.preconditioning.name,
            history=list(journal.history),
        )
