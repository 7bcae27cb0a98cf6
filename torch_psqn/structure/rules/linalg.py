"""Linear algebra on batches of small matrices: in closed form where that is short."""

from collections.abc import Callable, Iterable
from functools import cache, reduce
from operator import add, sub
from typing import Any

import torch
from torch import Tensor

from ..graph.nodes import Degree, Literal, Node, Strided, expand, pointwise
from ..graph.shaping import log, reshape, sqrt, stack, total, transposed, unbind, unsqueeze
from .calls import call_on_matrices
from .movement import moved
from .products import matrix_product
from .registry import derived, pinned, rule

# Cofactors cost n! and do not pivot, while substitution is stable and costs n³.
_MAX_BY_COFACTORS = 4
_MAX_BY_SUBSTITUTION = 8

Entries = list[list[Node]]
Indices = tuple[int, ...]


def _entries(matrix: Node) -> Entries:
    return [unbind(row, -1) for row in unbind(matrix, -2)]


def _matrix(rows: Entries) -> Node:
    flat = stack([entry for row in rows for entry in row], -1)
    return reshape(flat, (*flat.shape[:-1], len(rows), len(rows[0])))


def _less(start: Node, products: Iterable[Node]) -> Node:
    return reduce(sub, products, start)


@rule("linalg_cross")
def cross(a: Node, b: Node, dim: int = -1) -> Node:
    u, v = unbind(a, dim), unbind(b, dim)
    return stack([u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))], dim)


@rule("trace")
def trace(matrix: Node) -> Node:
    return total(Strided(matrix, [min(matrix.shape)], [matrix.shape[1] + 1]))


def _minors(matrix: Node) -> Callable[[Indices, Indices], Node]:
    """The determinant of any choice of rows and columns, sharing smaller ones."""
    entries = _entries(matrix)

    @cache
    def minor(rows: Indices, columns: Indices) -> Node:
        if len(rows) <= 1:
            return entries[rows[0]][columns[0]] if rows else Literal(1)
        result, *others = (
            entries[rows[0]][column] * minor(rows[1:], _without(columns, place))
            for place, column in enumerate(columns)
        )
        for place, term in enumerate(others):
            result = (add if place % 2 else sub)(result, term)
        return result

    return minor


def _without(indices: Indices, place: int) -> Indices:
    return indices[:place] + indices[place + 1 :]


@rule("_linalg_det")
def determinant(matrix: Node) -> Node:
    every = tuple(range(matrix.shape[-1]))
    if len(every) > _MAX_BY_COFACTORS:
        return call_on_matrices(torch.linalg.det, [matrix])[0]
    return _minors(matrix)(every, every)


@rule("_linalg_slogdet")
def signed_log_determinant(matrix: Node) -> list[Node]:
    if matrix.shape[-1] > _MAX_BY_COFACTORS:
        return call_on_matrices(torch.linalg.slogdet, [matrix])
    value = determinant(matrix)
    return [pointwise("sign", value), log(abs(value))]


def _torch_inverse(matrix: Tensor) -> Tensor:
    return torch.linalg.inv_ex(matrix).inverse


@rule("linalg_inv_ex")
def inverse(matrix: Node, **_: Any) -> Node:
    if matrix.degree == Degree.CONSTANT:
        return derived(
            matrix, lambda values: _torch_inverse(torch.tensor(values, device="cpu")).numpy()
        )
    every = tuple(range(matrix.shape[-1]))
    if len(every) > _MAX_BY_COFACTORS:
        return call_on_matrices(_torch_inverse, [matrix])[0]
    minor = _minors(matrix)
    scale = 1 / minor(every, every)
    scales = scale, -scale
    return _matrix(
        [
            [minor(_without(every, j), _without(every, i)) * scales[(i + j) % 2] for j in every]
            for i in every
        ]
    )


