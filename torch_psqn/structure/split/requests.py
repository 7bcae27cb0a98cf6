"""Where the entries asked of a node come from: its inputs, its addends, or what it only moves."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..graph.constants import input_positions
from ..graph.nodes import Degree, Gathered, Node, Pointwise, Strided, Summed, UnsplittableError
from ..graph.positions import Array, Positions, Run, as_array, count, has_gaps, scaled
from .internal_variables import LONGEST_WRITTEN_OUT

Request = tuple[Node, Positions]


class UnlikeElementsError(Exception):
    """The elements do not all compute the same function; those with equal `labels` may."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels


def input_request(node: Pointwise, source: Node, positions: Positions) -> Positions:
    if source.size == node.size:
        return positions
    if source.degree == Degree.CONSTANT:
        return input_positions(node, source, positions)
    return keeping_gaps(lambda at: Run(0, 0, count(at)), positions)


def keeping_gaps(locate: Callable[[Positions], Positions], positions: Positions) -> Positions:
    found = locate(positions)
    if found is not positions and has_gaps(positions):
        return np.where(as_array(positions) < 0, -1, as_array(found))
    return found


def addend_positions(node: Summed, positions: Positions) -> list[Positions]:
    """The positions of the first addend of each sum, those of the second, and so on."""
    lengths = None
    width = node.width
    if node.bounds is not None:
        first, lengths = node.runs(np.maximum(as_array(positions), 0))
        lengths = np.where(as_array(positions) < 0, 0, lengths)
        width = int(lengths.max())
    if width > LONGEST_WRITTEN_OUT:
        raise UnsplittableError(f"sums {width} nonlinear terms inside a nonlinear function", node)
    if lengths is None:
        return [
            keeping_gaps(partial(scaled, factor=width, shift=j), positions) for j in range(width)
        ]
    # Padding is cheaper than another group until it doubles the work.
    if width * len(lengths) > 2 * lengths.sum() + 1024:
        labels = np.frexp(lengths)[1]
        if labels.min() < labels.max():
            raise UnlikeElementsError(labels)
    return [np.where(j < lengths, first + j, -1) for j in range(width)]


def follow_moves(node: Node, positions: Positions) -> list[Request]:
    """Trace entries through views and gathers to the nodes that compute them."""
    length = count(positions)
    lanes = np.flatnonzero(as_array(positions) >= 0) if has_gaps(positions) else None
    pending = [(node, lanes, positions if lanes is None else as_array(positions)[lanes])]
    ends: dict[int, tuple[Node, list[tuple[Array | None, Positions]]]] = {}
    while pending:
        node, lanes, positions = pending.pop()
        if node.degree == Degree.CONSTANT or not isinstance(node, Strided | Gathered):
            ends.setdefault(node.serial, (node, []))[1].append((lanes, positions))
        elif isinstance(node, Strided):
            pending.append((node.source, lanes, node.locate(positions)))
        elif count(positions):
            for source, served, found in node.locate(positions):
                within = lanes if served is None else served if lanes is None else lanes[served]
                pending.append((source, within, found))
    if len(ends) > 8:  # Spreading each of many pieces over all the elements would be quadratic.
        labels = np.zeros(length, int)
        for label, (_, parts) in enumerate(ends.values()):
            for lanes, _ in parts:
                labels[lanes] = label
        raise UnlikeElementsError(labels)
    return [(end, _spread(parts, length)) for end, parts in ends.values()]


def _spread(parts: list[tuple[Array | None, Positions]], length: int) -> Positions:
    if parts[0][0] is None:
        return parts[0][1]
    spread = np.full(length, -1)
    for lanes, positions in parts:
        spread[lanes] = as_array(positions)
    return spread
