"""The functional graph of a loss. Every op becomes moves, pointwise arithmetic and sums.

Nodes are lazy: they hold no values, and only say where an entry comes from.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from enum import IntEnum
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .positions import Array, Positions, as_array, take, through_strides

Shape = tuple[int, ...]
_serials = itertools.count()


def next_serial() -> int:
    """Serial numbers grow as nodes are made, so they sort a graph from inputs to outputs."""
    return next(_serials)


class UnsplittableError(Exception):
    """A term has no elements that we can find. The message says why."""

    def __init__(self, reason: str, node: "Node | None" = None) -> None:
        super().__init__(reason)
        self.node = node


class Degree(IntEnum):
    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2


_NONLINEAR = Degree.NONLINEAR
_ALWAYS_LINEAR = frozenset(["add", "sub", "neg"])


class Node:
    """A tensor of the loss. Arithmetic on nodes broadcasts, as it does on tensors."""

    __array_ufunc__ = None

    def __init__(self, shape: Sequence[int], degree: Degree) -> None:
        self.shape: Shape = tuple(shape)
        self.size = math.prod(shape)
        self.degree = degree
        self.serial = next(_serials)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __add__(self, other: "Operand") -> "Node":
        return pointwise("add", self, other)

    def __radd__(self, other: float) -> "Node":
        return pointwise("add", other, self)

    def __sub__(self, other: "Operand") -> "Node":
        return pointwise("sub", self, other)

    def __rsub__(self, other: float) -> "Node":
        return pointwise("sub", other, self)

    def __mul__(self, other: "Operand") -> "Node":
        return pointwise("mul", self, other)

    def __rmul__(self, other: float) -> "Node":
        return pointwise("mul", other, self)

    def __truediv__(self, other: "Operand") -> "Node":
        return pointwise("div", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return pointwise("div", other, self)

    def __neg__(self) -> "Node":
        return pointwise("neg", self)

    def __abs__(self) -> "Node":
        return pointwise("abs", self)

    def __lt__(self, other: "Operand") -> "Node":
        return pointwise("lt", self, other)

    def __le__(self, other: "Operand") -> "Node":
        return pointwise("le", self, other)

    def __gt__(self, other: "Operand") -> "Node":
        return pointwise("lt", other, self)

    def __ge__(self, other: "Operand") -> "Node":
        return pointwise("le", other, self)


Operand = Node | Tensor | float


class Variables(Node):
    """The flat vector of all variables."""

    def __init__(self, size: int) -> None:
        super().__init__((size,), Degree.AFFINE)


class Constant(Node):
    """Data of the loss. Its values may be replaced later without touching the structure."""

    def __init__(self, value: Tensor | Array | float) -> None:
        super().__init__(getattr(value, "shape", ()), Degree.CONSTANT)
        self.load(value)

    def load(self, value: Tensor | Array | float) -> None:
        self._value = value
        self._flat: Array | None = None

    @property
    def flat(self) -> Array:
        if self._flat is None:
            value = self._value
            if isinstance(value, Tensor):
                value = value.cpu().to(torch.float64).numpy()
            self._flat = np.asarray(value, dtype=np.float64).reshape(-1)
        return self._flat


class Literal(Constant):
    """A number in a rule's formula, which never changes and may be folded."""

    def __init__(self, number: float) -> None:
        super().__init__(number)
        self.number = float(number)


class Opaque(Node):
    """The output of an op without a rule."""

    def __init__(self, shape: Sequence[int], reason: str) -> None:
        super().__init__(shape, Degree.NONLINEAR)
        self.reason = reason


class Strided(Node):
    """A view of the entries of `source`, taken in row-major order."""

    def __init__(
        self, source: Node, shape: Sequence[int], stride: Sequence[int], offset: int = 0
    ) -> None:
        super().__init__(shape, source.degree)
        self.source, self.stride, self.offset = source, tuple(stride), offset
        self.axes: list[tuple[int, int]] = []
        if self.size == 1:
            return
        for size, step in zip(reversed(shape), reversed(stride), strict=True):
            if self.axes and step == self.axes[-1][0] * self.axes[-1][1]:
                self.axes[-1] = (self.axes[-1][0] * size, self.axes[-1][1])
            elif size != 1:
                self.axes.append((size, step))

    def locate(self, positions: Positions) -> Positions:
        if self.offset == 0 and self.axes == [(self.size, 1)]:
            return positions
        return through_strides(positions, self.axes, self.offset)