def _product(a: Node, b: Node) -> Node:
    """a @ b for any batch dimensions."""
    if a.ndim == b.ndim == 2:
        return matrix_product(a, b)
    return total(unsqueeze(a, -2) * unsqueeze(transposed(b), -3), -1)


@rule("_linalg_solve_ex")
def solve(matrix: Node, right: Node, left: bool = True, **_: Any) -> Node:
    if right.ndim == 1 or right.shape == matrix.shape[:-1]:
        right = unsqueeze(right, -1)
    return _product(inverse(matrix), right) if left else _product(right, inverse(matrix))


@rule("linalg_solve_triangular")
def solve_triangular(
    matrix: Node, right: Node, upper: bool, left: bool = True, unitriangular: bool = False
) -> Node:
    if not left:
        flipped = transposed(matrix), transposed(right)
        return transposed(solve_triangular(*flipped, not upper, True, unitriangular))
    size = matrix.shape[-1]
    if size > _MAX_BY_SUBSTITUTION:
        skip = int(unitriangular)
        part = moved(matrix, lambda at: at.triu(skip) if upper else at.tril(-skip))
        part = part + torch.eye(size, device="cpu") if unitriangular else part
        return _product(inverse(part), right)
    entries, sides = _entries(unsqueeze(matrix, -3)), unbind(right, -2)
    known: dict[int, Node] = {}
    for i in reversed(range(size)) if upper else range(size):
        rest = _less(sides[i], [entries[i][j] * value for j, value in known.items()])
        known[i] = rest if unitriangular else rest / entries[i][i]
    return stack([known[i] for i in range(size)], -2)


def _torch_cholesky(matrix: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] > 0, torch.nan, factor)


@rule("linalg_cholesky_ex", "cholesky")
def cholesky(matrix: Node, upper: bool = False, **_: Any) -> Node:
    size = matrix.shape[-1]
    matrix = transposed(matrix) if upper else matrix
    if size > _MAX_BY_SUBSTITUTION:
        factor = call_on_matrices(_torch_cholesky, [matrix])[0]
    else:
        entries = _entries(matrix)
        lower: Entries = [[Literal(0)] * size for _row in range(size)]
        for i in range(size):
            for j in range(i + 1):
                rest = _less(entries[i][j], [lower[i][k] * lower[j][k] for k in range(j)])
                lower[i][j] = sqrt(rest) if i == j else rest / lower[j][j]
        factor = _matrix(lower)
    return transposed(factor) if upper else factor


@rule("cholesky_solve")
def cholesky_solve(right: Node, factor: Node, upper: bool = False) -> Node:
    lower = transposed(factor) if upper else factor
    return solve_triangular(transposed(lower), solve_triangular(lower, right, False), True)


@rule("cholesky_inverse")
def cholesky_inverse(factor: Node, upper: bool = False) -> Node:
    size = factor.shape[-1]
    rows = [[Literal(i == j) for j in range(size)] for i in range(size)]
    identity = stack([stack(row, -1) for row in rows], -2)
    return cholesky_solve(expand(identity, factor.shape), factor, upper)


@rule("linalg_qr")
def orthogonal_triangular(matrix: Node, mode: str = "reduced") -> list[Node]:
    return call_on_matrices(torch.linalg.qr, [matrix], mode)


@rule("linalg_matrix_exp")
def exponential(matrix: Node) -> list[Node]:
    return call_on_matrices(torch.linalg.matrix_exp, [matrix])


@rule("linalg_pinv")
def pseudoinverse(
    matrix: Node, atol: Node | None = None, rtol: Node | None = None, hermitian: bool = False
) -> list[Node]:
    limits = [None if limit is None else pinned(limit).item() for limit in (atol, rtol)]
    return call_on_matrices(_torch_pseudoinverse, [matrix], *limits, hermitian)


def _torch_pseudoinverse(
    matrix: Tensor, atol: float | None, rtol: float | None, hermitian: bool
) -> Tensor:
    return torch.linalg.pinv(matrix, atol=atol, rtol=rtol, hermitian=hermitian)
