"""Keep the solver that suits a closure, as the closure changes and as the solver meets kinks."""

from typing import Any

from torch import Tensor

from ..closure.objective import ClosureObjective
from ..closure.warning import warn
from ..constrained.minimiser import ConstrainedMinimiser
from ..constrained.program.lifting import Reach
from ..constrained.watch import KinkWatch
from ..constraint import Constraint
from ..distributed.shared_objective import SharedObjective
from ..operators.selection import UNSTRUCTURED, OverBudgetError
from ..options import Options
from ..solver.bounds import Box
from ..solver.dense.minimiser import DENSE, DenseMinimiser
from ..solver.protocols import OUTGROWN, Minimiser, Point, Report, Stop
from ..solver.same_point import is_same_point
from .journal import Journal
from .last_look import LastLook
from .non_finite import check_start, off_blind_bounds
from .parts import solver_for

_KINKS_ACROSS_RANKS = (
    "The loss has kinks, as of abs, relu or maximum, which are not solved for exactly with a "
    "process_group. A minimum on one ends as stalled: smooth them, or solve in one process."
)


class Driver:
    """`constraints`, whose functions take no argument, are to be set before it begins."""

    def __init__(self, objective: ClosureObjective, journal: Journal) -> None:
        self.objective, self._journal = objective, journal
        self.constraints: list[Constraint] = []
        self.solver: Minimiser | None = None
        self._kinks: KinkWatch | None = None
        self._completed: Point | None = None

    @property
    def is_intact(self) -> bool:
        """False if an exception struck while the solver was taking up a point."""
        return self.solver is not None and self.solver.point is self._completed

    @property
    def started(self) -> Minimiser:
        assert self.solver is not None
        return self.solver

    def begin(self, x: Tensor, box: Box | None, options: Options, must_be_finite: bool) -> None:
        self._box, self._options = box, options
        self._look(x if box is None else box.project(x), must_be_finite)
        self._last_look = LastLook(self.started.point)

    def iterate(self, evaluations: float) -> Report:
        solver = self.started
        report = solver.iterate(evaluations)
        if solver.stop is OUTGROWN:
            self._choose_solver(solver.point, solver.box)
        self._completed = self.started.point
        return report

    def _look(self, x: Tensor, must_be_finite: bool) -> None:
        options = self._options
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

    def confirmed_stop(self) -> Stop | None:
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
            solver = self.solver = solver_for(self.objective, self._options, point, False)
        solver.follow(point, box, old.tolerances, is_changed=is_other)
        solver.load_state_dict(state)
        is_changed = not is_same_point(point, saved, self.objective)
        solver.follow(point, own_box, self._options.tolerances, is_changed=is_changed)
        self._completed = solver.point

    def _watch_kinks(self) -> bool:
        """Whether the loss, as it is now, has kinks that call for the interior-point method."""
        is_on_manifold = self.objective.tracker.closure.variables.placed
        may_lift = not is_on_manifold and self._options.method not in UNSTRUCTURED
        watch = KinkWatch.of(self.objective) if may_lift else None
        is_due = watch is not None and watch.is_due
        if not isinstance(self.objective, SharedObjective):
            self._kinks = watch
            return is_due
        if self.objective.anywhere(is_due):
            warn(_KINKS_ACROSS_RANKS, RuntimeWarning)
        return False

    def _choose_solver(self, point: Point, box: Box | None) -> None:
        options, self.solver = self._options, None
        is_due = self.constraints or self._watch_kinks()
        if not (is_due and self.take_interior_point(point, box, "plain")):
            solver = solver_for(self.objective, options, point)
            solver.follow(point, box, options.tolerances, is_changed=True)
            self.solver = solver

    def take_interior_point(self, point: Point, box: Box | None, reach: Reach) -> bool:
        """Go on with that method, unless it is for kinks alone and would not fit in memory."""
        options, last, self._kinks = self._options, self._journal.result, None
        known = last.multipliers if last is not None and last.success else ()
        solver = ConstrainedMinimiser(
            self.objective, self.constraints, options, self._journal.counts, reach, known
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
