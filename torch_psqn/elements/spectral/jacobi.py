"""Jacobi's method with a fixed number of sweeps: straight-line code, which suits SIMD and CUDA."""

from functools import reduce
from itertools import combinations
from typing import NamedTuple

from .deflation import deflating_basis
from .scalars import Matrix, Scalar, dot, identity, product, transposed

# The rotations, by the matrix's size. Convergence is quadratic, and six sweeps leave only round-off
# on the graded and singular matrices of tests/structure/test_decompositions.py. Size 3 is deflated.
_PIVOTS = {1: [], 2: [(0, 1)], 3: [(1, 2)], 4: list(combinations(range(4), 2)) * 6}


class Factors(NamedTuple):
    """A = left · diag(values) · rightᵀ, with square factors."""

    left: Matrix
    values: list[Scalar]
    right: Matrix


def eigendecomposition(symmetric: Matrix, eps: float) -> Factors:
    a, scale = _normalised(symmetric)
    size = len(a)
    vectors = identity(size, scale)
    if size == 3:
        vectors = deflating_basis(a, eps)
        images = product(vectors, a)
        a = [[dot(images[min(i, j)], vectors[max(i, j)]) for j in range(3)] for i in range(3)]
    for p, q in _PIVOTS[size]:
        cosine, sine, tangent = _rotation(a[p][p], a[q][q], a[p][q], eps)
        shift = tangent * a[p][q]
        a[p][p], a[q][q] = a[p][p] - shift, a[q][q] + shift
        a[p][q] = a[q][p] = scale.like(0)
        for r in range(size):
            if r not in (p, q):
                a[r][p], a[r][q] = a[p][r], a[q][r] = _turned(a[r][p], a[r][q], cosine, sine)
        _turn_rows(vectors, p, q, cosine, sine)
    ordered = _sorted([[a[k][k], *vectors[k]] for k in range(size)])
    basis = transposed([row[1:] for row in ordered])
    return Factors(basis, [row[0] * scale for row in ordered], basis)


def singular_value_decomposition(tall: Matrix, eps: float) -> Factors:
    """Hestenes's one-sided method. Givens's QR then finds the left vectors, whatever the rank."""
    columns, scale = _normalised(transposed(tall))
    height, width = len(tall), len(columns)
    right = identity(width, scale)
    if width == 3:
        right = deflating_basis(product(columns, transposed(columns)), eps)
        columns = product(right, columns)
    for p, q in _PIVOTS[width]:
        u, v = columns[p], columns[q]
        cosine, sine, _ = _rotation(dot(u, u), dot(v, v), dot(u, v), eps)
        _turn_rows(columns, p, q, cosine, sine)
        _turn_rows(right, p, q, cosine, sine)
    ordered = _sorted([[-dot(u, u), *u, *v] for u, v in zip(columns, right, strict=True)])
    triangle = transposed([row[1 : 1 + height] for row in ordered])
    left = identity(height, scale)
    for k in range(width):
        for i in range(k + 1, height):
            pivot, below = triangle[k][k], triangle[i][k]
            length = (pivot * pivot + below * below).apply("sqrt")
            inverse, is_flat = length.inverse(), length < eps**2
            cosine, sine = is_flat.select(1, pivot * inverse), is_flat.select(0, -below * inverse)
            _turn_rows(triangle, k, i, cosine, sine)
            _turn_rows(left, k, i, cosine, sine)
        sign = (triangle[k][k] < 0).select(-1, 1)
        left[k] = [entry * sign for entry in left[k]]
    values = [(-row[0]).apply("sqrt") * scale for row in ordered]
    return Factors(transposed(left), values, transposed([row[1 + height :] for row in ordered]))


def _normalised(matrix: Matrix) -> tuple[Matrix, Scalar]:
    """Entries of at most 1, whose squares stay in range, and the factor that was taken out."""
    largest = reduce(lambda a, b: a.apply("max", b), (abs(e) for row in matrix for e in row))
    scale = largest.select(largest, 1)
    return [[entry / scale for entry in row] for row in matrix], scale


def _rotation(app: Scalar, aqq: Scalar, apq: Scalar, eps: float) -> tuple[Scalar, Scalar, Scalar]:
    """The cosine, sine and tangent of the smaller angle that makes a 2 by 2 matrix diagonal."""
    apq = (abs(apq) < eps**2).select(0, apq)  # Else it sinks into the slow subnormal numbers.
    half = (aqq - app) * 0.5
    reach = abs(half) + (half * half + apq * apq).apply("sqrt") + eps**4
    tangent = (half < 0).select(-apq, apq) / reach
    cosine = (tangent * tangent + 1).apply("sqrt").inverse()
    return cosine, tangent * cosine, tangent


def _turned(a: Scalar, b: Scalar, cosine: Scalar, sine: Scalar) -> tuple[Scalar, Scalar]:
    return cosine * a - sine * b, sine * a + cosine * b


def _turn_rows(matrix: Matrix, p: int, q: int, cosine: Scalar, sine: Scalar) -> None:
    pairs = [_turned(a, b, cosine, sine) for a, b in zip(matrix[p], matrix[q], strict=True)]
    matrix[p], matrix[q] = [a for a, _ in pairs], [b for _, b in pairs]


def _sorted(rows: Matrix) -> Matrix:
    """In rising order of their first entries."""
    for p, q in combinations(range(len(rows)), 2):
        swaps, pairs = rows[q][0] < rows[p][0], list(zip(rows[p], rows[q], strict=True))
        rows[p] = [swaps.select(b, a) for a, b in pairs]
        rows[q] = [swaps.select(a, b) for a, b in pairs]
    return rows
