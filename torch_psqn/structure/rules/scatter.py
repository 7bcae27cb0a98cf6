"""Writes by index, which either replace entries or combine with them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import Constant, Gathered, Literal, Node, UnsplittableError, expand
from ..graph.positions import Array
from ..graph.shaping import MAX_UNROLLED, gather, reshape, segment_sum, unsqueeze
from .movement import choose, move, moved
from .reductions import extreme, product
from .registry import rule

_NEUTRAL = {"prod": 1, "amax": -math.inf, "amin": math.inf}
_BAG_MODES = ("sum", "mean", "amax")


def _positions(shape: tuple[int, ...] | list[int]) -> Tensor:
    return torch.arange(math.prod(shape), device="cpu").view(shape)


def _add_at(target: Node, destinations: Tensor, addends: Node) -> Node:
    fitted = reshape if addends.size == destinations.numel() else expand
    return target + segment_sum(
        fitted(addends, destinations.shape), destinations.numpy(), target.shape
    )


def _reduce_at(
    target: Node, destinations: Tensor, sources: Node, how: str, include_self: bool
) -> Node:
    flat = destinations.numpy().reshape(-1)
    counts = np.bincount(flat, minlength=target.size).reshape(target.shape)
    if how in _NEUTRAL:
        rows = _padded_rows(target if include_self else None, flat, sources, counts, _NEUTRAL[how])
        result = product(rows, -1) if how == "prod" else extreme(how[1:], rows, -1)
    else:
        result = segment_sum(sources, flat, target.shape)
        result = target + result if include_self else result
        if how == "mean":
            result = result / Constant(np.maximum(counts + include_self, 1))
    if include_self or counts.all():
        return result
    return choose(torch.ops.aten.where.self, torch.from_numpy(counts > 0), result, target)


def _padded_rows(
    first: Node | None, destinations: Array, sources: Node, counts: Array, fill: float
) -> Node:
    """For each destination, a row of `first` and the sources that go there."""
    if (width := int(counts.max())) > MAX_UNROLLED:
        raise UnsplittableError(f"combines {width} entries, more than {MAX_UNROLLED}")
    table = np.zeros((counts.size, width), np.int64)
    table[np.arange(width) < counts.reshape(-1, 1)] = 1 + np.argsort(destinations, kind="stable")
    nodes = [Literal(fill), sources]
    if first is not None:
        table = np.column_stack([1 + sources.size + np.arange(first.size), table])
        nodes.append(first)
    starts = [0, 1, 1 + sources.size][: len(nodes)]
    return Gathered(nodes, starts, table.reshape(*counts.shape, -1))


@rule("index_add")
def index_add(x: Node, dim: int, index: Tensor, source: Node, alpha: Node | None = None) -> Node:
    addends = source if alpha is None else alpha * source
    return _add_at(x, _positions(x.shape).index_select(dim, index), addends)


@rule("index_reduce")
def index_reduce(
    x: Node, dim: int, index: Tensor, source: Node, how: str, include_self: bool = True
) -> Node:
    return _reduce_at(x, _positions(x.shape).index_select(dim, index), source, how, include_self)


@rule("index_put", "_index_put_impl", "_unsafe_index_put")
def index_put(x: Node, indices: list[Any], values: Node, accumulate: bool = False, *_: Any) -> Node:
    if accumulate:
        return _add_at(x, torch.ops.aten.index(_positions(x.shape), indices), values)
    return move(torch.ops.aten.index_put.default, x, indices, values)


@rule("put")
def put(x: Node, index: Tensor, source: Node, accumulate: bool = False) -> Node:
    return index_put(
        reshape(x, [x.size]), [index.flatten()], reshape(source, [source.size]), accumulate
    )


@rule("scatter_add", "scatter_reduce")
def scatter_reduce(
    x: Node, dim: int, index: Tensor, source: Node, how: str = "sum", include_self: bool = True
) -> Node:
    if source.ndim == 0:
        source = expand(source, index.shape)
    elif source.shape != index.shape:
        source = moved(source, lambda at: at[tuple(slice(size) for size in index.shape)])
    return _reduce_at(x, _positions(x.shape).gather(dim, index), source, how, include_self)


@rule("scatter")
def scatter(x: Node, dim: int, index: Tensor, source: Node, reduce: str | None = None) -> Node:
    if reduce is not None:
        return scatter_reduce(x, dim, index, source, "sum" if reduce == "add" else "prod")
    source = source if source.ndim else expand(source, index.shape)
    return move(torch.ops.aten.scatter.src, x, dim, index, source)


@rule("segment_reduce")
def segment_reduce(
    x: Node,
    how: str,
    lengths: Tensor | None = None,
    offsets: Tensor | None = None,
    axis: int = 0,
    unsafe: bool = False,
    initial: Node | None = None,
) -> Node:
    lengths = offsets.diff() if offsets is not None else lengths
    if lengths is None or lengths.ndim > 1 or initial is not None or not lengths.all():
        raise UnsplittableError("has empty or batched segments, or an initial value")
    zeros = expand(Literal(0), (len(lengths), *x.shape[1:]))
    how = "a" + how if how in ("max", "min") else how
    return index_reduce(zeros, axis, torch.repeat_interleave(lengths), x, how, False)


@rule("_embedding_bag")
def embedding_bag(
    table: Node,
    rows: Tensor,
    offsets: Tensor,
    by_frequency: bool = False,
    mode: int = 0,
    sparse: bool = False,
    weights: Node | None = None,
    include_last_offset: bool = False,
    padding_idx: int = -1,
) -> Node:
    if by_frequency:
        raise UnsplittableError("changes its gradient, by scale_grad_by_freq")
    starts = offsets[:-1] if include_last_offset else offsets
    end = int(offsets[-1]) if include_last_offset else len(rows)
    (kept,) = (rows[:end] != padding_idx).nonzero(as_tuple=True)
    vectors = moved(table, lambda at: at[rows[kept]])
    if weights is not None:
        vectors = vectors * unsqueeze(gather(weights, kept.numpy()), -1)
    zeros = expand(Literal(0), (len(starts), table.shape[1]))
    bags = torch.searchsorted(starts, kept, right=True) - 1
    return index_reduce(zeros, 0, bags, vectors, _BAG_MODES[mode], False)


def adjoint(x: Node, shape: list[int], forward: Callable[[Tensor], Tensor]) -> Node:
    """Add the entries of `x` back to where a move from a tensor of `shape` took them."""
    origins = forward(1 + _positions(shape).double()).long().numpy().reshape(-1) - 1
    used = np.flatnonzero(origins >= 0)
    return segment_sum(gather(x, used), origins[used], shape)


@rule("col2im")
def fold(x: Node, size: list[int], kernel: list[int], *options: list[int]) -> Node:
    shape = [*x.shape[:-2], x.shape[-2] // math.prod(kernel), *size]
    return adjoint(x, shape, lambda at: torch.ops.aten.im2col(at, kernel, *options))
