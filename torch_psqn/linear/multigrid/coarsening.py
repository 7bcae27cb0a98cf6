"""From one level's matrix to the next."""

import functools
import itertools
import operator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...kernels.sparse_blocks import Blocks, block_product, seed_aggregates

Array = NDArray[Any]
# Of a block beside unit diagonal blocks. A node of a solid mesh has up to 26 neighbours.
_STRONG = 0.04
# A node with this many times the median of neighbours would fill the coarse matrix.
HUB_DEGREE_RATIO = 10
# A node of a solid mesh lies near 4 or 5 aggregates. Far more, and smoothing would fill it too.
_MOST_AGGREGATES_NEARBY = 7
_STRIPE_ENTRIES = 2**22


def block_rows(matrix: Blocks) -> Array:
    return np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))


def block_diagonal(blocks: Array) -> Blocks:
    count, height, width = blocks.shape
    places = np.arange(count + 1, dtype=np.int32)
    return Blocks(
        (np.ascontiguousarray(blocks), places[:-1], places), (count * height, count * width)
    )


def aggregates(matrix: Blocks, native: bool) -> Array:
    """Each node's aggregate, or -1 for one that the smoother alone will do for.

    A node whose strong neighbours are all free forms an aggregate with them. The rest join that of
    their strongest neighbour.
    """
    rows, columns, degrees = block_rows(matrix), matrix.indices, np.diff(matrix.indptr)
    strengths = np.einsum("kab,kab->k", matrix.data, matrix.data) / matrix.blocksize[0]
    is_hub = degrees > HUB_DEGREE_RATIO * np.median(degrees)
    is_strong = (strengths > _STRONG**2) & (rows != columns) & ~is_hub[rows] & ~is_hub[columns]
    rows, columns, strengths = rows[is_strong], columns[is_strong], strengths[is_strong]
    starts = np.r_[0, np.bincount(rows, minlength=len(degrees)).cumsum()]
    found = seed_aggregates(starts, columns, native)
    links = np.flatnonzero((found[rows] < 0) & (found[columns] >= 0))
    strongest = np.zeros(len(found))
    np.maximum.at(strongest, rows[links], strengths[links])
    links = links[strengths[links] == strongest[rows[links]]]
    found[rows[links]] = found[columns[links]]
    return found


def tentative(owners: Array, candidates: Array) -> tuple[Blocks, Array]:
    """An orthonormal basis T of the candidates on each aggregate, and their coordinates in it.

    `candidates` is [nodes, width, k]. Where they are dependent, T has a column of zeros.
    """
    members = np.flatnonzero(owners >= 0)
    places, own = owners[members], candidates[members]
    count, (_, width, k) = int(owners.max()) + 1, candidates.shape
    summing = scipy.sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
    gram = (summing @ (own.mT @ own).reshape(-1, k * k)).reshape(count, k, k)
    norms = np.sqrt(gram.diagonal(axis1=1, axis2=2)).clip(np.finfo(float).tiny ** 0.5)[:, :, None]
    squares, vectors = np.linalg.eigh(gram / norms / norms.mT)
    # The Gram matrix squares the condition number, which leaves a few digits at this bound.
    squares[squares < 1e-12] = np.inf
    basis = vectors / norms / np.sqrt(squares)[:, None]
    indptr = np.r_[0, np.cumsum(owners >= 0)].astype(np.int32)
    shape = len(owners) * width, count * k
    return Blocks((own @ basis[places], places, indptr), shape), basis.mT @ gram


def smoothed(matrix: Blocks, radius: float, tentative: Blocks, native: bool) -> Blocks:
    """(I - ωA)T, one damped Jacobi step that takes the energy out of T's edges."""
    image = block_product(matrix, tentative, native)
    rows, counts = block_rows(image), np.diff(tentative.indptr)
    if np.diff(image.indptr)[counts > 0].mean() > _MOST_AGGREGATES_NEARBY:
        return tentative
    image.data *= -smoothing_weight(radius)
    if native and counts.all():  # Only our product keeps a block in which everything cancels.
        image.data[image.indices == tentative.indices[rows]] += tentative.data
        return image
    image.data[counts[rows] == 0] = 0  # The sum drops blocks of zeros.
    return image + tentative


def smoothing_weight(radius: float) -> float:
    return 4 / (3 * radius)


def galerkin_product(matrix: Blocks, up: Blocks, native: bool) -> Blocks:
    """PᵀAP, summed over stripes of rows, as the whole of AP would be larger than A."""

    def stripe(whole: Blocks, first: int, end: int) -> Blocks:
        kept, height = slice(*whole.indptr[[first, end]]), whole.blocksize[0] * (end - first)
        parts = whole.data[kept], whole.indices[kept], whole.indptr[first : end + 1] - kept.start
        return Blocks(parts, (height, whole.shape[1]))

    count = 1 + matrix.data.size // _STRIPE_ENTRIES
    bounds = np.linspace(0, len(matrix.indptr) - 1, count + 1).astype(int)
    terms = (
        block_product(stripe(up, *rows).T, block_product(stripe(matrix, *rows), up, native), native)
        for rows in itertools.pairwise(bounds)
    )
    return functools.reduce(operator.add, terms)
