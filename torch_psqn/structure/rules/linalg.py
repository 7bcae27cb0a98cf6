"""Linear algebra on batches of small matrices."""

from ..nodes import Node, UnsplittableError
from ..shaping import stack, unbind
from .registry import rule


@rule("linalg_cross")
def cross(a: Node, b: Node, dim: int = -1) -> Node:
    return stack(_cross(unbind(a, dim), unbind(b, dim)), dim)


def _cross(u: list[Node], v: list[Node]) -> list[Node]:
    return [u[i] * v[j] - u[j] * v[i] for i, j in ((1, 2), (2, 0), (0, 1))]


@rule("_linalg_det")
def determinant(matrix: Node) -> list[Node]:
    rows = [unbind(row, -1) for row in unbind(matrix, -2)]
    if len(rows) == 2:
        return [rows[0][0] * rows[1][1] - rows[0][1] * rows[1][0]]
    if len(rows) != 3:
        raise UnsplittableError("has no rule for matrices of this size")
    x, y, z = (a * b for a, b in zip(rows[0], _cross(rows[1], rows[2]), strict=True))
    return [x + y + z]
