"""A coarse space that is fine at the cut between the ranks, and ever coarser away from it.

What exact solves on each rank leave of an error is harmonic there, so it grows smoother with the
distance from the cut. The basis is that of smoothed aggregation (Vaněk, Mandel and Brezina, 1996),
in which each level leaves one more layer beside the cut as it is.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...linear.multigrid.coarsening import HUB_DEGREE_RATIO
from ..ownership import Array

Matrix = Any  # A scipy.sparse.csr_array.
Mask = np.typing.NDArray[np.bool_]
# Vaněk's weight, for a spectral radius of 1, which dividing by the rows' 1-norms ensures.
_SMOOTHING = 4 / 3
# Couplings below this share of the diagonal join no aggregate. A 27-point stencil has 1/26.
_WEAK = 0.01
# Coarser aggregates than these few would save nothing.
_FEWEST = 30


class Reduction(NamedTuple):
    """The basis is `first @ rest`, and `image` is the matrix times `first`."""

    first: Matrix
    rest: Matrix
    image: Matrix
    matrix: Matrix


def reduce_interior(matrix: Matrix, fields: Array, on_cut: Matrix, skipped: int) -> Reduction:
    """Extend a basis `on_cut`, which is zero elsewhere, and whose vectors stay the first ones.

    It is as coarse as `skipped` levels, so those leave no layer beside it.
    """
    is_kept = np.diff(on_cut.indptr) > 0
    is_hub = hubs_of(matrix) & ~is_kept
    basis, front = sp.hstack([on_cut, selection(is_hub)], "csr"), is_kept & ~hubs_of(matrix)
    is_kept = is_kept | is_hub
    first = image = rest = None
    while True:
        if skipped <= 0:
            layer = (abs(matrix[np.flatnonzero(front)]).sum(0) > 0) & ~is_kept
            # Beside a cut in a mesh, a layer is about as large as the last.
            if layer.sum() <= 4 * front.sum():
                basis, is_kept = sp.hstack([basis, selection(layer)], "csr"), is_kept | layer
                front = layer
        skipped -= 1
        n_kept = basis.shape[1]
        front = basis.T @ front > 0
        basis, fields = _level(matrix, fields, basis, is_kept)
        product = matrix @ basis
        matrix = basis.T.tocsr() @ product
        if first is None:
            first, image, rest = basis, product, sp.eye_array(basis.shape[1], format="csr")
        else:
            rest = rest @ basis
        size = basis.shape[1]
        if size - n_kept <= _FEWEST:
            return Reduction(first, rest, image, matrix)
        is_kept, front = np.arange(size) < n_kept, np.pad(front, (0, size - n_kept))
        basis = selection(is_kept)


def coarsen_cut(graph: Matrix, fields: Array, is_kept: Mask) -> tuple[Matrix, Array]:
    """A basis for the variables of a cut, from their graph alone, and its vectors' fields."""
    edges = _filtered(graph, _within_fields(graph, fields) & ~is_kept[graph.indices])
    edges.data[:] = 1
    is_kept = is_kept | (np.diff(edges.indptr) <= 1)
    laplacian = sp.diags_array(edges.sum(1)) - edges + sp.diags_array(is_kept.astype(float))
    return _level(laplacian.tocsr(), fields, selection(is_kept), is_kept, keeps_lone=True)


