"""Vectors of flat positions in a tensor, one entry per element.

Most are evenly spaced, and stay a `Run` of three integers until a gather scatters them. In an
array, -1 is a gap: that element does not use the tensor.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Run(NamedTuple):
    start: int
    step: int
    length: int


Positions = Run | Array


def count(positions: Positions) -> int:
    return positions.length if isinstance(positions, Run) else len(positions)


def as_array(positions: Positions) -> Array:
    if not isinstance(positions, Run):
        return positions
    start, step, length = positions
    return np.arange(start, start + step * length, step) if step else np.full(length, start)


def as_run(positions: Array) -> Positions:
    """A run, if the positions are one. Else one tensor, reached by two ways, is computed twice."""
    length = len(positions)
    if length < 2:
        return positions
    start, step = positions.item(0), positions.item(1) - positions.item(0)
    if start < 0 or step < 0 or positions.item(-1) != start + step * (length - 1):
        return positions
    return Run(start, step, length) if (positions[1:] - positions[:-1] == step).all() else positions


def has_gaps(positions: Positions) -> bool:
    return not isinstance(positions, Run) and len(positions) > 0 and bool(positions.min() < 0)


def take(table: Array, positions: Positions) -> Array:
    if not isinstance(positions, Run):
        return table[positions]
    start, step, length = positions
    if step or length == 1:
        return table[start :: step or 1][:length]
    return np.broadcast_to(table[start], (length,))


def scaled(positions: Positions, factor: int, shift: int) -> Positions:
    if isinstance(positions, Run):
        start, step, length = positions
        return Run(start * factor + shift, step * factor if length > 1 else 0, length)
    return positions * factor + shift


def through_strides(positions: Positions, axes: list[tuple[int, int]], offset: int) -> Positions:
    """Map positions in a view to its base. `axes` holds (size, stride), innermost first."""
    if isinstance(positions, Run):
        start, step, length = positions
        first, pace = offset, 0
        for size, stride in axes:
            start, digit = divmod(start, size)
            step, increment = divmod(step, size)
            if digit + increment * (length - 1) >= size:
                break
            first, pace = first + digit * stride, pace + increment * stride
        else:
            return Run(first, pace if length > 1 else 0, length)
    rest = as_array(positions)
    mapped = np.full(len(rest), offset)
    for size, stride in axes[:-1]:
        outer = rest // size
        if stride:
            mapped += (rest - outer * size) * stride
        rest = outer
    if axes and axes[-1][1]:
        mapped += rest * axes[-1][1]
    return mapped


class Interner:
    """Gives equal vectors one hashable key, so that equal requests share their work."""

    def __init__(self) -> None:
        self._by_sample: dict[bytes, list[Array]] = {}
        self._known: set[int] = set()
        self.bytes = 0

    def holds(self, positions: Positions) -> bool:
        return id(positions) in self._known

    def intern(self, positions: Positions) -> tuple[Run | int, Positions]:
        if isinstance(positions, Run):
            return positions, positions
        if id(positions) in self._known:
            return id(positions), positions
        if len(positions) == 1 and positions[0] >= 0:
            run = Run(int(positions[0]), 0, 1)
            return run, run
        sample = positions[:: 1 + len(positions) // 61].tobytes()
        candidates = self._by_sample.setdefault(sample, [])
        for candidate in candidates:
            if np.array_equal(candidate, positions):
                return id(candidate), candidate
        candidates.append(positions)
        self._known.add(id(positions))
        self.bytes += positions.nbytes
        return id(positions), positions
