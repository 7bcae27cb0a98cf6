"""How far each element strays from its own quadratic model over a step, and whose fault that is."""

from functools import cached_property, reduce

import torch
from torch import Tensor

from ..elements.bends import bend_rows
from ..elements.interface import Elements, Runner, Scatterer
from ..elements.probes import product_rows
from ..elements.split_loss import SplitLoss
from .components import components_of


class Misfits:
    """For a loss of symbolic groups alone, with no long sums."""

    def __init__(self, loss: SplitLoss) -> None:
        self._loss = loss
        self._groups = [elements for elements in loss.groups if elements.group.n_slots]
        self._values = [elements.runner([elements.derivatives.value]) for elements in self._groups]
        self._models: dict[bool, list[Runner]] = {}

    def caution(self, x: Tensor) -> Tensor:
        """By variable: its elements' loss, over the squared length in which they stay linear."""
        z = self._loss.extend(x)
        sums = x.new_zeros(3 * len(z))
        for add in self._benders:
            add(z, sums)
        magnitude, steepness, bends = sums.view(3, -1)[:, :-1].abs()
        return (magnitude * bends / steepness).nan_to_num_(0, 0)

    @cached_property
    def _benders(self) -> list[Scatterer]:
        size, found = self._loss.size + 1, []
        for elements in self._groups:
            derivatives = elements.derivatives
            steep, bent = bend_rows(derivatives, bool(elements.group.products))
            slots = torch.cat([elements.index + field * size for field in range(3)])
            rows = [derivatives.magnitude] * len(steep) + steep + bent
            found.append(elements.scatterer(rows, slots, 3 * size))
        return found

    def shares(self, x: Tensor, step: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
        """By variable: how much higher its elements end than predicted, and their sᵀBs/2."""
        loss = self._loss
        if exact not in self._models:
            self._models[exact] = [_model_of(elements, exact) for elements in self._groups]
        start, direction = loss.extend(x), loss.extend_direction(step)
        end, sums = start + direction, x.new_zeros(len(start), 2)
        for elements, value, model in zip(
            self._groups, self._values, self._models[exact], strict=True
        ):
            before, slope, curvature = model(start, direction).unbind(1)
            error = value(end)[:, 0] - before - slope - curvature / 2
            both = torch.stack([error.nan_to_num(torch.inf), curvature.abs() / 2], 1)
            for index in elements.index:
                sums.index_add_(0, index, both, alpha=1 / len(elements.index))
        return sums[:-1, 0], sums[:-1, 1]

    def is_worse(self, x: Tensor, end: Tensor, noise: float) -> Tensor:
        """By variable: whether the independent part that it is in ends higher than it began."""
        loss, (part, owners, count) = self._loss, self._parts
        start, stop, rises = loss.extend(x), loss.extend(end), x.new_zeros(count)
        for value, owner in zip(self._values, owners, strict=True):
            rises.index_add_(0, owner, (value(stop) - value(start))[:, 0])
        if loss.linear is not None:
            rises.index_add_(0, part, loss.linear * (end - x))
        return (rises > noise)[part]

    @property
    def count(self) -> int:
        """Of the parts that share no variable."""
        return self._parts[2]

    @cached_property
    def _parts(self) -> tuple[Tensor, list[Tensor], int]:
        loss = self._loss
        found = components_of([e.group.index for e in self._groups], loss.n_variables)
        part = torch.from_numpy(found.part).to(loss.device)
        last = loss.n_variables - 1
        return part, [part[e.index.amin(0).clamp_max(last)] for e in self._groups], len(found.sizes)


def _model_of(elements: Elements, exact: bool) -> Runner:
    """Gives each element's value, and its slope and curvature along a direction."""
    derivatives = elements.derivatives
    program, images = (
        derivatives.program,
        product_rows(derivatives, exact or not elements.group.products),
    )

    def along(rows: list[int]) -> int:
        terms = (program.mul(row, derivatives.direction(slot)) for slot, row in enumerate(rows))
        return reduce(program.add, terms, program.zero)

    return elements.runner([derivatives.value, along(derivatives.gradient), along(images)])
