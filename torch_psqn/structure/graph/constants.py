"""The values of nodes that do not depend on the variables."""

import numpy as np
import torch

from .nodes import Constant, Gathered, Node, Pointwise, Strided, Summed
from .positions import Array, Positions, Run, count, has_gaps, take
from .program import TORCH_OPS


def values_at(node: Node, positions: Positions) -> Array:
    """Entries of a constant node, in float64; 0 at gaps."""
    if has_gaps(positions):
        used = np.asarray(positions) >= 0
        values = np.zeros(len(used))
        if used.any():
            values[used] = values_at(node, np.asarray(positions)[used])
        return values
    if isinstance(node, Constant):
        return take(node.flat, positions)
    if isinstance(node, Strided):
        return values_at(node.source, node.locate(positions))
    if isinstance(node, Gathered):
        values = np.empty(count(positions))
        for source, served, found in node.locate(positions):
            values[slice(None) if served is None else served] = values_at(source, found)
        return values
    if isinstance(node, Summed):
        entries, lengths = entries_of(node, positions)
        rows = np.repeat(np.arange(len(lengths)), lengths)
        return np.bincount(rows, values_at(node.source, entries), len(lengths))
    assert isinstance(node, Pointwise)
    inputs = [
        torch.tensor(values_at(source, input_positions(node, source, positions)), device="cpu")
        for source in node.inputs
    ]
    detail = [] if node.detail is None else [node.detail]
    return TORCH_OPS[node.op](*detail, *inputs).numpy()


def all_values(node: Node) -> Array:
    if not node.size:
        return np.zeros(node.shape)
    return values_at(node, Run(0, 1, node.size)).reshape(node.shape)


def input_positions(node: Pointwise, source: Node, positions: Positions) -> Positions:
    return positions if source.size == node.size else Run(0, 0, count(positions))


def entries_of(node: Summed, positions: Positions) -> tuple[Positions, Array]:
    """The positions of all the addends of the requested sums, and how many each one has."""
    first, lengths = node.runs(positions)
    length = int(lengths.sum())
    if isinstance(positions, Run) and (positions.step == 1 or positions.length == 1):
        return Run(int(first[0]), 1 if length > 1 else 0, length), lengths
    return np.repeat(first - (lengths.cumsum() - lengths), lengths) + np.arange(length), lengths