class Gathered(Node):
    """Entries picked by `table` from the sources laid end to end; `starts` has their offsets."""

    def __init__(
        self, sources: Sequence[Node], starts: Sequence[int] | Array, table: Array
    ) -> None:
        super().__init__(table.shape, max(source.degree for source in sources))
        self.sources, self.starts = list(sources), np.asarray(starts)
        self.table = table.reshape(-1)

    def locate(self, positions: Positions) -> list[tuple[Node, Array | None, Array]]:
        """Triples of a source, the requests that it serves (None for all), and where."""
        found = take(self.table, positions)
        first = last = 0
        if len(self.sources) > 1:
            first, last = np.searchsorted(self.starts, (found.min(), found.max()), "right") - 1
        if first == last:
            return [(self.sources[first], None, found - self.starts[first])]
        which = np.searchsorted(self.starts, found, "right") - 1
        order = np.argsort(which, kind="stable")
        pieces: list[tuple[Node, Array | None, Array]] = []
        for served in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
            source = which[served[0]]
            pieces.append((self.sources[source], served, found[served] - self.starts[source]))
        return pieces


class Pointwise(Node):
    """One scalar op of `program.py`. Each input has the output's size, or a single entry."""

    def __init__(self, op: str, inputs: Sequence[Node], shape: Shape, detail: Hashable) -> None:
        # A Python loop makes these by the hundred thousand. Only a constant's degree is false.
        first, last = inputs[0].degree, inputs[-1].degree
        degree = max(first, last) if len(inputs) <= 2 else max([node.degree for node in inputs])
        self.is_linear = is_linear = (
            op in _ALWAYS_LINEAR
            or (op == "mul" and not (first and last))
            or (op == "div" and not last)
        )
        self.shape, self.size, self.serial = shape, math.prod(shape), next(_serials)
        self.degree = _NONLINEAR if degree and not is_linear else degree
        self.op, self.inputs, self.detail = op, inputs, detail


class Summed(Node):
    """Entry i sums a run of `source`: `width` entries, or those from bounds[i] to bounds[i + 1]."""

    # Of a convolution: how far it reaches along each axis, together with those that feed it.
    window: Shape = ()

    def __init__(self, source: Node, shape: Sequence[int], runs: int | Array) -> None:
        super().__init__(shape, source.degree)
        self.source = source
        self.bounds = None if isinstance(runs, int) else runs
        self.width = runs if isinstance(runs, int) else int(np.diff(runs).max())

    def runs(self, positions: Positions) -> tuple[Array, Array]:
        """First position and length of each requested run."""
        rows = as_array(positions)
        if self.bounds is None:
            return rows * self.width, np.full(len(rows), self.width)
        return self.bounds[rows], self.bounds[rows + 1] - self.bounds[rows]


class Largest(Node):
    """Entry i is the largest of a run of `width` entries of `source`. It has no derivative."""

    def __init__(self, source: Node, shape: Sequence[int], width: int) -> None:
        super().__init__(shape, Degree.NONLINEAR)
        self.source, self.width = source, width


def as_node(operand: Operand) -> Node:
    if isinstance(operand, Node):
        return operand
    return Constant(operand) if isinstance(operand, Tensor) else Literal(operand)


def row_major(shape: Sequence[int]) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def expand(node: Node, shape: Sequence[int]) -> Node:
    if node.shape == tuple(shape):
        return node
    own = [0 if n == 1 else step for n, step in zip(node.shape, row_major(node.shape), strict=True)]
    return Strided(node, shape, [0] * (len(shape) - node.ndim) + own)


_broadcast = lru_cache(maxsize=256)(np.broadcast_shapes)


def pointwise(op: str, *operands: Operand, detail: Hashable = None) -> Node:
    inputs = [item if isinstance(item, Node) else as_node(item) for item in operands]
    if op == "mul" and inputs[0] is inputs[1]:
        op, inputs = "square", inputs[:1]
    shape = inputs[0].shape
    if inputs[-1].shape != shape or (len(inputs) > 2 and any(n.shape != shape for n in inputs)):
        shape = _broadcast(*(node.shape for node in inputs))
        inputs = [node if node.size == 1 else expand(node, shape) for node in inputs]
    return Pointwise(op, inputs, shape, detail)
