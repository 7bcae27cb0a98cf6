"""Convolutions. The zeros of a constant kernel, such as a stencil's corners, shape the elements."""

import math
from itertools import zip_longest

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ..graph.budget import require_addends, require_bytes
from ..graph.nodes import Degree, Gathered, Node, Pointwise, Shape, Strided, Summed, row_major
from ..graph.shaping import gather, permute, reshape, total
from .movement import moved
from .products import sparse_product
from .registry import SparseConstant, nonzeros, rule

# Walking back through a window takes a position, a weight and their temporaries for each tap.
_BYTES_PER_PRODUCT = 40


@rule("convolution")
def convolution(
    x: Node,
    kernel: Node,
    bias: Node | None,
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    is_transposed: bool,
    output_padding: list[int],
    groups: int,
) -> Node:
    n_axes = x.ndim - 2
    stride, padding, dilation, output_padding = (
        per_axis(option, n_axes) for option in (stride, padding, dilation, output_padding)
    )
    before = after = padding
    if is_transposed:  # The plain convolution of the input spread out, by the kernel reversed.
        spans = [step * (size - 1) for step, size in zip(dilation, kernel.shape[2:], strict=True)]
        before = [span - pad for span, pad in zip(spans, padding, strict=True)]
        after = [pad + extra for pad, extra in zip(before, output_padding, strict=True)]
        x = moved(x, lambda at: _spread(at, stride))
        kernel = moved(kernel, lambda at: _reversed(at, groups))
        stride = [1] * n_axes
    if any(before) or any(after):
        margins = [pad for pair in zip(before[::-1], after[::-1], strict=True) for pad in pair]
        x = moved(x, lambda at: F.pad(at, margins))
    result = _correlate(x, kernel, stride, dilation, groups)
    return result if bias is None else result + reshape(bias, [bias.size, *[1] * n_axes])


def per_axis(option: list[int], n_axes: int) -> list[int]:
    return option * n_axes if len(option) == 1 else option


def _spread(x: Tensor, stride: list[int]) -> Tensor:
    sizes = [(size - 1) * step + 1 for size, step in zip(x.shape[2:], stride, strict=True)]
    spread = x.new_zeros((*x.shape[:2], *sizes))
    spread[tuple(slice(None, None, step) for step in (1, 1, *stride))] = x
    return spread


def _reversed(kernel: Tensor, groups: int) -> Tensor:
    swapped = kernel.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1)
    return swapped.flip(list(range(2, kernel.ndim)))


def _correlate(x: Node, kernel: Node, stride: list[int], dilation: list[int], groups: int) -> Node:
    n_out, depth, *window = kernel.shape
    per_sample, per_channel, *steps = row_major(x.shape)
    sizes = [
        (size - gap * (width - 1) - 1) // step + 1
        for size, gap, width, step in zip(x.shape[2:], dilation, window, stride, strict=True)
    ]
    taps, places = depth * math.prod(window), math.prod(sizes)
    patches: Node = Strided(
        x,
        [x.shape[0], groups, *sizes, depth, *window],
        [
            *(per_sample, depth * per_channel),
            *(step * n for step, n in zip(steps, stride, strict=True)),
            per_channel,
            *(step * n for step, n in zip(steps, dilation, strict=True)),
        ],
    )
    patches = reshape(patches, (x.shape[0], groups, 1, places, taps))
    mask = nonzeros(kernel) if kernel.degree == Degree.CONSTANT else None
    if mask is None or mask.all() or not mask.any():
        require_bytes(_BYTES_PER_PRODUCT * x.shape[0] * n_out * places * taps)
        result = total(patches * reshape(kernel, (groups, n_out // groups, 1, taps)), -1)
        is_plain = x.degree != Degree.CONSTANT and {*stride, *dilation} == {1}
        if is_plain and isinstance(result, Summed):
            inner = zip_longest(window[::-1], _window_of(x)[::-1], fillvalue=1)
            result.window = tuple(own + before - 1 for own, before in inner)[::-1]
        return reshape(result, (x.shape[0], n_out, *sizes))
    require_addends(int(np.count_nonzero(mask)) * x.shape[0] * places)
    rows, columns = mask.reshape(n_out, taps).nonzero()
    indices = np.array([rows, columns + rows // (n_out // groups) * taps])
    matrix = SparseConstant(indices, gather(kernel, np.flatnonzero(mask)), (n_out, groups * taps))
    by_tap = reshape(permute(patches, (1, 2, 4, 0, 3)), (groups * taps, x.shape[0] * places))
    result = reshape(sparse_product(matrix, by_tap), (n_out, x.shape[0], *sizes))
    return permute(result, (1, 0, *range(2, result.ndim)))


def _window_of(node: Node) -> Shape:
    """That of a convolution just below, as in a separable filter."""
    while True:
        if isinstance(node, Pointwise | Gathered):
            below = node.inputs if isinstance(node, Pointwise) else node.sources
            source = max(below, key=lambda part: part.degree)
        elif isinstance(node, Strided):
            source = node.source
        else:
            return node.window if isinstance(node, Summed) else ()
        if not node.size / 2 < source.size < 2 * node.size:  # Resampled, not merely padded.
            return ()
        node = source
