"""Ops that only move entries. Running the op itself on positions says where each one goes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import Gathered, Literal, Node, Operand, UnsplittableError
from ..graph.shaping import where
from ..record.torch_internals import Op, schema
from .registry import rule


@rule(
    *("index", "index_select", "gather", "take", "masked_select", "masked_scatter"),
    *("cat", "stack", "repeat", "roll", "flip", "rot90", "tril", "triu", "diag_embed"),
    *("constant_pad_nd", "reflection_pad1d", "reflection_pad2d", "reflection_pad3d"),
    *("replication_pad1d", "replication_pad2d", "replication_pad3d", "index_copy", "index_fill"),
    *("slice_scatter", "select_scatter", "diagonal_scatter", "block_diag"),
    *("as_strided_scatter", "_unsafe_index", "im2col", "pixel_shuffle", "pixel_unshuffle"),
    *("channel_shuffle", "upsample_nearest1d", "upsample_nearest2d", "upsample_nearest3d"),
    *("_upsample_nearest_exact1d", "_upsample_nearest_exact2d", "_upsample_nearest_exact3d"),
    *("view_copy", "permute_copy", "expand_copy", "diagonal_copy", "unfold_copy", "narrow_copy"),
    *("slice_copy", "select_copy", "transpose_copy", "t_copy", "squeeze_copy", "unsqueeze_copy"),
    *("slice_backward", "select_backward", "diagonal_backward"),
    takes_op=True,
)
def move(op: Op, *args: Any, **kwargs: Any) -> Node:
    # Position 0 is kept for the zeros that padding and the like put in.
    sources: list[Node] = [Literal(0)]
    starts = [0]

    def positions(argument: Any, is_number: bool) -> Any:
        if isinstance(argument, list):
            return [positions(item, False) for item in argument]
        if not isinstance(argument, Node):
            return argument
        start = starts[-1] + sources[-1].size
        if argument.size:
            sources.append(argument)
            starts.append(start)
        # Several of these ops have no integer kernel; float64 holds positions exactly.
        numbers = torch.arange(start, start + argument.size, dtype=torch.float64, device="cpu")
        return start if is_number else numbers.view(argument.shape)

    numeric = {a.name: str(a.type) == "number" for a in schema(op).arguments}
    args = tuple(positions(a, numeric[name]) for a, name in zip(args, numeric, strict=False))
    kwargs = {name: positions(value, numeric[name]) for name, value in kwargs.items()}
    if op.overloadpacket in (torch.ops.aten.cat, torch.ops.aten.stack):
        _require_nodes(args[0])
    table = op(*args, **kwargs).numpy().astype(np.int64)
    if table.min() > 0:
        sources, starts = sources[1:], starts[1:]
    return Gathered(sources, starts, table)


def moved(x: Node, function: Callable[[Tensor], Tensor], fill: float = 0) -> Node:
    """What `function` makes of `x` by moving its entries. Where it writes 0, `fill` goes."""
    table = function(torch.arange(1, x.size + 1, device="cpu").view(x.shape))
    return Gathered([Literal(fill), x], [0, 1], table.numpy())


@rule("embedding")
def embedding(
    table: Node, rows: Tensor, padding_idx: int = -1, by_frequency: bool = False, *_: Any
) -> Node:
    if by_frequency or (rows == padding_idx).any():
        raise UnsplittableError("changes its gradient, by padding_idx or scale_grad_by_freq")
    return moved(table, lambda positions: positions[rows])


def _require_nodes(operands: list[Any]) -> None:
    if any(isinstance(x, Tensor) and not x.is_floating_point() and x.numel() for x in operands):
        raise UnsplittableError("mixes integer tensors with the variables")


@rule("where", takes_op=True)
def choose(op: Op, condition: Node | Tensor, chosen: Operand, otherwise: Operand) -> Node:
    if isinstance(condition, Tensor) and isinstance(chosen, Node) and isinstance(otherwise, Node):
        return move(op, condition, chosen, otherwise)
    return where(condition, chosen, otherwise)


@rule("masked_fill")
def masked_fill(x: Node, mask: Node | Tensor, value: Node) -> Node:
    return choose(torch.ops.aten.where.self, mask, value, x)
