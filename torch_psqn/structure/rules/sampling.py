"""`grid_sample`: of variables at constant places, or of a constant at places that vary."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from operator import add, mul

import numpy as np
import torch

from ..graph.nodes import Constant, Degree, Gathered, Literal, Node, UnsplittableError, pointwise
from ..graph.positions import Array
from ..graph.shaping import equal, reshape, unbind, unsqueeze, where
from .elementwise import remainder, round_to_even
from .lookups import clipped, entry_at, table_of
from .registry import derived, pinned, result_dtype, rule

_LINEAR, _NEAREST, _CUBIC = range(3)  # ATen's codes for the mode,
_ZEROS, _BORDER, _REFLECTION = range(3)  # and for the padding.
_CUBIC_SHARPNESS = -0.75

# The pixels that a sample mixes along one axis: each one's index and its weight.
Taps = list[tuple[Node, Node]]


@rule("affine_grid_generator")
def affine_grid(theta: Node, size: list[int], align_corners: bool) -> Node:
    n_axes = len(size) - 2
    identity = torch.eye(n_axes, n_axes + 1, dtype=result_dtype(), device="cpu")[None]
    places = torch.affine_grid_generator(identity, [1, *size[1:]], align_corners)
    *columns, shift = unbind(reshape(theta, (size[0], *[1] * n_axes, n_axes, n_axes + 1)), -1)
    moves = [column * along for column, along in zip(columns, places.split(1, -1), strict=True)]
    return reduce(add, moves) + shift


@rule("grid_sampler_2d", "grid_sampler_3d")
def grid_sample(x: Node, grid: Node, mode: int, padding: int, align_corners: bool) -> Node:
    if x.degree != Degree.CONSTANT and grid.degree != Degree.CONSTANT:
        raise UnsplittableError("samples the variables at places that depend on the variables")
    taps = [
        _taps(unsqueeze(coordinate, 1), size, mode, padding, align_corners)
        for coordinate, size in zip(unbind(grid, -1)[::-1], x.shape[2:], strict=True)
    ]
    planes = np.arange(math.prod(x.shape[:2])).reshape(*x.shape[:2], *[1] * len(taps))
    if grid.degree == Degree.CONSTANT:
        return _at_fixed_places(x, planes, taps)
    return _at_moving_places(x, Constant(planes), taps, is_confined=padding != _ZEROS)


def _at_fixed_places(x: Node, planes: Array, taps: Sequence[Taps]) -> Node:
    """Only the indices shape the structure."""
    sizes = x.shape[2:]
    fixed = [
        [(np.nan_to_num(pinned(at), nan=-1).clip(-1, size).astype(np.int64), w) for at, w in axis]
        for axis, size in zip(taps, sizes, strict=True)
    ]
    terms = []
    for corner in itertools.product(*fixed):
        table, inside = planes, np.ones((), bool)
        for (index, _), size in zip(corner, sizes, strict=True):
            table, inside = table * size + index, inside & (index >= 0) & (index < size)
        values = Gathered([Literal(0), x], [0, 1], np.where(inside, table + 1, 0))
        terms.append(values * derived(reduce(mul, [weight for _, weight in corner])))
    return reduce(add, terms)


def _at_moving_places(x: Node, planes: Node, taps: Sequence[Taps], is_confined: bool) -> Node:
    sizes = x.shape[2:]
    table = table_of(x, sizes[-1])

    def within(index: Node, weight: Node, size: int) -> tuple[Node, Node]:
        nearest = clipped(index, size)
        return nearest, weight if is_confined else where(equal(nearest, index), weight, 0)

    taps = [[within(*tap, size) for tap in axis] for axis, size in zip(taps, sizes, strict=True)]

    def mixed(row: Node, axis: int) -> Node:
        if axis == len(sizes) - 1:
            return reduce(add, [entry_at(table, row, at) * weight for at, weight in taps[axis]])
        first = row * sizes[axis]
        return reduce(add, [mixed(first + at, axis + 1) * weight for at, weight in taps[axis]])

    return mixed(planes, 0)


def _taps(coordinate: Node, size: int, mode: int, padding: int, align_corners: bool) -> Taps:
    def confined(place: Node) -> Node:
        if padding == _REFLECTION and size > 1:
            low, span = (0, size - 1) if align_corners else (-0.5, size)
            phase = remainder(place - low, 2 * span)
            place = where(phase > span, 2 * span - phase, phase) + low
        if padding == _ZEROS:
            return place
        return where(place <= 0, 0, where(place >= size - 1, size - 1, place))  # Flat at a tie.

    shifted = coordinate + 1
    place = shifted * ((size - 1) / 2) if align_corners else shifted * (size / 2) - 0.5
    place = place if mode == _CUBIC else confined(place)
    place = derived(place) if place.degree == Degree.CONSTANT else place
    if mode == _NEAREST:
        return [(round_to_even(place), Literal(1))]
    below = pointwise("floor", place)
    part = place - below
    if mode == _LINEAR:
        return [(below, 1 - part), (below + 1, part)]
    weights = _far(1 + part), _near(part), _near(1 - part), _far(2 - part)
    return [(confined(below + k), weight) for k, weight in enumerate(weights, -1)]


def _near(distance: Node) -> Node:
    """Keys's cubic kernel up to a distance of 1. `_far` goes on to 2."""
    a = _CUBIC_SHARPNESS
    return ((a + 2) * distance - (a + 3)) * distance * distance + 1


def _far(distance: Node) -> Node:
    return (((distance - 5) * distance + 8) * distance - 4) * _CUBIC_SHARPNESS
