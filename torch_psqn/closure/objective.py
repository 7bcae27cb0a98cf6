"""A closure as the solver's objective: its partition and its model, kept current."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..elements.split_loss import SplitLoss
from ..elements.whole import Evaluated
from ..operators.misfits import Misfits
from ..operators.model import Model
from ..operators.selection import UNSTRUCTURED, ModelOptions
from ..operators.small_parts import SmallParts, small_parts
from ..options import Options
from ..solver.bounds import Box
from ..solver.protocols import Curvature, Point
from ..structure.record.record import Record
from .calling import Closure
from .fingerprint import is_same_layout, layout_of, ops_of
from .tracking import Change, Tracker

# Values, of which a stall takes about this many.
_RECENT = 100


@dataclass
class Counts:
    values: int = 0
    gradients: int = 0
    products: int = 0

    def count_product(self) -> None:
        self.products += 1


class _Trial(NamedTuple):
    x: Tensor
    evaluated: Evaluated
    record: Record


class ClosureObjective:
    """With `follows_detached`, detached functions of the variables are renewed every iteration."""

    _may_be_constant = False

    def __init__(
        self,
        closure: Closure,
        options: Options,
        counts: Counts,
        *,
        follows_detached: bool,
        quiet: bool,
    ) -> None:
        self._closure, self._counts = closure, counts
        self._follows_detached = follows_detached
        self.tracker = Tracker(
            closure,
            options.backend,
            quiet=quiet or options.method in UNSTRUCTURED,
            may_probe=False,  # The closure must see no point that breaks a bound.
            may_be_constant=self._may_be_constant,
            memory_budget=options.memory_budget,
        )
        self._options = ModelOptions(
            options.method, options.memory, options.initial, options.memory_budget
        )
        self._model: Model | None = None
        # Where the model stands. None while it moves, and so after an exception there.
        self._settled: Point | None = None
        self._trial: _Trial | None = None
        self._magnitude = 0.0
        self._non_finite: tuple[Tensor, int] | None = None

    @property
    def own_model(self) -> Model:
        """The model that this process holds."""
        assert self._model is not None
        return self._model

    @property
    def model(self) -> Curvature:
        return self.own_model

    @property
    def method(self) -> str:
        return self.own_model.method

    @property
    def eps(self) -> float:
        return max(self._closure.variables.eps, torch.finfo(self._closure.loss_dtype).eps)

    @property
    def native(self) -> bool:
        return self.tracker.loss.native

    def representable(self, x: Tensor) -> Tensor:
        return self._closure.variables.representable(x)

    @property
    def may_change(self) -> bool:
        return self.is_renewed or bool(self._closure.variables.placed)

    def note_non_finite(self, x: Tensor) -> None:
        self._non_finite = x, self._counts.values

    def explain_non_finite(self, x: Tensor | None = None) -> str | None:
        """Which op is NaN or infinite at `x`, or else at a trial of the last few iterations."""
        x = self._recent_non_finite if x is None else x
        return None if x is None else self.tracker.loss.explain_non_finite(x, self.names_of)

    @property
    def _recent_non_finite(self) -> Tensor | None:
        if self._non_finite and self._counts.values < self._non_finite[1] + _RECENT:
            return self._non_finite[0]
        return None

    def exact_model(self) -> Curvature | None:
        return None if self.tracker.loss.whole else self.own_model.exact_twin

    def hessian_product(self, v: Tensor) -> Tensor | None:
        return self.own_model.exact_product(v)

    def small_parts(self, largest: int) -> SmallParts | None:
        """None unless the loss falls into parts of at most so many variables each."""
        model, budget = self.own_model, self._options.memory_budget
        if self.tracker.is_local or (stand_ins := model.stand_ins) is None:
            return None
        find = partial(small_parts, model.loss, stand_ins, largest, budget)
        return model.loss.remember((small_parts, stand_ins, largest, budget), find)

    def misfits(self) -> Misfits | None:
        loss = self.tracker.loss
        is_plain = not (self.tracker.is_local or loss.whole or loss.has_long_sums)
        if not (is_plain and all(elements.is_symbolic for elements in loss.groups)):
            return None
        return loss.remember(Misfits, partial(Misfits, loss))

    def names_of(self, positions: Sequence[int]) -> str:
        return self._closure.variables.names_of(positions)

    def anywhere(self, flag: bool) -> bool:
        """Whether `flag` is set in any process that shares the loss."""
        return flag

    def as_solved(self, box: Box | None) -> Box | None:
        """The bounds on the solver's vectors, which across processes hold only a part."""
        return box

    def as_given(self, point: Point) -> Point:
        """A point of the solver, laid out like the variables."""
        return point

    def as_loaded(self, saved: dict[str, Any]) -> dict[str, Any]:
        """A saved run, with vectors like the solver's."""
        return saved

    def forget_shared(self) -> None:
        """Drop whatever the processes that share the loss must hold alike."""
        self._settled = None

    def load_model(self, state: dict[str, Any] | None) -> None:
        """Take the saved model, if this process has one that fits."""
        if state is not None:
            self.own_model.load_state_dict(state)

    def look(self, x: Tensor) -> tuple[Point, bool]:
        """Run the closure at `x`. Return the point, and whether the loss may be another one."""
        settled, self._settled, self._trial = self._settled, None, None
        self._closure.variables.recentre(x, is_final=True)
        is_changed = self.tracker.look(x) != Change.NONE or self.tracker.is_local
        is_changed = self._agree(is_changed)
        self.count_point()
        if not is_changed and settled is not None and torch.equal(x, settled.x):
            self._settled = settled
        return self._settled or self._measure(x), is_changed

    def wants_last_look(self) -> bool:
        """Whether a stop says nothing of the closure as it is now, until `look` confirms it."""
        tracker = self.tracker
        is_unsure = tracker.has_detached_parts or tracker.has_assumptions or tracker.has_guards
        if self._closure.variables.has_irregular_charts:
            return True
        is_wanted = self.anywhere(is_unsure and not self.is_renewed)
        if is_wanted:
            tracker.expect_no_change()
        return is_wanted

    def stand_at(self, point: Point) -> bool:
        """Bring the model to a point that no step led to. Return whether it is a new model."""
        if point is self._settled:
            return False
        before = self._model and self.model
        self._move(point, learns=False)
        self._settled = point
        return self.model is not before

    def advance(self, point: Point) -> Point:
        self._settled = None
        if is_recentred := self._closure.variables.recentre(point.x):
            self._trial = None
        if is_recentred or self.is_renewed:
            self._revisit(point.x)
            self._agree(True)
            self.count_point()
            point = self._measure(point.x)
        self._move(point, learns=True)
        self._settled, self._trial = point, None
        return point

    def value(self, x: Tensor) -> tuple[float, float]:
        self._counts.values += 1
        if not self.tracker.is_local:
            return self.tracker.loss.value(x)
        self._trial = None  # Frees the old graph first.
        self._trial = _Trial(x, *self.tracker.try_out(x))  # If accepted, it needs no second run.
        value = float(self._trial.evaluated.loss.detach())
        return value, max(abs(value), self._magnitude)

    def gradient(self, x: Tensor) -> Tensor:
        self._counts.gradients += 1
        if not self.tracker.is_local:
            return self.tracker.loss.gradient(x)
        if self._trial is None or self._trial.x is not x:
            self._trial = None
            self._trial = _Trial(x, *self.tracker.try_out(x))
        return self._trial.evaluated.gradient() / self._closure.edits.scale

    @property
    def is_renewed(self) -> bool:
        """Whether the closure must be looked at again at each accepted point."""
        return self.tracker.is_local or (self.tracker.has_detached_parts and self._follows_detached)

    def _revisit(self, x: Tensor) -> None:
        trial = self._trial
        self.tracker.revisit(x, trial[1:] if trial is not None and trial.x is x else None)

    def _agree(self, is_changed: bool) -> bool:
        """Tell the processes that share the loss of a refresh. Return whether any saw a change."""
        return is_changed

    def count_point(self) -> None:
        self._counts.values += 1
        self._counts.gradients += 1

    def _measure(self, x: Tensor) -> Point:
        value, magnitude = self.tracker.loss.value(x)
        self._magnitude = magnitude if math.isfinite(magnitude) else 0.0
        return Point(x, value, magnitude, self.tracker.loss.gradient(x))

    def _move(self, point: Point, *, learns: bool) -> None:
        self._move_model(self.tracker.loss, self._options, point, learns=learns)

    def _move_model(
        self, loss: SplitLoss, options: ModelOptions, point: Point, *, learns: bool
    ) -> bool:
        """Give a new partition a new model, and say whether that happened."""
        old = self._model
        if old is not None and old.loss is loss:
            (old.advance if learns else old.restart)(point.x, point.gradient)
            return False
        new = Model(loss, options, point.x, point.gradient, self._counts.count_product)
        is_alike = old is not None and old.is_learnt and ops_of(old.loss) == ops_of(loss)
        if old is not None and is_alike and is_same_layout(layout_of(old), layout_of(new)):
            new.load_state_dict(old.state_dict())  # As for a new batch with other labels.
        self._model = new
        return True
