"""Reading constant data at places that depend on the variables. That joins no elements."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..graph.nodes import Constant, Degree, Node, Operand, UnsplittableError, as_node, pointwise
from ..graph.positions import Array
from ..graph.shaping import where
from ..graph.tables import Table
from .registry import derived, rule

# Beyond this, float32 cannot count.
_MOST_PLACES = 2**24


def table_of(node: Node, width: int) -> Table:
    if max(width, node.size // width) > _MOST_PLACES:
        raise UnsplittableError(f"reads a table of over {_MOST_PLACES} rows or columns")
    return Table(derived(node), width)


def entry_at(table: Table, row: Operand, column: Operand) -> Node:
    return pointwise("lookup", row, column, detail=table)


def clipped(place: Node, size: int) -> Node:
    return pointwise("min", pointwise("max", place, 0), size - 1)


def lookup(table: Node, position: Node) -> Node:
    """The entries of a constant at flat positions, or at the nearest ones that it has."""
    return entry_at(table_of(table, table.size), 0, clipped(position, table.size))


@rule("searchsorted")
def search_sorted(
    sequence: Node | Tensor,
    x: Operand,
    right: bool = False,
    side: str | None = None,
    sorter: Tensor | None = None,
    **_: Any,
) -> Node:
    """By bisection, written out."""
    sequence, x = as_node(sequence), as_node(x)
    if sequence.degree != Degree.CONSTANT:
        raise UnsplittableError("searches a sequence that depends on the variables")
    *batch, length = sequence.shape
    width = 2 ** length.bit_length()

    def padded(values: Array) -> Array:
        if sorter is not None:
            values = np.take_along_axis(values, sorter.numpy(), -1)
        return np.concatenate([values, np.full((*batch, width - length), math.inf)], -1)

    table = table_of(derived(sequence, padded), width)
    rows = Constant(np.arange(math.prod(batch)).reshape(*batch, 1)) if batch else 0
    is_below = "lt" if right or side == "right" else "le"
    found = as_node(0)
    while width := width // 2:
        probe = entry_at(table, rows, found + (width - 1))
        found = where(pointwise(is_below, x, probe), found, found + width)
    return pointwise("min", found, length)


@rule("bucketize")
def bucketize(x: Operand, boundaries: Node | Tensor, right: bool = False, **_: Any) -> Node:
    return search_sorted(boundaries, x, right)
