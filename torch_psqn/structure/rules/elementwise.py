"""Arithmetic, rounding and clamps, and the functions that the kernels know."""

import math
from functools import partial
from typing import Any

import torch

from ..graph.nodes import (
    Literal,
    Node,
    Operand,
    Pointwise,
    Strided,
    as_node,
    pointwise,
)
from ..graph.shaping import equal, square, where
from .logic import is_nan, not_equal
from .registry import result_dtype, rule

for _name in (
    *("neg", "abs", "sign", "sqrt", "floor", "exp", "expm1", "log", "log1p", "erf"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erfc", "erfinv", "lgamma"),
):
    rule(_name)(partial(pointwise, _name))
rule("sgn")(partial(pointwise, "sign"))
rule("minimum")(partial(pointwise, "min"))
rule("maximum")(partial(pointwise, "max"))


@rule("clone", "alias_copy", "lift_fresh_copy", "_conj_physical", "conj_physical")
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


@rule("mul")
def multiply(a: Operand, b: Operand) -> Node:
    return _squared(as_node(a)) if a is b else pointwise("mul", a, b)


@rule("div")
def divide(a: Operand, b: Operand, rounding_mode: str | None = None) -> Node:
    quotient = pointwise("div", a, b)
    if rounding_mode is None:
        return quotient
    return truncate(quotient) if rounding_mode == "trunc" else pointwise("floor", quotient)


rule("floor_divide")(partial(divide, rounding_mode="floor"))


@rule("remainder")
def remainder(a: Operand, b: Operand) -> Node:
    return as_node(a) - divide(a, b, "floor") * b


@rule("fmod")
def truncated_remainder(a: Operand, b: Operand) -> Node:
    return as_node(a) - divide(a, b, "trunc") * b


@rule("ceil")
def ceiling(x: Node) -> Node:
    return -pointwise("floor", -x)


@rule("trunc")
def truncate(x: Node) -> Node:
    return where(x < 0, ceiling(x), pointwise("floor", x))


@rule("frac")
def fraction(x: Node) -> Node:
    return x - truncate(x)


@rule("round")
def round_to_even(x: Node, decimals: int = 0) -> Node:
    if decimals:
        return round_to_even(x * 10.0**decimals) / 10.0**decimals
    below = pointwise("floor", x)
    excess = x - below
    return below + where(equal(excess, 0.5), remainder(below, 2), excess > 0.5)


@rule("addcmul")
def add_product(x: Operand, a: Operand, b: Operand, value: Node | None = None) -> Node:
    return add(x, multiply(a, b), value)


@rule("addcdiv")
def add_quotient(x: Operand, a: Operand, b: Operand, value: Node | None = None) -> Node:
    return add(x, divide(a, b), value)


@rule("lerp")
def interpolate(start: Node, end: Node, weight: Node) -> Node:
    return start + weight * (end - start)


@rule("copysign")
def copy_sign(x: Operand, sign: Operand) -> Node:
    return pointwise("abs", x) * (1 - 2 * sign_bit(as_node(sign)))


@rule("signbit")
def sign_bit(x: Node) -> Node:
    return pointwise("atan2", x, -1) < 0  # Unlike x < 0, this tells the two zeros apart.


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


# At a tie, torch 2.13 passes the whole gradient. Later ones pass none, or half at a tensor.
_CLAMP_PASSES_TIES = torch.__version__ < "2.14"


@rule("clamp_min")
def clamp_min(x: Operand, low: Operand) -> Node:
    if _CLAMP_PASSES_TIES:
        return where(as_node(x) < low, low, x)
    return pointwise("max", x, low) if as_node(low).shape else where(as_node(x) <= low, low, x)


@rule("clamp_max")
def clamp_max(x: Operand, high: Operand) -> Node:
    if _CLAMP_PASSES_TIES:
        return where(as_node(x) > high, high, x)
    return pointwise("min", x, high) if as_node(high).shape else where(as_node(x) >= high, high, x)


@rule("clamp")
def clamp(x: Node, low: Operand | None = None, high: Operand | None = None) -> Node:
    x = x if low is None else clamp_min(x, low)
    return x if high is None else clamp_max(x, high)


@rule("fmax")
def larger_number(a: Operand, b: Operand) -> Node:
    return where(is_nan(b), a, where(as_node(a) >= b, a, b))


@rule("fmin")
def smaller_number(a: Operand, b: Operand) -> Node:
    return where(is_nan(b), a, where(as_node(a) <= b, a, b))


@rule("nan_to_num")
def nan_to_num(
    x: Node, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> Node:
    largest = torch.finfo(result_dtype()).max
    result = where(is_nan(x), nan or 0, x)
    for infinity, replacement in ((math.inf, posinf), (-math.inf, neginf)):
        replacement = math.copysign(largest, infinity) if replacement is None else replacement
        result = where(equal(x, infinity), replacement, result)
    return result
