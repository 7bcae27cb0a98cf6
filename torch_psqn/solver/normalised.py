"""Vectors that the loss normalises, such as quaternions, whose length is free.

The damping alone decides how a step changes that length. With the diagonal of B as its weights,
most of a step can go into it. With equal weights, the step is at right angles to the vector, as on
a manifold.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..kernels.sparse import Pattern
from .protocols import Curvature

_WIDTHS = 4, 3
# Unless one of so many candidates is such a vector, the rest are not tested.
_SAMPLES = 64
# A vector's two largest curvatures are within this ratio if its components have the same unit.
_SAME_UNIT = 1e4


def normalised_vectors(model: Curvature, x: Tensor) -> list[Tensor]:
    """Their variables, [width, count] for each width."""
    if model.matrix_work != 0 or not model.has_exact_matrix:
        return []
    pattern, found = model.pattern(), list[Tensor]()
    for windows, sample in pattern.remember("windows", lambda: _candidates(pattern)):
        seen = sample.normalised(model.matrix(), x)
        # A quaternion with a zero in it holds such a vector of three.
        if seen.numel() and not (found and torch.isin(seen[1], found[0]).all()):
            found.append(windows.normalised(model.matrix(), x))
    return found


def evened(weights: Tensor, normalised: list[Tensor]) -> Tensor:
    """Overwrite the weights of each vector with the largest of them."""
    for index in normalised:
        largest = _at(weights, index).amax(0).repeat(len(index))
        weights.scatter_reduce_(0, index.view(-1), largest, "amax")
    return weights


def stiffen(values: Tensor, pattern: Pattern, normalised: list[Tensor], x: Tensor) -> None:
    """Add curvature along each vector. That changes no step, but keeps round-off out of it."""
    for index in normalised:
        diagonal, vectors = _at(pattern.diagonal, index), _at(x, index)
        rows, columns = torch.triu_indices(len(index), len(index), device=x.device)
        stiffness = _at(values, diagonal).amax(0) / vectors.square().sum(0)
        places = diagonal[rows] + (columns - rows)[:, None]
        terms = stiffness * vectors[rows] * vectors[columns]
        values.index_add_(0, places.view(-1), terms.view(-1))


def _at(vector: Tensor, index: Tensor) -> Tensor:
    return vector.index_select(0, index.view(-1)).view(index.shape)


class _Windows:
    """Sets of consecutive variables whose diagonal blocks are full."""

    def __init__(self, starts: Tensor, width: int, diagonal: Tensor) -> None:
        self._starts, self._diagonal = starts, diagonal
        self._offsets = torch.arange(width, device=starts.device)[:, None]

    @cached_property
    def _places(self) -> tuple[Tensor, Tensor, Tensor]:
        """Of the variables, of their diagonal entries, and of their blocks."""
        variables, rows, columns = self._starts + self._offsets, self._offsets, self._offsets.T
        diagonal = _at(self._diagonal, variables)
        return (
            variables,
            diagonal,
            diagonal[rows.minimum(columns)] + (rows - columns).abs()[..., None],
        )

    def normalised(self, values: Tensor, x: Tensor) -> Tensor:
        """A function of x / |x| has xᵀHx = 0, and so has its Gauss-Newton matrix."""
        variables, diagonal, entries = self._places
        vectors, curvatures = _at(x, variables), _at(values, diagonal).abs_()
        along = _at(values, entries).mul_(vectors).sum(1).mul_(vectors).sum(0)
        largest = curvatures.amax(0)
        is_flat = along.abs_() < 100 * torch.finfo(x.dtype).eps * largest * vectors.square().sum(0)
        is_even = curvatures.sum(0) > (1 + 1 / _SAME_UNIT) * largest
        return variables.index_select(1, (is_flat & is_even).nonzero().view(-1))


def _candidates(pattern: Pattern) -> list[tuple[_Windows, _Windows]]:
    """All, and a sample. In a node, each row is one entry shorter than the one before."""
    indptr, indices = (it.numpy(force=True) for it in (pattern.indptr, pattern.indices))
    continues, found = np.diff(indptr, 2) == -1, []
    for width in _WIDTHS:
        starts = np.flatnonzero(continues[: max(pattern.size - width + 1, 0)])
        for row in range(1, width - 1):
            starts = starts[continues[starts + row]]
        starts = starts[indptr[starts + 1] - indptr[starts] >= width]
        for row in range(width - 1):
            starts = starts[indices[indptr[starts + row] + width - 1 - row] == starts + width - 1]
        if len(starts):
            sample = np.random.default_rng(0).choice(starts, min(_SAMPLES, len(starts)), False)
            every, some = (
                _Windows(torch.from_numpy(at).to(pattern.device), width, pattern.diagonal)
                for at in (starts, sample)
            )
            found.append((every, some))
    return found
