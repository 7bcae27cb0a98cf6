"""The recorder's pseudo ops, which give a value other derivatives than its own."""

from collections.abc import Callable

from ..graph.nodes import Node, Operand, pointwise
from ..graph.shaping import equal, where
from ..record import pseudo_ops


def surrogate(value: Operand, slopes: Operand) -> Node:
    return pointwise("surrogate", value, slopes)


def _scaled_slope(x: Node, factor: float) -> Node:
    return surrogate(x, factor * surrogate(0, x)) if factor else pointwise("frozen", x)


def _guarded_division(a: Operand, b: Node) -> Node:
    is_zero = equal(b, 0)
    limit = pointwise("frozen", pointwise("div", a, b))
    return where(is_zero, limit, pointwise("div", a, where(is_zero, 1, b)))


PSEUDO_RULES: dict[str, Callable[..., Node]] = {
    pseudo_ops.TANGENT.name: lambda x: surrogate(0, x),
    pseudo_ops.SURROGATE.name: surrogate,
    pseudo_ops.SCALED_SLOPE.name: _scaled_slope,
    pseudo_ops.GUARDED_DIVISION.name: _guarded_division,
}
