"""Dense matrices for each of the small independent parts of a loss, straight from its elements."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..devices import widened
from ..elements.bends import bend_rows
from ..elements.differentiation import Derivatives
from ..elements.interface import Elements, Scatterer
from ..elements.probes import product_rows, rounding_row
from ..elements.split_loss import SplitLoss
from .components import Components, small_components

# Copies of the parts' matrices that an iteration holds.
_COPIES = 12


class _Share(NamedTuple):
    """A group's elements in these parts."""

    elements: Elements
    owners: Tensor  # The part of each.
    has_stand_in: bool


class SmallParts:
    """The dense solver's `Parts`. Its `Expansion` says what the tables hold."""

    hessian_cost: int | None = None
    gained = 0.0

    def __init__(self, loss: SplitLoss, index: Tensor, shares: list[_Share], layers: int) -> None:
        self._loss, self.index, self._shares = loss, index, shares
        n = index.shape[1]
        self._width = 2 + 3 * n + layers * n * n
        self._layers = layers
        self.accuracy = torch.finfo(loss.dtype).eps
        # Each variable's place in its part. That of an unused slot is beyond any table.
        self._places = index.new_empty(loss.n_variables + 1, dtype=torch.int32)
        self._places[index] = torch.arange(n, dtype=torch.int32, device=index.device)
        self._places[-1] = -1
        self._products: dict[bool, list[Scatterer]] = {}

    @property
    def offset(self) -> float:
        return self._loss.offset

    def expand(self, point: tuple[Tensor, float, float, Tensor], is_first: bool) -> Tensor:
        return self._table_at(point[0])

    def carry_over(self, point: tuple[Tensor, float, float, Tensor], last: Tensor) -> Tensor:
        return self._table_at(point[0])

    def try_out(self, x: Tensor, last: Callable[[], Tensor], last_x: Tensor) -> Tensor:
        return self._table_at(x)

    def _table_at(self, x: Tensor) -> Tensor:
        z, out = self._loss.extend(x), x.new_zeros(len(self.index) * self._width + 1)
        for add in self._expanders:
            add(z, out)
        table = widened(out[:-1]).view(-1, self._width)
        if self._loss.linear is not None:
            slopes = widened(self._loss.extend_direction(self._loss.linear)[self.index])
            terms = slopes * z[self.index]
            table[:, 0] += terms.sum(1)
            table[:, 1] += terms.abs().sum(1)
            table[:, 2 : 2 + slopes.shape[1]] += slopes
        return table

    def products(self, x: Tensor, here: Tensor, v: Tensor, exact: bool) -> Tensor:
        z = self._loss.extend(x)
        if exact not in self._products:
            self._products[exact] = [
                elements.scatterer(
                    product_rows(elements.derivatives, exact or not has_stand_in),
                    elements.index,
                    len(z),
                )
                for elements, _, has_stand_in in self._shares
            ]
        direction, out = torch.zeros_like(z), torch.zeros_like(z)
        direction[self.index] = v.to(z.dtype)
        for add in self._products[exact]:
            add(z, out, direction)
        out[-1] = 0
        return widened(out[self.index])

    def rounding(self, x: Tensor) -> Tensor:
        z, out = self._loss.extend(x), x.new_zeros(len(self.index))
        for elements, owners, _ in self._shares:
            elements.scatterer([rounding_row(elements.derivatives)], owners[None], len(out))(z, out)
        return widened(out).nan_to_num_(0, 0) * self.accuracy

    def subset(self, chosen: Tensor) -> "SmallParts":
        numbers = torch.full_like(self.index[:, 0], -1, dtype=torch.int32)
        numbers[chosen] = torch.arange(len(chosen), dtype=torch.int32, device=chosen.device)
        shares = []
        for elements, owners, has_stand_in in self._shares:
            owners = numbers.index_select(0, owners)
            if len(kept := (owners >= 0).nonzero()[:, 0]):
                shares.append(_Share(elements.subset(kept), owners[kept], has_stand_in))
        return SmallParts(self._loss, self.index[chosen], shares, self._layers)

    @cached_property
    def _expanders(self) -> list[Scatterer]:
        return [self._expander(share) for share in self._shares]

    def _expander(self, share: _Share) -> Scatterer:
        elements, (count, n) = share.elements, self.index.shape
        kinds = ("exact", "gauss-newton" if share.has_stand_in else "exact")[: self._layers]
        pairs = tuple(elements.group.pairs)
        rows, layout = _rows_of(elements.derivatives, pairs, kinds, bool(elements.group.products))
        # Elements whose variables have the same places in their parts need those worked out once.
        places = self._places.index_select(0, elements.index.flatten()).view(elements.index.shape)
        if bool((places == places[:, :1]).all()):
            places = places[:, :1]
        field, left, right = layout.to(places.device).unbind(1)
        places = torch.cat([places, places.new_zeros(1, places.shape[1])])
        left, right = places[left], places[right]
        starts = field.new_tensor([0, 1, 2, 2 + n, 2 + 2 * n, 2 + 3 * n, 2 + 3 * n + n * n]).int()[
            field
        ]
        slots = (starts[:, None] + left * n + right) + share.owners * self._width
        if bool((places < 0).any()):
            slots.masked_fill_((left < 0) | (right < 0), count * self._width)
        return elements.scatterer(rows, slots, count * self._width + 1)


@lru_cache(maxsize=64)
def _rows_of(
    derivatives: Derivatives,
    pairs: tuple[tuple[int, int], ...],
    kinds: tuple[str, ...],
    is_squares: bool,
) -> tuple[list[int], Tensor]:
    """The rows of an expansion, each with its field in the table and two slots, or -1 for none."""
    rows, layout = [derivatives.value, derivatives.magnitude], [(0, -1, -1), (1, -1, -1)]
    for field, vector in enumerate([derivatives.gradient, *bend_rows(derivatives, is_squares)], 2):
        rows += vector
        layout += [(field, -1, slot) for slot in range(derivatives.n_slots)]
    for field, kind in enumerate(kinds, 5):
        rows += derivatives.halved(kind, list(pairs))
        layout += [(field, *pair) for pair in pairs]
    kept = [place for place, row in enumerate(rows) if place < 2 or row != derivatives.program.zero]
    return [rows[p] for p in kept], torch.tensor([layout[p] for p in kept], device="cpu")


def small_parts(
    loss: SplitLoss, stand_ins: tuple[bool, ...], largest: int, memory_budget: int
) -> SmallParts | None:
    """None unless each part has at most `largest` variables, and their matrices fit in memory."""
    found = small_components(loss, largest)
    if found is None:
        return None
    layers, entries = 1 + any(stand_ins), len(found.sizes) * (int(found.sizes.max()) + 2) ** 2
    slots = sum(len(e.group.pairs) * e.group.n_elements for e in loss.groups)
    if layers * (8 * _COPIES * entries + 4 * slots) > min(memory_budget, 2**34):
        return None
    part = np.append(found.part, np.int32(0))
    shares = [
        _Share(
            elements,
            torch.from_numpy(part[elements.group.index.min(0, initial=loss.n_variables)]).to(
                loss.device
            ),
            flag,
        )
        for elements, flag in zip(loss.groups, stand_ins, strict=True)
    ]
    return SmallParts(loss, _padded(found).to(loss.device), shares, layers)


def _padded(found: Components) -> Tensor:
    """[P, n]: the variables of each part, and then the number of all variables."""
    index = np.full((len(found.sizes), found.sizes.max()), len(found.part))
    index[np.arange(index.shape[1]) < found.sizes[:, None]] = found.part.argsort(kind="stable")
    return torch.from_numpy(index)
