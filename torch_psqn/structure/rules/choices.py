"""Reads at indices that depend on the variables, and the indices of extremes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import Constant, Degree, Node, as_node, expand, row_major
from ..graph.shaping import equal, gather, reshape, unrolled, where
from .logic import either, is_nan
from .lookups import lookup
from .registry import rule

aten = torch.ops.aten


def read_by_index(name: str, *args: Any, **_: Any) -> Node:
    """An op such as `gather`, of which some index is a node."""
    source = as_node(args[0])
    positions = torch.arange(source.size, device="cpu").view(source.shape)
    strides = row_major(source.shape)
    if name == "index":
        moving = {axis: index for axis, index in enumerate(args[1]) if isinstance(index, Node)}
        still = [_zeros(index) if isinstance(index, Node) else index for index in args[1]]
        first = aten.index(positions, still)
        spread = partial(_spread, first.ndim, _axes_after(args[1], source.ndim))
        steps = [(spread(index), source.shape[a], strides[a]) for a, index in moving.items()]
    elif name == "take":
        first, steps = _zeros(args[1]), [(args[1], source.size, 1)]
    elif name == "embedding":
        first = positions[_zeros(args[1])]
        steps = [(_spread(first.ndim, 1, args[1]), source.shape[0], strides[0])]
    else:
        axis, index = args[1] % source.ndim, args[2]
        first = getattr(aten, name)(positions, axis, _zeros(index))
        after = source.ndim - 1 - axis if name == "index_select" else 0
        steps = [(_spread(first.ndim, after, index), source.shape[axis], strides[axis])]
    steps = [(where(index < 0, index + size, index), size, stride) for index, size, stride in steps]
    if source.degree == Degree.CONSTANT:
        start: Node = Constant(first.numpy())
        return lookup(source, sum((index * stride for index, _, stride in steps), start))
    return _chosen(source, first.numpy(), steps)


def _zeros(index: Node) -> Tensor:
    return torch.zeros(index.shape, dtype=torch.int64, device="cpu")


def _axes_after(indices: list[Any], ndim: int) -> int:
    """How many axes follow the indexed ones in the result. Those apart go to the front."""
    used = [axis for axis, index in enumerate(indices) if index is not None]
    return ndim - 1 - used[-1] if used[-1] - used[0] < len(used) else ndim - len(used)


def _spread(ndim: int, after: int, index: Node) -> Node:
    return reshape(index, (*index.shape, *[1] * after)[-ndim:] if ndim else ())


def _chosen(source: Node, first: Any, steps: list[tuple[Node, int, int]]) -> Node:
    """Each element holds all that it may choose from."""
    if not steps:
        return gather(source, np.asarray(first))
    (index, size, stride), *others = steps
    result = _chosen(source, first, others)
    for place in range(1, size):
        result = where(equal(index, place), _chosen(source, first + place * stride, others), result)
    return result


def _place_of_extreme(
    wins: Callable[[Node, Node], Node], x: Node, dim: int | None = None, keepdim: bool = False
) -> Node:
    best, *others = unrolled(x, dim)
    place = expand(as_node(0), best.shape)
    for number, entry in enumerate(others, 1):
        is_better = either(wins(entry, best), is_nan(entry))
        best, place = where(is_better, entry, best), where(is_better, number, place)
    return place


rule("argmax")(partial(_place_of_extreme, Node.__gt__))
rule("argmin")(partial(_place_of_extreme, Node.__lt__))
