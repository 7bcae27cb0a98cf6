"""Writes by index, which either replace entries or add to them."""

from typing import Any

import torch
from torch import Tensor

from ..nodes import Node, expand
from ..shaping import reshape, segment_sum
from .movement import move
from .registry import rule


def _positions(node: Node) -> Tensor:
    return torch.arange(node.size, device="cpu").view(node.shape)


def _add_at(target: Node, destinations: Tensor, addends: Node) -> Node:
    fitted = reshape if addends.size == destinations.numel() else expand
    return target + segment_sum(
        fitted(addends, destinations.shape), destinations.numpy(), target.shape
    )


@rule("index_add")
def index_add(x: Node, dim: int, index: Tensor, source: Node, alpha: Node | None = None) -> Node:
    addends = source if alpha is None else alpha * source
    return _add_at(x, _positions(x).index_select(dim, index), addends)


@rule("index_put", "_index_put_impl")
def index_put(x: Node, indices: list[Any], values: Node, accumulate: bool = False, *_: Any) -> Node:
    if accumulate:
        return _add_at(x, torch.ops.aten.index(_positions(x), indices), values)
    return move(torch.ops.aten.index_put.default, x, indices, values)
