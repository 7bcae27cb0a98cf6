"""The total of the ranks' closures, as the solver's objective.

Every rank runs the same solver, which takes its decisions from what the objective returns. All of
that is summed or agreed here, so the ranks stay in step.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..closure.calling import NO_DEPENDENCE, Closure, LossError
from ..closure.objective import ClosureObjective, Counts
from ..elements.split_loss import SplitLoss
from ..elements.whole import Evaluated, WholeElement
from ..operators.selection import METHODS, UNSTRUCTURED
from ..options import Options
from ..solver.protocols import Curvature, Point
from .blocks import WIDEST_WHOLE, Blocks
from .shared_model import SharedModel
from .team import Team, Topic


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
        self._team, self._blocks = team, Blocks(closure.variables)
        if options.preconditioner in ("cholesky", "multigrid") and not self._blocks.is_whole:
            raise ValueError(
                f"preconditioner={options.preconditioner!r} needs the whole matrix, which no rank "
                f"of a process_group holds beyond {WIDEST_WHOLE} variables. Use 'auto', "
                "'block-jacobi', 'jacobi' or 'none'."
            )
        self._shared: SharedModel | None = None
        self._total: SplitLoss | None = None

    @property
    def model(self) -> Curvature:
        return self._shared or self.own_model

    @property
    def method(self) -> str:
        if self._options.method != "auto":
            return self._options.method
        return self._methods[self._shared.prefers_exact] if self._shared else self.own_model.method

    @property
    def eps(self) -> float:
        return torch.finfo(torch.float32 if self._facts.is_single_precision else torch.float64).eps

    @property
    def native(self) -> bool:
        return not self._facts.lacks_kernels

    def anywhere(self, flag: bool) -> bool:
        return bool(self._team.count(flag)[0])

    def preconditioner_name(self, name: str) -> str:
        is_blocked = self._shared is not None and not self._blocks.is_whole
        return "block-jacobi" if is_blocked and name not in ("none", "jacobi") else name

    def forget_shared(self) -> None:
        super().forget_shared()
        if self._model is not None and self._model.loss is self._total:
            self._model = None
        self._shared = self._total = None

    def load_model(self, state: dict[str, Any] | None) -> None:
        super().load_model(state)
        if self._shared is not None:
            self._shared.prefer_exact(self.anywhere(state is not None and state["prefers_exact"]))
            self._shared.forget()

    def value(self, x: Tensor) -> tuple[float, float]:
        value, magnitude = self._team.sum(Topic.VALUE, x[:0], super().value(x), at=x)[1]
        return value, magnitude

    def gradient(self, x: Tensor) -> Tensor:
        return self._team.sum(Topic.GRADIENT, super().gradient(x))[0]

    def _measure(self, x: Tensor) -> Point:
        own = super()._measure(x)
        numbers = own.value, own.magnitude
        gradient, (value, magnitude) = self._team.sum(Topic.GRADIENT, own.gradient, numbers)
        return Point(x, value, magnitude, gradient)

    @property
    def _is_renewed(self) -> bool:
        return self._facts.is_renewed

    def _revisit(self, x: Tensor) -> None:
        if super()._is_renewed:
            super()._revisit(x)

    def _agree(self, is_changed: bool) -> bool:
        tracker, loss = self.tracker, self.tracker.loss
        own = _Facts(
            has_terms=not tracker.is_constant,
            has_squares=self._has_squares,
            is_unsplit=loss.structure is None and not tracker.is_constant,
            is_renewed=super()._is_renewed,
            is_single_precision=super().eps > torch.finfo(torch.float64).eps,
            lacks_kernels=not loss.native,
            needs_model=self._shared is None or self.own_model.loss is not loss,
        )
        is_changed, *facts = map(bool, self._team.count(is_changed, *own))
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
        is_exact = method in ("newton", "gauss-newton")
        if method in UNSTRUCTURED or (self._facts.is_unsplit and not is_exact):
            self._move_total(point, learns=learns)
        else:
            self._move_share(point, learns=learns)

    def _move_total(self, point: Point, *, learns: bool) -> None:
        """Every rank learns the same model, of the total as one element."""
        if self._total is None:
            everything = torch.arange(len(point.x), device=point.x.device)
            whole = WholeElement(lambda x: _evaluated(self._measure(x)), everything)
            self._total = SplitLoss(whole, point.x, self.native)
        assert self._total.whole is not None
        self._total.whole.remember(point.x, _evaluated(point))
        self._move_model(self._total, self._options, point, learns=learns)
        self._shared = None

    def _move_share(self, point: Point, *, learns: bool) -> None:
        loss, options = self.tracker.loss, self._options
        if self.tracker.is_constant or (self._facts.has_squares and not self._has_squares):
            options = replace(options, method="newton")
        if self._model is not None and self._model.loss is loss and self._model.is_invertible:
            point = point._replace(gradient=loss.gradient(point.x))
        # A new model takes its scale from the total's gradient, as in one process.
        if self._move_model(loss, options, point, learns=learns) and self.own_model.is_invertible:
            self.own_model.restart(point.x, loss.gradient(point.x))
        if self._shared is None or self._facts.needs_model:
            self._methods = [self._leading_method(exact) for exact in (False, True)]
            self._shared = SharedModel(self.own_model, self._team, self._blocks)
            self._facts = self._facts._replace(needs_model=False)
        self._shared.forget()

    def _leading_method(self, prefers_exact: bool) -> str:
        """The method that runs on most of the elements' entries."""
        model = self.own_model
        model.prefer_exact(prefers_exact)
        entries = sum(elements.index.numel() for elements in model.loss.groups) + 0.5
        totals = self._team.count(*(entries * (name == model.method) for name in METHODS))
        return METHODS[totals.index(max(totals))]


def _evaluated(point: Point) -> Evaluated:
    return Evaluated(point.x.new_tensor(point.value), [], torch.cat, point.gradient)
