"""Pooling and interpolation on grids."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..graph.budget import require_addends
from ..graph.nodes import Constant, Node
from ..graph.positions import Array
from ..graph.shaping import gather, segment_sum
from ..record.torch_internals import Op
from .convolution import per_axis
from .reductions import first_extreme
from .registry import rule


def _along_axis(x: Node, axis: int, apply: Callable[[Tensor], Tensor], reach: int) -> Node:
    """A linear map of the rows of [batch, length], whose outputs each span under `reach` inputs.

    Torch's own op gives the weights: each output sees just one tooth of a comb of that spacing.
    """
    length = x.shape[axis]
    reach = min(reach, length)
    require_addends(reach * length)
    places = torch.arange(length, dtype=torch.float64, device="cpu")
    combs = (places % reach == places[:reach, None]).double()
    weights, moments = apply(combs).T.numpy(), apply(combs * places).T.numpy()
    outputs, teeth = weights.nonzero()
    factors = weights[outputs, teeth]
    inputs = np.rint(moments[outputs, teeth] / factors).astype(np.int64)
    require_addends(x.size // length * len(factors))
    shape = list(x.shape)
    shape[axis] = len(weights)
    sources = np.arange(x.size).reshape(x.shape).take(inputs, axis)
    destinations = np.arange(math.prod(shape)).reshape(shape).take(outputs, axis)
    products = gather(x, sources) * Constant(factors.reshape(-1, *[1] * (-1 - axis)))
    return segment_sum(products, destinations, shape)


def _reach(length: int, new_length: int) -> int:
    """Wider than a cubic filter, even one that is stretched against aliasing."""
    return 4 * math.ceil(length / new_length) + 6


@rule(
    *("upsample_linear1d", "upsample_bilinear2d", "upsample_trilinear3d", "upsample_bicubic2d"),
    *("_upsample_bilinear2d_aa", "_upsample_bicubic2d_aa"),
    takes_op=True,
)
def interpolate(op: Op, x: Node, sizes: list[int], align_corners: bool, *scales: Any) -> Node:
    def apply(size: int, scale: float | None, rows: Tensor) -> Tensor:
        ones, unscaled = [1] * (len(sizes) - 1), [None] * (len(sizes) - 1)
        rows = rows.view(len(rows), 1, *ones, -1)
        return op(rows, [*ones, size], align_corners, *unscaled, scale).flatten(1)

    for axis, (size, scale) in enumerate(itertools.zip_longest(sizes, scales), -len(sizes)):
        x = _along_axis(x, axis, partial(apply, size, scale), _reach(x.shape[axis], size))
    return x


@rule("_adaptive_avg_pool2d", "_adaptive_avg_pool3d")
def adaptive_average_pool(x: Node, sizes: list[int]) -> Node:
    for axis, size in enumerate(sizes, -len(sizes)):
        apply = partial(F.adaptive_avg_pool1d, output_size=size)
        x = _along_axis(x, axis, apply, _reach(x.shape[axis], size))
    return x


def _average_pool(
    n_axes: int,
    x: Node,
    window: list[int],
    stride: list[int] | None = None,
    padding: list[int] | None = None,
    ceil_mode: bool = False,
    count_padding: bool = True,
    divisor: int | None = None,
) -> Node:
    def apply(width: int, step: int, pad: int, rows: Tensor) -> Tensor:
        options = (1, width), (1, step), (0, pad), ceil_mode, count_padding, divisor and 1
        return F.avg_pool2d(rows[:, None], *options)[:, 0]

    options = (per_axis(option, n_axes) for option in (window, stride or window, padding or [0]))
    for axis, (width, step, pad) in enumerate(zip(*options, strict=True), -n_axes):
        x = _along_axis(x, axis, partial(apply, width, step, pad), width)
    return x / divisor if divisor else x


def _largest_in_windows(x: Node, windows: list[Array]) -> Node:
    """`windows` holds, for each of the last axes, the indices [outputs, width] in each window."""
    table = np.arange(x.size).reshape(x.shape)
    first = x.ndim - len(windows)
    for place, window in enumerate(windows):
        table = table.take(window, first + 2 * place)
    return first_extreme("max", gather(x, table), range(first + 1, table.ndim, 2))


def _max_pool(
    n_axes: int,
    x: Node,
    window: list[int],
    stride: list[int] | None = None,
    padding: list[int] | None = None,
    dilation: list[int] | None = None,
    ceil_mode: bool = False,
) -> Node:
    given = window, stride or window, padding or [0], dilation or [1]
    windows = []
    for length, width, step, pad, gap in zip(
        x.shape[-n_axes:], *(per_axis(option, n_axes) for option in given), strict=True
    ):
        row = torch.zeros(1, length, device="cpu")
        count = F.max_pool1d(row, width, step, pad, gap, ceil_mode).shape[1]
        starts = np.arange(count)[:, None] * step - pad
        # Places in the padding repeat a neighbour, which changes no maximum.
        taps = np.arange(width).clip(-(starts // gap), (length - 1 - starts) // gap)
        windows.append(starts + gap * taps)
    return _largest_in_windows(x, windows)


for _n_axes in (2, 3):
    rule(f"avg_pool{_n_axes}d")(partial(_average_pool, _n_axes))
    rule(f"max_pool{_n_axes}d_with_indices")(partial(_max_pool, _n_axes))


@rule("adaptive_max_pool2d", "adaptive_max_pool3d")
def adaptive_max_pool(x: Node, sizes: list[int]) -> Node:
    windows = []
    for length, size in zip(x.shape[-len(sizes) :], sizes, strict=True):
        places = np.arange(size)[:, None]
        starts, ends = places * length // size, -(-(places + 1) * length // size)
        windows.append(np.minimum(starts + np.arange((ends - starts).max()), ends - 1))
    return _largest_in_windows(x, windows)
