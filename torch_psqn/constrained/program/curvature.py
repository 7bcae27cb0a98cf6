"""The Hessian of the Lagrangian, or the model of it that the method names, element by element."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...elements.interface import Curvature, Elements
from ...kernels.sparse import symmetric_pattern
from ...operators.dense import DenseOperator
from ...operators.limited_memory import LimitedMemoryOperator
from ...operators.quasi_newton import QuasiNewtonOperator
from ...operators.selection import NAMED, UNSTRUCTURED, ModelOptions
from ...structure.convexity import convex_elements
from ..barrier.protocols import Hessian, LowRank
from .opaque import OpaqueParts

# An exact Hessian of what did not split costs a backward pass for each variable.
_WIDEST_EXACT_OPAQUE = 100
# A pair costs two columns of the factor here, and short histories converge slowly.
_LEAST_MEMORY = 10
# A pair without positive curvature leaves this share of the model's, as in Powell (1978).
_POWELL = 0.2


class Weighted(NamedTuple):
    """A point, as v and as z = [v, weights, 0], and the factors of the loss and of the rows."""

    v: Tensor
    z: Tensor
    scale: float
    multipliers: Tensor


# The gradient of a part of the Lagrangian at a point, with the factors of the `Weighted`.
Gradient = Callable[[Tensor, Weighted], Tensor]


class LagrangianCurvature:
    """`gradient` is that of the whole Lagrangian, for the methods that ignore the structure."""

    def __init__(
        self,
        of_loss: Sequence[Elements],
        of_rows: Sequence[Elements],
        opaque: OpaqueParts | None,
        gradient: Gradient,
        like: Tensor,
        options: ModelOptions,
        native: bool,
    ) -> None:
        self._size, self._like, self._native = len(like), like, native
        self._options = options
        self._exact: list[tuple[Elements, Curvature, bool]] = []
        self._learnt: list[_LearntElements] = []
        self._exact_opaque: OpaqueParts | None = None
        self._long: _LongElement | None = None
        self.names: list[str] = []
        if options.method in UNSTRUCTURED:
            self._add_long(self._size, gradient, UNSTRUCTURED[options.method].rule)
        else:
            for place, elements in enumerate([*of_loss, *of_rows]):
                self._add_group(elements, is_loss=place < len(of_loss))
            if opaque is not None:
                self._add_opaque(opaque)
        self._lay_out()
        self._last: Tensor | None = None

    def _add_group(self, elements: Elements, *, is_loss: bool) -> None:
        choice = NAMED.get(self._options.method, NAMED["newton"])
        if choice.rule:
            parts = elements, is_loss, self._size, self._options, self._native
            self._learnt.append(_LearntElements(*parts))
            self.names.append(f"{choice.kind} {choice.rule}")
        else:
            is_squares = choice.kind == "gauss-newton" and is_loss and elements.group.products
            self._exact.append((elements, "gauss-newton" if is_squares else "exact", is_loss))
            self.names.append(self._exact[-1][1])

    def _add_opaque(self, opaque: OpaqueParts) -> None:
        method = self._options.method
        choice = NAMED.get(method, NAMED["newton"])
        if method == "newton" or (not choice.rule and opaque.size <= _WIDEST_EXACT_OPAQUE):
            self._exact_opaque = opaque
            self.names.append("exact")
            return

        def gradient(v: Tensor, at: Weighted) -> Tensor:
            return opaque.gradient(v[: opaque.size], at.scale, at.multipliers)

        self._add_long(opaque.size, gradient, "sr1" if choice.rule == "sr1" else "bfgs")

    def _add_long(self, width: int, gradient: Gradient, rule: str) -> None:
        memory = max(self._options.memory, _LEAST_MEMORY)
        self._long = _LongElement(self._like[:width], gradient, rule, memory, self._native)
        self.names.append(f"limited-memory {rule}")

    def _lay_out(self) -> None:
        size, device = self._size, self._like.device
        blocks = [(elements.index.clamp(max=size), elements.pairs) for elements, *_ in self._exact]
        dense = [part.index for part in self._learnt]
        if self._exact_opaque is not None:
            dense.append(torch.arange(self._exact_opaque.size, device=device).int()[:, None])
        for index in dense:
            pairs = torch.triu_indices(len(index), len(index), dtype=torch.int32, device=device)
            blocks.append((index, pairs.T.contiguous()))
        pattern, slots = symmetric_pattern(size, blocks, self._native)
        self.pattern = pattern.to(device)
        self._assemblers = [
            (elements.assembler(kind, where, pattern.nnz + 1), is_loss)
            for (elements, kind, is_loss), where in zip(self._exact, slots, strict=False)
            if len(where)
        ]
        self._dense = [
            (pairs.T.long(), where.T.flatten())
            for (_, pairs), where in list(zip(blocks, slots, strict=True))[len(self._exact) :]
        ]
        curved = torch.zeros(size + 1, dtype=torch.bool, device=device)
        for index, pairs in blocks:
            curved[index[sorted(set(pairs.flatten().tolist()))].long().flatten()] = True
        if self._long is not None:
            curved[: self._long.width] = True
        self.is_curved = curved[:size]
        self.low_rank: LowRank | None = self._long.layout() if self._long else None
        self.is_exact = not (self._learnt or self._long)

    def at(self, at: Weighted) -> Hessian:
        """Learnt parts take the step from the point of the last call."""
        last, self._last = self._last, at.v
        values = at.v.new_zeros(self.pattern.nnz + 1)
        for of_loss in (True, False) if at.scale else (False,):
            for assemble, is_loss in self._assemblers:
                if is_loss == of_loss:
                    assemble(at.z, values)
            if of_loss:
                values *= at.scale
        learnt = [part.at(at, last) for part in self._learnt]
        others = []
        if (opaque := self._exact_opaque) is not None:
            others.append(opaque.hessian(at.v[: opaque.size], at.scale, at.multipliers)[None])
        long = None if self._long is None else self._long.at(at, last)

        def convex() -> Hessian:
            return self._finished(values, [*map(_mirrored, learnt), *others], long)

        may_mislead = learnt and NAMED[self._options.method].rule != "bfgs"
        found = self._finished(values, [*learnt, *others], long)
        return found._replace(convex=convex) if may_mislead else found

    def _finished(
        self, values: Tensor, matrices: list[Tensor], long: tuple[Tensor, Tensor, Tensor] | None
    ) -> Hessian:
        values = values.clone() if matrices else values
        for matrix, ((rows, columns), slots) in zip(matrices, self._dense, strict=True):
            halves = 1 - 0.5 * (rows == columns).to(matrix.dtype)
            values.index_add_(0, slots, (matrix[:, rows, columns] * halves).flatten())
        diagonal = self.pattern.diagonal
        values.index_add_(0, diagonal, values.index_select(0, diagonal))
        # Curvature may be infinite where the function is fine, as for x ** 1.5 at 0.
        values = values[:-1].nan_to_num_(0, 0, 0)
        if long is None or self._long is None:
            return Hessian(values)
        multiple, vectors, signs = long
        values[diagonal[: self._long.width]] += multiple
        return Hessian(values, vectors, signs)

    def _operators(self) -> list[QuasiNewtonOperator]:
        return [part.operator for part in (*self._learnt, self._long) if part is not None]

    def state_dict(self) -> dict[str, Any]:
        return {"last": self._last, "operators": [o.state_dict() for o in self._operators()]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._last = None if state["last"] is None else state["last"].to(self._like)
        for operator, saved in zip(self._operators(), state["operators"], strict=True):
            operator.load_state_dict(saved)


class _LearntElements:
    """The paper's operators on a group. Both gradients of a pair take the new multipliers.

    An element is learnt per unit of its weights, so that it keeps up when they grow or vanish.
    """

    def __init__(
        self, elements: Elements, is_loss: bool, size: int, options: ModelOptions, native: bool
    ) -> None:
        self._elements, self._size = elements, size
        first = elements.group.index[:, 0]
        is_plain = (first < size) | (first == elements.group.size)
        self._slots = [slot for slot, plain in enumerate(is_plain) if plain]
        self._weights = elements.index[[slot for slot, plain in enumerate(is_plain) if not plain]]
        self.index = elements.index[self._slots].clamp(max=size)
        # Each element gets entries of its own, so that products can spell out its matrix.
        k, n = self.index.shape
        own = torch.arange(n * k, dtype=torch.int32, device=self.index.device).view(n, k)
        choice = NAMED[options.method]
        kind: Any = partial(LimitedMemoryOperator, memory=options.memory)
        if choice.kind == "dense":
            convex = None
            if choice.rule == "cs":  # A row's term is convex or not by the sign of its multiplier.
                convex = torch.from_numpy(convex_elements(elements.group) & is_loss)
            kind = partial(DenseOperator, rescale=options.initial != "identity", convex=convex)
        self._is_damped = choice.rule == "bfgs"
        self.operator: QuasiNewtonOperator = kind(
            own, n * k, elements.dtype, rule=choice.rule, native=native, scale=1.0
        )

    def at(self, at: Weighted, last: Tensor | None) -> Tensor:
        """[N, k, k]."""
        (k, n), zero = self.index.shape, at.v.new_zeros(1)
        sizes = at.v.new_full((n, 1), at.scale)
        if len(self._weights):
            sizes = at.z[self._weights].abs().amax(0)[:, None]
        if last is not None:
            before = torch.cat([last, at.z[self._size :]])
            change = self._elements.gradients(at.z) - self._elements.gradients(before)
            change = change[:, self._slots].masked_fill_(self.index.T.eq(self._size), 0)
            step = torch.cat([at.v - last, zero])[self.index.T]
            _learn(
                self.operator,
                step,
                change / sizes if len(self._weights) else change,
                self._is_damped,
            )
        if isinstance(self.operator, DenseOperator):
            return self.operator.matrices * sizes[:, None]
        columns = at.v.new_zeros(k, n * k + 1)
        for slot, column in enumerate(columns):
            unit = torch.zeros_like(column)
            unit[slot:-1:k] = 1
            self.operator.add_product(unit, column)
        return columns[:, :-1].reshape(k, n, k).transpose(0, 1) * sizes[:, None]


class _LongElement:
    """One limited-memory element on the first variables: a multiple of I, and a low rank."""

    def __init__(
        self, like: Tensor, gradient: Gradient, rule: str, memory: int, native: bool
    ) -> None:
        self.width, self._gradient, self._rank = len(like), gradient, 2 * memory
        self._is_damped = rule == "bfgs"
        self._index = torch.arange(self.width, device=like.device)
        self.operator = LimitedMemoryOperator(
            self._index.int()[None], self.width, like.dtype, rule=rule, native=native, memory=memory
        )

    def layout(self) -> LowRank:
        owners = torch.arange(self._rank, device=self._index.device).repeat_interleave(self.width)
        return LowRank(self._rank, owners, self._index.repeat(self._rank))

    def at(self, at: Weighted, last: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        if last is not None:
            before = self._gradient(last, at)
            step, change = (at.v - last)[: self.width], self._gradient(at.v, at) - before
            _learn(self.operator, step[None], change[None], self._is_damped)
        state = self.operator.state_dict()
        weights = state["weights"][0]
        vectors = state["vectors"][0] * weights.abs().sqrt()[:, None]
        return state["scales"][0], vectors.flatten(), 1 - 2 * (weights < 0).to(weights.dtype)


def _learn(operator: QuasiNewtonOperator, step: Tensor, change: Tensor, is_damped: bool) -> None:
    """Both are [N, k]. BFGS would skip the pairs of a concave part, and so stay too stiff."""
    flat = torch.cat([step.flatten(), step.new_zeros(1)])
    if is_damped:
        product = torch.zeros_like(flat)
        operator.add_product(flat, product)
        product = product[:-1].view(step.shape)
        change = torch.where((step * change).sum(1, keepdim=True) > 0, change, _POWELL * product)
    operator.update(flat, change.contiguous())


def _mirrored(matrices: Tensor) -> Tensor:
    """With the negative eigenvalues made positive."""
    values, vectors = torch.linalg.eigh(matrices.nan_to_num(0, 0, 0))
    return vectors * values.abs()[:, None] @ vectors.mT