def _level(
    matrix: Matrix, fields: Array, kept: Matrix, is_kept: Mask, keeps_lone: bool = False
) -> tuple[Matrix, Array]:
    """The next basis and its fields. In the rows that are kept it is `kept`."""
    lengths = np.diff(matrix.indptr)
    alike = _filtered(matrix, _within_fields(matrix, fields) & np.repeat(~is_kept, lengths))
    roots = np.sqrt(np.abs(matrix.diagonal()))
    least = np.repeat(_WEAK * roots, np.diff(alike.indptr)) * roots[alike.indices]
    strong = _filtered(alike, (np.abs(alike.data) >= least) & ~is_kept[alike.indices])
    groups = _aggregates(strong, keeps_lone)
    members = np.flatnonzero(groups >= 0)
    shape = len(groups), groups.max(initial=-1) + 1
    tentative = sp.hstack([kept, _ones(members, groups[members], shape)], "csr")
    norms = abs(alike).sum(1)
    weights = np.divide(_SMOOTHING, norms, out=np.zeros_like(norms), where=norms > 0)
    alike.data *= np.repeat(weights, np.diff(alike.indptr))
    coarse_fields = np.zeros(tentative.shape[1], np.int64)
    coarse_fields[tentative.indices] = np.repeat(fields, np.diff(tentative.indptr))
    return tentative - alike @ tentative, coarse_fields


def _aggregates(graph: Matrix, keeps_lone: bool) -> Array:
    """Aggregates round roots at least three edges apart (Bell, Dalton and Olson, 2012), or -1."""
    size = graph.shape[0]
    waiting = np.flatnonzero(np.diff(graph.indptr) > (0 if keeps_lone else 1))
    groups, count = np.full(size, -1), 0
    members, priorities = waiting, np.random.default_rng(0).permutation(size)
    while len(waiting):
        rows, own = graph[waiting], priorities[waiting]
        highest, lengths = np.full(size, -1), np.diff(rows.indptr)
        np.maximum.at(highest, rows.indices, np.repeat(own, lengths))
        is_root = np.maximum.reduceat(highest[rows.indices], rows.indptr[:-1]) == own
        roots = rows[np.flatnonzero(is_root)]
        groups[roots.indices] = count + np.repeat(np.arange(roots.shape[0]), lengths[is_root])
        count += roots.shape[0]
        waiting = waiting[np.maximum.reduceat(groups[rows.indices], rows.indptr[:-1]) < 0]
    left = members[groups[members] < 0]
    rows = graph[left]
    groups[left] = np.maximum.reduceat(groups[rows.indices], rows.indptr[:-1])
    return groups


def refined_fields(pattern: Matrix, fields: Array, positions: Array) -> Array:
    """Tell apart the unknowns of a node, which have the same neighbours, by their `positions`."""
    if not len(fields):
        return fields
    # Sums of whole numbers are exact, so equal neighbours give equal sums.
    marks = pattern @ np.random.default_rng(0).integers(2**40, size=len(fields)).astype(float)
    order = np.lexsort((positions, marks + fields))
    firsts = np.flatnonzero(np.diff((marks + fields)[order], prepend=-1))
    widths = np.diff(firsts, append=len(order))
    # At a corner, several nodes may have the same neighbours.
    width = np.bincount(widths).argmax()
    within = np.empty_like(fields)
    within[order] = (np.arange(len(order)) - np.repeat(firsts, widths)) % width
    return fields * width + within


def hubs_of(matrix: Matrix) -> Mask:
    """Variables with so many neighbours that they would join all aggregates into one."""
    degrees = np.diff(matrix.indptr)
    coupled = degrees[degrees > 1]
    return degrees > (HUB_DEGREE_RATIO * np.median(coupled) if len(coupled) else 1)


def selection(chosen: Mask) -> Matrix:
    """The columns of the identity that are `chosen`."""
    rows = np.flatnonzero(chosen)
    return _ones(rows, np.arange(len(rows)), (len(chosen), len(rows)))


def _ones(rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
    places = rows.astype(np.int32), columns.astype(np.int32)
    return sp.csr_array((np.ones(len(rows)), places), shape)


def _within_fields(matrix: Matrix, fields: Array) -> Mask:
    if not fields.any():
        return np.ones(matrix.nnz, bool)
    return np.repeat(fields, np.diff(matrix.indptr)) == fields[matrix.indices]


def _filtered(matrix: Matrix, stays: Mask) -> Matrix:
    parts = matrix.data * stays, matrix.indices.copy(), matrix.indptr.copy()
    filtered = sp.csr_array(parts, matrix.shape)
    filtered.eliminate_zeros()
    return filtered
