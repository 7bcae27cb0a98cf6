"""A guess at the cost of a factorisation, for deciding whether to order the matrix at all."""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from ..kernels.sparse import Pattern
from .dense_cholesky import dense_work
from .preconditioner import in_iterations
from .rslab_ldlt import sparse_work

HUB_DEGREE_RATIO = 10  # To the median. Any good ordering leaves such variables to the end.
MAX_DEPTH = 4000  # Bounds a Python loop. A deeper graph is thin enough to factor cheaply.
DENSE_SIZE = 300
MAX_BLOCK_SIZE = 16


def estimated_factor_cost(pattern: Pattern) -> float:
    """Guess the cost of one `factor` of `factorisation(pattern, ...)`, in iterations of plain CG.

    It is usually right to a factor of three. Ordering costs about as much as one `factor` more.
    """
    size = pattern.size
    if pattern.nnz == size:
        return 1.0
    work = dense_work(size)[0]
    if size > DENSE_SIZE:
        hubs, width = _hubs_and_level_width(pattern.to("cpu"))
        # A level separates the graph: it bounds a band, or is the top front of a dissection.
        flops = min(size * width**2, 20 * width**3) + pattern.nnz**2 / size
        if width > 1:
            work = min(work, sparse_work(size, 0.6 * math.sqrt(flops * size), flops)[0])
        else:  # Without the hubs, the graph falls apart into blocks that can be eliminated.
            work = min(work, 10 * pattern.nnz)
        work += dense_work(hubs)[0]
    return in_iterations(work, pattern)


def _hubs_and_level_width(pattern: Pattern) -> tuple[int, float]:
    """Return the number of hubs, and the mean level width of a breadth-first search round them."""
    size, indptr, indices = pattern.size, pattern.indptr.numpy(), pattern.indices.numpy()
    lengths = np.diff(indptr)
    # A row that looks like the rest of the row above adds nothing to the search.
    leads = np.ones(size, dtype=bool)
    leads[1:] = (np.diff(lengths) != -1) | (indices[indptr[:-2] + 1] != np.arange(1, size))
    leaders = np.flatnonzero(leads)
    upper = scipy.sparse.csr_array((np.ones(pattern.nnz, bool), indices, indptr), (size, size))
    rows = upper[leaders]
    columns, counts = rows.indices, lengths[leaders]

    degrees = lengths + np.bincount(columns, minlength=size) * (size / len(leaders))
    is_hub = degrees > HUB_DEGREE_RATIO * np.median(degrees)
    sources = np.repeat(leaders, counts)
    if is_hub.any():
        # A hub's own edges go, and the edges to it become loops.
        columns = np.where(is_hub[columns] | is_hub[sources], sources, columns)
    starts = np.concatenate([[0], np.cumsum(lengths * leads)])
    graph = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (size, size))

    candidates = leaders[~is_hub[leaders]]
    if len(candidates) == 0:
        return size, 1.0
    start = candidates[degrees[candidates].argmax()]
    reached, parents = breadth_first_order(graph, start, directed=False)
    if len(reached) <= MAX_BLOCK_SIZE:
        return int(is_hub.sum()), 1.0
    node, depth = reached[-1], 1
    while node != start and depth < MAX_DEPTH:
        node, depth = parents[node], depth + 1
    return int(is_hub.sum()), len(reached) / depth
