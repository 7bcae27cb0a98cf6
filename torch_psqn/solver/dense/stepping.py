"""The two halves of an iteration on the flat vectors: in torch, or in the kernels of csrc/dense."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...devices import widened
from ...kernels import backend
from ..bounds import Box
from ..protocols import Point
from .batch import Batch, Rules
from .judgement import GOOD_RATIO, judge
from .parts import Expansion, Parts
from .proposal import Proposal, is_exact, propose
from .spectrum import Spectrum, is_blurred, sharpen


class Totals(NamedTuple):
    """Sums over the parts at work."""

    value: float
    magnitude: float
    finished: float
    accepted: float
    exact: float
    radius: float
    misses: float  # Steps that the model predicted badly.
    change: float
    non_finite: float
    owed: float


class Judged(NamedTuple):
    table: Tensor
    x: Tensor
    gradient: Tensor
    totals: Totals


class Stepper(Protocol):
    def propose(self, table: Tensor, x: Tensor, rules: Rules) -> tuple[Tensor, Tensor]:
        """The table of a `Proposal`, and the trial point."""

    def judge(
        self, table: Tensor, plans: Tensor, trial: Tensor, tried: Tensor, at: Point, rules: Rules
    ) -> Judged: ...


class TorchStepper:
    def __init__(self, parts: Parts, walls: Box) -> None:
        self._parts, self._walls, self._width = parts, walls, parts.index.shape[1]

    def propose(self, table: Tensor, x: Tensor, rules: Rules) -> tuple[Tensor, Tensor]:
        batch = Batch.of(table, self._width)
        plans, end = propose(batch, self._walls, _product(self._parts, batch, x), rules)
        if not rules.may_resume:
            end = torch.where(batch.verdict[:, None] > 0, batch.x, end)
        return plans, placed(end, x, self._parts.index)

    def judge(
        self, table: Tensor, plans: Tensor, trial: Tensor, tried: Tensor, at: Point, rules: Rules
    ) -> Judged:
        old, index = Batch.of(table, self._width), self._parts.index
        plan = Proposal.of(plans, self._width)
        table = judge(old, plan, gathered(trial, index), tried, self._walls, rules)
        if not rules.may_resume:
            frozen = old._replace(accepted=0 * old.verdict, change=0 * old.verdict).table()
            table = torch.where(old.verdict[:, None] > 0, frozen, table)
        new = Batch.of(table, self._width)
        here, is_miss = Expansion.of(new.here, self._width), ~((new.ratio - 1).abs() < GOOD_RATIO)
        terms = here.value, here.magnitude, new.verdict.sign(), new.accepted, new.uses_exact
        more = (
            new.radius,
            is_miss,
            new.change,
            ~tried[:, : 2 + self._width].sum(1).isfinite(),
            new.owed,
        )
        sums = torch.stack([column.to(table.dtype) for column in (*terms, *more)]).sum(1)
        flat = placed(new.x, at.x, index), placed(here.gradient, at.gradient, index)
        return Judged(table, *flat, Totals(*sums.tolist()))


class NativeStepper:
    def __init__(self, parts: Parts, walls: Box, layers: int, size: int) -> None:
        self._parts, (count, n) = parts, parts.index.shape
        self._kernels = backend.load("dense").Stepper(parts.index, *walls, n, layers, size)
        self._spectra = walls.low.new_empty(count, n + n * n)
        self._plans = walls.low.new_empty(count, len(Proposal._fields) - 1 + n)

    def propose(self, table: Tensor, x: Tensor, rules: Rules) -> tuple[Tensor, Tensor]:
        trial, threads = x.clone(), torch.get_num_threads()
        run, spectra, plans = self._kernels.propose, self._spectra, self._plans
        if run(table, spectra, False, plans, trial, rules, threads):
            self._sharpen(table, x, rules)
            run(table, spectra, True, plans, trial, rules, threads)
        return plans, trial

    def _sharpen(self, table: Tensor, x: Tensor, rules: Rules) -> None:
        parts, (count, n) = self._parts, self._parts.index.shape
        chosen = is_blurred(self._spectra[:, :n], rules.accuracy).any(1).nonzero()[:, 0]
        if len(chosen) < count:
            parts, table = parts.subset(chosen), table[chosen]
        rows = self._spectra[chosen]
        blurred = Spectrum(rows[:, :n], rows[:, n:].unflatten(1, (n, n)))
        values, vectors = sharpen(blurred, _product(parts, Batch.of(table, n), x), rules.accuracy)
        self._spectra[chosen] = torch.cat([values, vectors.flatten(1)], 1)

    def judge(
        self, table: Tensor, plans: Tensor, trial: Tensor, tried: Tensor, at: Point, rules: Rules
    ) -> Judged:
        outputs = torch.empty_like(table), at.x.clone(), at.gradient.clone()
        threads = torch.get_num_threads()
        totals = self._kernels.judge(table, plans, trial, tried, *outputs, rules, threads)
        return Judged(*outputs, Totals(*totals))


def _product(parts: Parts, batch: Batch, x: Tensor) -> Callable[[Tensor], Tensor]:
    """With each part's own kind of matrix, where its next step starts."""

    def product(v: Tensor) -> Tensor:
        base = placed(batch.base, x, parts.index) if batch.owed.any() else x
        wants_exact = is_exact(batch)[:, None]
        if wants_exact.all():
            return parts.products(base, batch.there, v, True)
        images = parts.products(base, batch.there, v, False)
        if not wants_exact.any():
            return images
        return torch.where(wants_exact, parts.products(base, batch.there, v, True), images)

    return product


def gathered(flat: Tensor, index: Tensor) -> Tensor:
    """Each part's entries, with 0 for padding."""
    return widened(torch.cat([flat, flat.new_zeros(1)])[index])


def placed(rows: Tensor, flat: Tensor, index: Tensor) -> Tensor:
    return torch.cat([flat, flat[:1]]).index_put_((index,), rows.to(flat.dtype))[:-1]
