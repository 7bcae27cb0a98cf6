"""Sums, means and norms along dimensions."""

import math
from collections.abc import Sequence
from typing import Any

from ..nodes import Node, UnsplittableError, pointwise
from ..shaping import normalized_axes, square, total
from .registry import rule

Axes = int | Sequence[int] | None


@rule("sum")
def sum_along(x: Node, dim: Axes = None, keepdim: bool = False, **_: Any) -> Node:
    return total(x, dim, keepdim)


@rule("mean")
def mean(x: Node, dim: Axes = None, keepdim: bool = False, **_: Any) -> Node:
    return total(x, dim, keepdim) / math.prod(x.shape[axis] for axis in normalized_axes(x, dim))


@rule("linalg_vector_norm")
def norm(x: Node, order: float = 2, dim: Axes = None, keepdim: bool = False, **_: Any) -> Node:
    if order == 2:
        return pointwise("root", total(square(x), dim, keepdim))
    if order == 1:
        return total(pointwise("abs", x), dim, keepdim)
    raise UnsplittableError(f"has no rule for order {order}")
