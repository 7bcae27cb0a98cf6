"""Matrix products. The zeros of a constant matrix, such as a banded one, shape the elements."""

from functools import reduce
from typing import Any

import numpy as np

from ..graph.nodes import Degree, Node, Strided
from ..graph.positions import Array
from ..graph.shaping import gather, reshape, segment_sum, total, transposed, unsqueeze
from .elementwise import multiply
from .registry import SparseConstant, nonzeros, rule

# In a fuller matrix the zeros are taken for chance, and may change without a new partition.
_SPARSE_SHARE = 0.75
# Up to this size, a batch of matrices is data of the elements whatever its zeros.
_SMALL_MATRIX = 16


@rule("dot", "vdot")
def dot(a: Node, b: Node) -> Node:
    return total(multiply(a, b))


@rule("mv")
def matrix_vector(matrix: Node | SparseConstant, vector: Node) -> Node:
    return matrix_product(matrix, unsqueeze(vector, -1))


@rule("mm", "bmm", "_sparse_mm")
def matrix_product(a: Node | SparseConstant, b: Node | SparseConstant) -> Node:
    if isinstance(b, SparseConstant):
        assert isinstance(a, Node)
        flipped = SparseConstant(b.indices[::-1], b.values, b.shape[::-1])
        return transposed(sparse_product(flipped, transposed(a)))
    if isinstance(a, SparseConstant):
        return sparse_product(a, b)
    if (sparse := _as_sparse(a, b.shape[-2])) is not None:
        return sparse_product(sparse, b)
    if b.degree == Degree.CONSTANT:
        sparse = _as_sparse(transposed(b), b.shape[-2])
        if sparse is not None:
            return transposed(sparse_product(sparse, transposed(a)))
    return total(unsqueeze(a, -2) * unsqueeze(transposed(b), -3), -1)


@rule("addmm", "baddbmm", "_sparse_addmm")
def add_product(
    x: Node, a: Node | SparseConstant, b: Node, beta: Node | None = None, alpha: Node | None = None
) -> Node:
    return _add_scaled(x, matrix_product(a, b), beta, alpha)


@rule("addmv")
def add_matrix_vector(
    x: Node, matrix: Node, vector: Node, beta: Node | None = None, alpha: Node | None = None
) -> Node:
    return add_product(reshape(x, (x.size, 1)), matrix, unsqueeze(vector, -1), beta, alpha)


@rule("addbmm")
def add_summed_products(
    x: Node, a: Node, b: Node, beta: Node | None = None, alpha: Node | None = None
) -> Node:
    return _add_scaled(x, total(matrix_product(a, b), 0), beta, alpha)


@rule("addr")
def add_outer_product(
    x: Node, u: Node, v: Node, beta: Node | None = None, alpha: Node | None = None
) -> Node:
    return _add_scaled(x, unsqueeze(u, -1) * v, beta, alpha)


@rule("_trilinear")
def trilinear(*args: Any) -> Node:
    factors = [
        reduce(unsqueeze, sorted(axes), x) for x, axes in zip(args[:3], args[3:6], strict=True)
    ]
    return total(factors[0] * factors[1] * factors[2], args[6])


def _add_scaled(x: Node, product: Node, beta: Node | None, alpha: Node | None) -> Node:
    product = product if alpha is None else alpha * product
    if beta is None:
        return x + product
    # With beta = 0, torch does not read x, which may hold anything.
    return product if nonzeros(beta, at_most=0) is not None else beta * x + product


def _as_sparse(matrix: Node, inner: int) -> SparseConstant | None:
    """A constant matrix that is mostly zero. A single row is a set of weights, not a pattern."""
    if matrix.degree != Degree.CONSTANT or matrix.shape[-2] == 1 or inner == 1:
        return None
    if matrix.ndim == 3 and inner <= _SMALL_MATRIX and not _is_shared(matrix):
        return None
    mask = nonzeros(matrix, at_most=_SPARSE_SHARE)
    if mask is None or not mask.any():
        return None
    return SparseConstant(
        np.array(mask.nonzero()), gather(matrix, np.flatnonzero(mask)), mask.shape
    )


def _is_shared(batch: Node) -> bool:
    """Whether a batch is one matrix, broadcast."""
    while isinstance(batch, Strided) and batch.stride[0] and batch.source.ndim == 3:
        batch = batch.source
    return batch.shape[0] == 1 or (isinstance(batch, Strided) and batch.stride[0] == 0)


def sparse_product(a: SparseConstant, b: Node) -> Node:
    *batch, rows, inner = a.indices
    width = b.shape[-1]
    if batch:
        rows, inner = batch[0] * a.shape[-2] + rows, batch[0] * a.shape[-1] + inner
    products = unsqueeze(a.values, -1) * gather(b, _across(inner, width))
    return segment_sum(products, _across(rows, width), (*a.shape[:-1], width))


def _across(rows: Array, width: int) -> Array:
    return rows[:, None] * width + np.arange(width)
