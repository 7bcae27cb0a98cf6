"""Lay the entries of a summed tensor out as families of like terms, and expand each."""

import math
from typing import NamedTuple

import numpy as np

from ..graph.nodes import Constant, Node, UnsplittableError
from ..graph.positions import Array, Positions, Run, as_array, count, scaled, take
from .expansion import Expander
from .internal_variables import InternalVariables
from .requests import UnlikeElementsError

# Short dimensions (a residual's components, a cell's quadrature points) stay inside an element,
# where their entries can share work. A hexahedron has up to 27 quadrature points.
_MAX_COLUMNS = 27
_MAX_FAMILIES = 50_000


class Family(NamedTuple):
    """Like terms, weight included: one row of an expander's program."""

    expander: Expander
    row: int
    factor: int | None = None  # Terms with different ones belong to different sums.


class FamilyFinder:
    def __init__(self, internal: InternalVariables, most_columns: int = _MAX_COLUMNS) -> None:
        self._internal, self._most_columns = internal, most_columns
        self._expanders: dict[int, Expander] = {}

    def find(
        self, node: Node, positions: Positions, weights: Constant, factors: Array | None = None
    ) -> list[Family]:
        """Expand the terms weights[i] * node[positions[i]], times z[factors[i]] if given."""
        families: list[Family] = []
        pending = _columns(node, positions, self._most_columns)[::-1]
        while pending:
            chosen = pending.pop()
            length = count(chosen)
            if length not in self._expanders:
                self._expanders[length] = Expander(length, self._internal)
            expander = self._expanders[length]
            try:
                row = expander.expand(node, _compose(positions, chosen))
            except UnlikeElementsError as unlike:
                order = np.argsort(unlike.labels, kind="stable")
                cuts = np.flatnonzero(np.diff(unlike.labels[order])) + 1
                pending += np.split(as_array(chosen)[order], cuts)[::-1]
            else:
                expander.sizes.check_term(row, node)
                factor = None if factors is None else expander.frozen(take(factors, chosen))
                row = row if factor is None else expander.program.emit("mul", (factor, row))
                weight = expander.data_row(
                    ((weights, chosen if weights.size > 1 else Run(0, 0, length)),)
                )
                families.append(
                    Family(expander, expander.program.emit("mul", (weight, row)), factor)
                )
            if len(families) + len(pending) > _MAX_FAMILIES:
                raise UnsplittableError(f"has over {_MAX_FAMILIES} kinds of term", node)
        return families


def _compose(positions: Positions, chosen: Positions) -> Positions:
    if isinstance(positions, Run):
        return scaled(chosen, positions.step, positions.start)
    return np.array(take(positions, chosen))


def _columns(node: Node, positions: Positions, most: int) -> list[Positions]:
    """Split the indices of `positions` by their place along the node's short dimensions."""
    length = count(positions)
    if length == 1:
        return [Run(0, 0, 1)]
    shape = [size for size in node.shape if size > 1]
    if (length == node.size <= most and len(shape) > 1) or length <= 4:
        return [Run(entry, 0, 1) for entry in range(length)]
    trailing = _short_product(shape[:0:-1], most)
    if trailing > 1 and length % trailing == 0 and _whole_rows(positions, trailing):
        return [Run(column, trailing, length // trailing) for column in range(trailing)]
    leading = _short_product(shape[:-1], most) if length == node.size else 1
    return [Run(column * (length // leading), 1, length // leading) for column in range(leading)]


def _short_product(sizes: list[int], most: int) -> int:
    products = (math.prod(sizes[:end]) for end in range(len(sizes) + 1))
    return max(product for product in products if product <= most)


def _whole_rows(positions: Positions, width: int) -> bool:
    if isinstance(positions, Run):
        return positions.step == 1 and positions.start % width == 0
    return bool((positions.reshape(-1, width) % width == np.arange(width)).all())
