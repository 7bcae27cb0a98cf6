"""Walk back from weighted entries of nodes through everything that is linear.

From the loss, this finds the summed terms and their weights. From a long affine sum, it finds
the rows of a sparse matrix.
"""

import heapq
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .budget import require_addends
from .constants import entries_of, input_positions, values_at
from .nodes import Degree, Gathered, Node, Pointwise, Strided, Summed, Variables
from .positions import Array, Positions, Run, as_array, count

Weights = Array | float


class Share(NamedTuple):
    """Weighted entries of a node. `rows` names the sum that each goes to, if there are several."""

    positions: Positions
    weights: Weights
    rows: Array | None = None

    def subset(self, served: Array | None, positions: Positions) -> "Share":
        if served is None:
            return Share(positions, self.weights, self.rows)
        weights = self.weights[served] if isinstance(self.weights, np.ndarray) else self.weights
        return Share(positions, weights, None if self.rows is None else self.rows[served])

    def row_array(self) -> Array:
        return np.zeros(count(self.positions), int) if self.rows is None else self.rows

    def weight_array(self) -> Array:
        return np.broadcast_to(self.weights, (count(self.positions),))


@dataclass
class Pullback:
    """The sum as `offset` + shares of the variables + shares of nodes that are not linear."""

    offset: Array
    linear: list[Share] = field(default_factory=list)
    terms: list[tuple[Node, Share]] = field(default_factory=list)


def pull_back(
    seeds: Sequence[tuple[Node, Share]], n_sums: int = 1, stops: Container[int] = ()
) -> Pullback:
    """Nodes whose serial is in `stops` are taken as terms, linear or not."""
    result = Pullback(np.zeros(n_sums))
    waiting: dict[int, tuple[Node, list[Share]]] = {}
    order: list[int] = []

    def send(node: Node, share: Share) -> None:
        if not count(share.positions):
            return
        if node.degree == Degree.CONSTANT:
            addends = share.weights * values_at(node, share.positions)
            rows = share.rows
            result.offset += addends.sum() if rows is None else np.bincount(rows, addends, n_sums)
        elif isinstance(node, Variables):
            result.linear.append(share)
        elif node.serial in waiting:
            waiting[node.serial][1].append(share)
        else:
            waiting[node.serial] = node, [share]
            heapq.heappush(order, -node.serial)

    with np.errstate(all="ignore"):
        for seed in seeds:
            send(*seed)
        while order:
            node, shares = waiting.pop(-heapq.heappop(order))
            if node.serial in stops or not _is_linear(node):
                result.terms.append((node, _combine(node, shares)))
                continue
            if len(shares) > 1 or isinstance(node, Summed):
                shares = [_combine(node, shares)]
            for source, share in _pass_on(node, shares[0]):
                send(source, share)
    return result


def _is_linear(node: Node) -> bool:
    if isinstance(node, Pointwise):
        return node.is_linear
    return isinstance(node, Strided | Gathered | Summed)


def _combine(node: Node, shares: list[Share]) -> Share:
    """One share in which no entry goes twice to the same sum."""
    first = shares[0].positions
    distinct_run = isinstance(first, Run) and (first.step > 0 or first.length == 1)
    if distinct_run and all(
        isinstance(share.positions, Run)
        and share.positions == first
        and share.rows is shares[0].rows
        for share in shares
    ):
        return Share(first, sum((s.weights for s in shares[1:]), shares[0].weights), shares[0].rows)
    keys = np.concatenate(
        [as_array(s.positions) + (0 if s.rows is None else s.rows * node.size) for s in shares]
    )
    weights = np.concatenate([share.weight_array() for share in shares])
    if (np.diff(keys) <= 0).any():
        keys, inverse = np.unique(keys, return_inverse=True)
        weights = np.bincount(inverse, weights)
    if shares[0].rows is not None:
        return Share(keys % node.size, weights, keys // node.size)
    return Share(Run(0, 1, node.size) if len(keys) == node.size > 1 else keys, weights)


def _pass_on(node: Node, share: Share) -> Iterator[tuple[Node, Share]]:
    positions, weights, rows = share
    if isinstance(node, Strided):
        if node.size > node.source.size and all(step for _, step in node.axes):  # Sliding windows.
            require_addends(count(positions), node)
        yield node.source, Share(node.locate(positions), weights, rows)
    elif isinstance(node, Gathered):
        for source, served, found in node.locate(positions):
            yield source, share.subset(served, found)
    elif isinstance(node, Summed):
        if node.degree == Degree.AFFINE:
            require_addends(int(node.runs(positions)[1].sum()), node)
        entries, lengths = entries_of(node, positions)
        if isinstance(weights, np.ndarray):
            weights = weights.repeat(lengths)
        yield node.source, Share(entries, weights, None if rows is None else rows.repeat(lengths))
    else:
        assert isinstance(node, Pointwise)
        for source, scaled in _input_weights(node, positions, weights):
            yield source, Share(input_positions(node, source, positions), scaled, rows)


def _input_weights(
    node: Pointwise, positions: Positions, weights: Weights
) -> list[tuple[Node, Weights]]:
    if node.op == "neg":
        return [(node.inputs[0], -weights)]
    a, b = node.inputs
    if node.op in ("add", "sub"):
        return [(a, weights), (b, weights if node.op == "add" else -weights)]
    if a.degree == Degree.CONSTANT:
        a, b = b, a
    factor = values_at(b, Run(0, 0, 1))[0] if b.size == 1 else values_at(b, positions)
    return [(a, weights * factor if node.op == "mul" else weights / factor)]
