"""The parts of a program that did not split, and that only autograd understands."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...closure.variables import Variables
from ...elements.whole import Evaluated, WholeElement
from ...structure.graph.positions import Array
from .functions import ConstraintFunction

# Entries of the rows of a Jacobian that one batched backward pass takes: 32 MB in float64.
_BATCH_ENTRIES = 1 << 22


class OpaqueParts:
    """`rows` are the rows of `functions` in the program. Their Jacobian is dense.

    Each `x` is the user's part of v, in float64.
    """

    def __init__(
        self,
        loss: WholeElement | None,
        functions: Sequence[ConstraintFunction],
        rows: Array,
        variables: Variables,
    ) -> None:
        self.loss, self._functions, self.rows = loss, functions, rows
        self._variables = variables
        self.size = sum(variables.sizes)
        self._last: tuple[Tensor, Tensor] | None = None

    def forget(self) -> None:
        """Drop what was computed with the old constants."""
        self._last = None

    def coordinates(self) -> tuple[Array, Array]:
        return self.rows.repeat(self.size), np.tile(np.arange(self.size), len(self.rows))

    def loss_at(self, x: Tensor) -> Evaluated:
        assert self.loss is not None
        return self.loss.at(self._as_user(x))

    def values(self, x: Tensor) -> Tensor:
        return _moved(torch.cat([self._rows_of(f, x).detach() for f in self._functions]), x)

    @torch.enable_grad()
    def jacobian(self, x: Tensor) -> Tensor:
        """[rows, variables]."""
        parts = [self._pull_back(self._rows_of(function, x)) for function in self._functions]
        return _moved(torch.cat(parts), x)

    def gradient(self, x: Tensor, scale: float, multipliers: Tensor) -> Tensor:
        """Of these parts of the Lagrangian."""
        total = torch.zeros_like(x)
        if self.loss is not None and scale:
            total += scale * _moved(self.loss_at(x).gradient(), x)
        if self._functions:
            total += _moved(self._weighted(multipliers).at(self._as_user(x)).gradient(), x)
        return total

    def hessian(self, x: Tensor, scale: float, multipliers: Tensor) -> Tensor:
        """[variables, variables], by one product for each variable."""
        point, total = self._as_user(x), x.new_zeros(self.size, self.size)
        parts = [(self.loss, scale), (self._weighted(multipliers) if self._functions else None, 1)]
        basis = torch.eye(self.size, dtype=point.dtype, device=point.device)
        for part, factor in parts:
            if part is not None and factor:
                products = [part.hessian_product(point, vector) for vector in basis]
                total += factor * _moved(torch.stack(products), x)
        return (total + total.T) / 2

    def _weighted(self, multipliers: Tensor) -> WholeElement:
        variables = self._variables
        weights = multipliers[torch.from_numpy(self.rows).to(multipliers.device)]
        weights = weights.to(variables.dtype).to(variables.device)

        @torch.enable_grad()
        def evaluate(x: Tensor) -> Evaluated:
            values = torch.cat([self._rows_of(function, x) for function in self._functions])
            return Evaluated((weights * values).sum(), variables.tensors, variables.join)

        return WholeElement(evaluate, torch.arange(self.size, device=variables.device))

    def _as_user(self, x: Tensor) -> Tensor:
        """The same object for the same point, by which a whole element knows it."""
        point = x.to(self._variables.dtype).to(self._variables.device)
        # Unless the user's tensors are still there, the graph that was kept is spoilt.
        if self._last and all(map(torch.equal, self._last, (point, self._variables.read()))):
            return self._last[0]
        self._last = point.clone(), self._variables.representable(point).clone()
        return self._last[0]

    @torch.enable_grad()
    def _rows_of(self, function: ConstraintFunction, x: Tensor) -> Tensor:
        value = function.evaluate(x.to(self._variables.dtype).to(self._variables.device))
        return value.reshape(-1)[torch.from_numpy(function.entries).to(value.device)]

    def _pull_back(self, values: Tensor) -> Tensor:
        tensors, join = self._variables.tensors, self._variables.join
        if not values.requires_grad:
            return values.new_zeros(len(values), self.size)

        def row(weights: Tensor) -> Tensor:
            parts = torch.autograd.grad(values, tensors, weights, True, materialize_grads=True)
            return join(parts)

        places, rows = torch.arange(len(values), device=values.device), []
        for chosen in places.split(max(1, _BATCH_ENTRIES // max(len(values), self.size))):
            basis = (chosen[:, None] == places).to(values.dtype)
            rows.append(torch.stack([row(weights) for weights in basis]))
        return torch.cat(rows)


def _moved(tensor: Tensor, like: Tensor) -> Tensor:
    """In two steps, as a device may lack the dtype."""
    return tensor.detach().to(like.device).to(like.dtype)
