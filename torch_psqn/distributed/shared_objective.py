"""The total of the ranks' closures, as the solver's objective.

Every rank runs the same solver on its own entries of the vectors. The solver decides by numbers
that are summed or agreed over the ranks, so they stay in step.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..closure.calling import NO_DEPENDENCE, Closure, LossError
from ..closure.objective import ClosureObjective, Counts
from ..closure.tracking import Change
from ..elements.split_loss import SplitLoss
from ..elements.whole import Evaluated, WholeElement
from ..operators.selection import METHODS, UNSTRUCTURED
from ..options import Options
from ..solver.bounds import Box
from ..solver.protocols import Curvature, Point
from .placement import Placement
from .saving import OtherOwnersError, restored
from .shared_model import CopiedModel, SharedModel, total_of
from .spread import own_entries, own_of, spread
from .team import Team


class _Facts(NamedTuple):
    """What holds on this rank; once agreed, on any rank."""

    has_terms: bool
    has_squares: bool
    is_unsplit: bool
    is_renewed: bool
    is_single_precision: bool
    lacks_kernels: bool
    needs_model: bool


class SharedObjective(ClosureObjective):
    _may_be_constant = True

    def __init__(
        self,
        team: Team,
        closure: Closure,
        options: Options,
        counts: Counts,
        *,
        follows_detached: bool,
        quiet: bool,
    ) -> None:
        super().__init__(closure, options, counts, follows_detached=follows_detached, quiet=quiet)
        self._team, self._placement = team, Placement(team, closure.variables)
        self._shared: SharedModel | CopiedModel | None = None
        self._total: SplitLoss | None = None

    @property
    def model(self) -> Curvature:
        return self._shared or self.own_model

    @property
    def method(self) -> str:
        if self._options.method == "auto" and isinstance(self._shared, SharedModel):
            return self._methods[self._shared.prefers_exact]
        return self.own_model.method if self._options.method == "auto" else self._options.method

    @property
    def eps(self) -> float:
        return torch.finfo(torch.float32 if self._facts.is_single_precision else torch.float64).eps

    @property
    def native(self) -> bool:
        return not self._facts.lacks_kernels

    def representable(self, x: Tensor) -> Tensor:
        variables, halo = self._closure.variables, self._placement.halo
        if len({tensor.dtype.to_real() for tensor in variables.tensors}) == 1:
            return x
        local = halo.local(halo.borrow(own_of(x)), variables.read())
        return spread(halo.own(variables.representable(local)), halo)

    def exact_model(self) -> Curvature | None:
        return self._shared.exact_twin() if isinstance(self._shared, SharedModel) else None

    def misfits(self) -> None:
        return None

    def hessian_product(self, v: Tensor) -> Tensor | None:
        if not isinstance(self._shared, SharedModel):
            return None
        before, product = self._counts.products, self._shared.exact_product(v)
        self._counts.products = before + (product is not None)  # The same on all ranks.
        return product

    def explain_non_finite(self, x: Tensor | None = None) -> str | None:
        if (x := self._recent_non_finite if x is None else x) is None:
            return None
        loss, local, rank = self.tracker.loss, self._placement.local(x), self._team.rank
        own = loss.explain_non_finite(local, self._closure.variables.names_of)
        # A value that is not finite says more than another rank's slope.
        report = own and (math.isfinite(loss.value(local)[0]), rank, f"on rank {rank}, {own}")
        reports = [found for found in self._team.gather("cause", report) if found]
        return min(reports)[2] if reports else None

    def names_of(self, positions: Sequence[int]) -> str:
        """For the places that `least_entries` gives."""
        halo, name = self._placement.halo, self._closure.variables.name_of
        where = f" of rank {self._team.rank}" if self._placement.is_numbered else ""
        own = [name(int(halo.owned[entry])) + where for entry in own_entries(positions, halo)]
        return ", ".join(chain(*self._team.gather("names", own)))

    def anywhere(self, flag: bool) -> bool:
        return self._team.any("anywhere", flag)

    def meet(self, box: Box | None, options: Options, progress: Any) -> list[Any]:
        """Check that all ranks were given the same problem. Return the `progress` of each."""
        alike = {f"option {k}": value for k, value in asdict(options).items() if k != "backend"}
        return self._placement.meet(box, alike, progress)

    def as_solved(self, box: Box | None) -> Box | None:
        return self._placement.box(box)

    def as_given(self, point: Point) -> Point:
        return self._placement.as_given(point)

    def as_loaded(self, saved: dict[str, Any]) -> dict[str, Any]:
        vectors = {name: saved[name] for name in ("point", "box", "solver")}
        halo, like = self._placement.halo, self._placement.given.x
        try:
            is_whole = isinstance(saved["point"][0], Tensor)
            if is_whole and (self._placement.is_numbered or len(saved["point"][0]) != halo.size):
                raise OtherOwnersError
            return {**saved, **restored(vectors, halo, like.device, is_whole=is_whole)}
        except OtherOwnersError:
            return {**saved, "solver": None}

    def forget_shared(self) -> None:
        super().forget_shared()
        if self._model is not None and self._model.loss is self._total:
            self._model = None
        self._shared = self._total = None
        self._placement.forget()

    def load_model(self, state: dict[str, Any] | None) -> None:
        if isinstance(self._shared, CopiedModel) and self.anywhere(state is None):
            state = None  # The copies must be alike.
        super().load_model(state)
        if isinstance(self._shared, SharedModel):
            self._shared.prefer_exact(self.anywhere(state is not None and state["prefers_exact"]))
            self._shared.forget()

    def look(self, x: Tensor) -> tuple[Point, bool]:
        settled, self._settled, self._trial = self._settled, None, None
        is_changed = self._agree(self.tracker.refresh(x) != Change.NONE or self.tracker.is_local)
        if is_changed or not self._placement.is_planned:
            is_changed |= self._plan(x, may_move=True)
        self.count_point()
        start = self._placement.start_at(x)
        if not is_changed and settled is not None and torch.equal(start, settled.x):
            self._settled = settled
        point = self._settled or self._measure(start)
        self._placement.accept(point)
        return point, is_changed

    def advance(self, point: Point) -> Point:
        point = super().advance(point)
        self._placement.accept(point)
        return point

    def value(self, x: Tensor) -> tuple[float, float]:
        value, magnitude = self._team.sum("value", *super().value(self._placement.local(x)))
        return value, magnitude

    def gradient(self, x: Tensor) -> Tensor:
        return total_of(super().gradient(self._placement.local(x)), self._placement.halo)

    def _measure(self, x: Tensor) -> Point:
        own = super()._measure(self._placement.local(x))
        value, magnitude = self._team.sum("value", own.value, own.magnitude)
        return Point(x, value, magnitude, total_of(own.gradient, self._placement.halo))

    @property
    def is_renewed(self) -> bool:
        return self._facts.is_renewed

    def _revisit(self, x: Tensor) -> None:
        local = self._placement.local(x)
        # A detached part may read any variable.
        if not self._placement.is_numbered and self.anywhere(self.tracker.has_detached_parts):
            whole = self._placement.in_full(x)
            local = local if self.tracker.is_local else whole
        if super().is_renewed:
            super()._revisit(local)
        self._plan(local, may_move=False)

    def _plan(self, local: Tensor, *, may_move: bool) -> bool:
        # A closure that decides by value may read other variables at the next point.
        loss = None if self.tracker.is_local else self.tracker.loss
        return self._placement.plan(loss, local, may_move=may_move)

    def _agree(self, is_changed: bool) -> bool:
        tracker, loss = self.tracker, self.tracker.loss
        own = _Facts(
            has_terms=not tracker.is_constant,
            has_squares=self._has_squares,
            is_unsplit=loss.structure is None and not tracker.is_constant,
            is_renewed=super().is_renewed,
            is_single_precision=super().eps > torch.finfo(torch.float64).eps,
            lacks_kernels=not loss.native,
            needs_model=self._shared is None or self.own_model.loss is not loss,
        )
        is_changed, *facts = map(bool, self._team.sum("facts", is_changed, *own))
        self._facts = _Facts(*facts)
        if not self._facts.has_terms:
            raise LossError(f"on every rank, {NO_DEPENDENCE}")
        return is_changed

    @property
    def _has_squares(self) -> bool:
        is_asked = self._options.method == "gauss-newton"
        return is_asked and any(elements.group.products for elements in self.tracker.loss.groups)

    def _move(self, point: Point, *, learns: bool) -> None:
        method = self._options.method
        # A learnt model of an unsplit share would be stiff in the variables of all other shares.
        reads_all = self._facts.is_unsplit and not self._placement.is_numbered
        if method in UNSTRUCTURED or (reads_all and method not in ("newton", "gauss-newton")):
            self._move_total(point, learns=learns)
        else:
            self._move_share(point, learns=learns)

    def _move_total(self, point: Point, *, learns: bool) -> None:
        """Every rank learns a copy of one model, of the total as one element."""
        halo = self._placement.halo
        whole = self._whole(point)
        if self._total is None or self._total.n_variables != halo.size:
            everything = torch.arange(halo.size, device=whole.x.device)
            self._total = SplitLoss(WholeElement(self._evaluate, everything), whole.x, self.native)
        assert self._total.whole is not None
        self._total.whole.remember(whole.x, _evaluated(whole))
        is_new = self._move_model(self._total, self._options, whole, learns=learns)
        if is_new or self._shared is None or self._shared.halo is not halo:
            self._shared = CopiedModel(self.own_model, halo)

    def _whole(self, point: Point) -> Point:
        whole = self._placement.halo.whole
        return point._replace(x=whole(own_of(point.x)), gradient=whole(own_of(point.gradient)))

    def _evaluate(self, whole: Tensor) -> Evaluated:
        halo = self._placement.halo
        return _evaluated(self._whole(self._measure(spread(halo.own_of_whole(whole), halo))))

    def _move_share(self, point: Point, *, learns: bool) -> None:
        loss, options, halo = self.tracker.loss, self._options, self._placement.halo
        if self.tracker.is_constant or (self._facts.has_squares and not self._has_squares):
            options = replace(options, method="newton")
        is_new = self._facts.needs_model or not isinstance(self._shared, SharedModel)
        # A new model takes its scale from the total's largest slope, as in one process.
        x = self._placement.local(point.x)
        slopes = (point.gradient.abs().max() if is_new else x.new_zeros(())).expand(len(x))
        if self._model is not None and self._model.loss is loss and self._model.is_invertible:
            slopes = loss.gradient(x)
        own = point._replace(x=x, gradient=slopes)
        if self._move_model(loss, options, own, learns=learns) and self.own_model.is_invertible:
            self.own_model.restart(x, loss.gradient(x))
        if is_new or not isinstance(self._shared, SharedModel) or self._shared.halo is not halo:
            self._methods = [self._leading_method(exact) for exact in (False, True)]
            old, variables = self._shared, self._closure.variables
            self._shared = SharedModel(self.own_model, halo, variables, self.tracker.is_constant)
            if learns and isinstance(old, SharedModel) and old.has_sought_twin:
                self._shared.exact_twin()  # One rank alone may ask for it, to save the solver.
            self._facts = self._facts._replace(needs_model=False)
        self._shared.forget()

    def _leading_method(self, prefers_exact: bool) -> str:
        """The method that runs on most of the elements' entries."""
        model = self.own_model
        model.prefer_exact(prefers_exact)
        entries = sum(elements.index.numel() for elements in model.loss.groups) + 0.5
        totals = self._team.sum("method", *(entries * (name == model.method) for name in METHODS))
        return METHODS[totals.index(max(totals))]


def _evaluated(point: Point) -> Evaluated:
    return Evaluated(point.x.new_tensor(point.value), [], torch.cat, point.gradient)
