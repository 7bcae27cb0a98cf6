"""Tensor-like helpers on nodes, with which the op rules are written."""

import math
from collections.abc import Sequence

import numpy as np

from .nodes import (
    Gathered,
    Literal,
    Node,
    Operand,
    Strided,
    Summed,
    UnsplittableError,
    as_node,
    expand,
    pointwise,
    row_major,
)
from .positions import Array

Axes = int | Sequence[int] | None
MAX_UNROLLED = 64


def reshape(node: Node, shape: Sequence[int]) -> Node:
    return node if node.shape == tuple(shape) else Strided(node, shape, row_major(shape))


def permute(node: Node, order: Sequence[int]) -> Node:
    if list(order) == list(range(node.ndim)):
        return node
    stride = row_major(node.shape)
    return Strided(node, [node.shape[axis] for axis in order], [stride[axis] for axis in order])


def unsqueeze(node: Node, axis: int) -> Node:
    shape = list(node.shape)
    shape.insert(axis % (node.ndim + 1), 1)
    return reshape(node, shape)


def unbind(node: Node, axis: int) -> list[Node]:
    shape, stride = list(node.shape), list(row_major(node.shape))
    length, step = shape.pop(axis), stride.pop(axis)
    return [Strided(node, shape, stride, entry * step) for entry in range(length)]


def gather(node: Node, table: Array) -> Node:
    """The entries of `node` at the flat positions in `table`, shaped like it."""
    return Gathered([node], [0], table)


def stack(operands: Sequence[Operand], axis: int) -> Node:
    nodes = [as_node(operand) for operand in operands]
    shape = np.broadcast_shapes(*(node.shape for node in nodes))
    size = math.prod(shape)
    table = np.arange(len(nodes) * size).reshape(len(nodes), *shape)
    sources = [expand(node, shape) for node in nodes]
    return Gathered(sources, np.arange(len(nodes)) * size, np.moveaxis(table, 0, axis))


def transposed(matrix: Node) -> Node:
    return permute(matrix, [*range(matrix.ndim - 2), matrix.ndim - 1, matrix.ndim - 2])


def narrow(node: Node, axis: int, start: int, length: int) -> Node:
    shape, stride = list(node.shape), row_major(node.shape)
    shape[axis] = length
    return Strided(node, shape, stride, start * stride[axis])


def unrolled(node: Node, axes: Axes) -> list[Node]:
    """The entries along `axes` one by one, for a rule that writes out an operation for each."""
    joined = axes_last(node, axes)
    if joined.shape[-1] > MAX_UNROLLED:
        raise UnsplittableError(f"combines {joined.shape[-1]} entries, more than {MAX_UNROLLED}")
    return unbind(joined, -1)


def kept_shape(node: Node, axes: Axes) -> list[int]:
    """The shape of a reduction with `keepdim`."""
    chosen = normalized_axes(node, axes)
    return [1 if axis in chosen else size for axis, size in enumerate(node.shape)]


def normalized_axes(node: Node, axes: Axes) -> list[int]:
    """As in ATen, no axis means all of them."""
    chosen = [axes] if isinstance(axes, int) else axes or range(node.ndim)
    return sorted(axis % node.ndim for axis in chosen) if node.ndim else []


def axes_last(node: Node, axes: Axes) -> Node:
    """Move `axes` to the end and join them in one."""
    chosen = normalized_axes(node, axes)
    kept = [axis for axis in range(node.ndim) if axis not in chosen]
    width = math.prod(node.shape[axis] for axis in chosen)
    return reshape(permute(node, kept + chosen), [*(node.shape[axis] for axis in kept), width])


def total(node: Node, axes: Axes = None, keepdim: bool = False) -> Node:
    chosen = normalized_axes(node, axes)
    kept = [axis for axis in range(node.ndim) if axis not in chosen]
    shape = kept_shape(node, axes) if keepdim else [node.shape[axis] for axis in kept]
    if node.size == 0:
        return expand(Literal(0), shape)
    width = math.prod(node.shape[axis] for axis in chosen)
    return Summed(permute(node, kept + chosen), shape, width)


def segment_sum(node: Node, destinations: Array, shape: Sequence[int]) -> Node:
    """Add each entry of `node` to the flat position in `destinations` of a tensor of zeros."""
    if node.size == 0:
        return expand(Literal(0), shape)
    destinations = destinations.reshape(-1)
    bounds = np.concatenate([[0], np.bincount(destinations, minlength=math.prod(shape)).cumsum()])
    if (np.diff(destinations) < 0).any():
        node = gather(node, np.argsort(destinations, kind="stable"))
    return Summed(node, shape, bounds)


def where(condition: Operand, chosen: Operand, otherwise: Operand) -> Node:
    return pointwise("select", condition, chosen, otherwise)


def square(operand: Operand) -> Node:
    return pointwise("square", operand)


def exp(operand: Operand) -> Node:
    return pointwise("exp", operand)


def log(operand: Operand) -> Node:
    return pointwise("log", operand)


def sqrt(operand: Operand) -> Node:
    return pointwise("sqrt", operand)


def equal(a: Operand, b: Operand) -> Node:
    return pointwise("eq", a, b)
