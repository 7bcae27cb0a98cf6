"""Arithmetic, comparisons and functions of one entry."""

from functools import partial
from typing import Any

import torch

from ..nodes import (
    Literal,
    Node,
    Operand,
    Pointwise,
    Strided,
    UnsplittableError,
    as_node,
    pointwise,
)
from ..shaping import square
from .registry import rule

for _name in (
    *("mul", "neg", "abs", "sign", "sqrt", "floor", "exp", "expm1", "log", "log1p", "erf"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "lt", "le", "eq"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
):
    rule(_name)(partial(pointwise, _name))
rule("minimum")(partial(pointwise, "min"))
rule("maximum")(partial(pointwise, "max"))


@rule("clone", "alias_copy", "lift_fresh_copy")
def clone(x: Node, **_: Any) -> Node:
    return x


@rule("_to_copy")
def convert(x: Node, *, dtype: torch.dtype | None = None, **_: Any) -> Node:
    return not_equal(x, 0) if dtype == torch.bool else x


@rule("copy", "fill")
def overwrite(target: Node, source: Operand, non_blocking: bool = False) -> Node:
    return as_node(source)


@rule("zero")
def zero(target: Node) -> Node:
    return Literal(0)


@rule("add")
def add(a: Operand, b: Operand, alpha: Node | None = None) -> Node:
    return pointwise("add", a, b if alpha is None else alpha * b)


@rule("sub")
def subtract(a: Operand, b: Operand, alpha: Node | None = None) -> Node:
    return pointwise("sub", a, b if alpha is None else alpha * b)


@rule("rsub")
def subtract_from(a: Operand, b: Operand, alpha: Node | None = None) -> Node:
    return subtract(b, a, alpha)


@rule("div")
def divide(a: Operand, b: Operand, rounding_mode: str | None = None) -> Node:
    if rounding_mode is not None:
        raise UnsplittableError("rounds its quotient")
    return pointwise("div", a, b)


@rule("reciprocal")
def reciprocal(x: Node) -> Node:
    return 1 / x


@rule("pow")
def power(base: Operand, exponent: Operand) -> Node:
    if not isinstance(exponent, int | float):
        return pointwise("pow", base, exponent)
    if exponent == 2:
        return _squared(as_node(base))
    if exponent in (0, 1):
        return as_node(base if exponent else 1)
    return pointwise("power", base, detail=float(exponent))


def _squared(base: Node) -> Node:
    """A squared norm is a sum again, and splits."""
    inner = base.source if isinstance(base, Strided) else base
    if not (isinstance(inner, Pointwise) and inner.op == "root"):
        return square(base)
    if isinstance(base, Strided):
        return Strided(inner.inputs[0], base.shape, base.stride, base.offset)
    return inner.inputs[0]


@rule("gt")
def greater(a: Operand, b: Operand) -> Node:
    return pointwise("lt", b, a)


@rule("ge")
def at_least(a: Operand, b: Operand) -> Node:
    return pointwise("le", b, a)


@rule("ne")
def not_equal(a: Operand, b: Operand) -> Node:
    return 1 - pointwise("eq", a, b)


@rule("clamp_min")
def clamp_min(x: Node, low: Operand) -> Node:
    # Unlike torch.maximum, a clamp passes the whole gradient at a tie.
    return pointwise("select", x < low, low, x)


@rule("clamp_max")
def clamp_max(x: Node, high: Operand) -> Node:
    return pointwise("select", x > high, high, x)


@rule("clamp")
def clamp(x: Node, low: Operand | None = None, high: Operand | None = None) -> Node:
    x = x if low is None else clamp_min(x, low)
    return x if high is None else clamp_max(x, high)
