"""Comparisons and masks, which hold 0 or 1."""

import math
from functools import partial

from ..graph.nodes import Node, Operand, as_node, pointwise
from ..graph.shaping import Axes, equal, total, where
from .registry import rule

for _name in ("lt", "le", "eq"):
    rule(_name)(partial(pointwise, _name))
rule("isposinf")(partial(equal, math.inf))
rule("isneginf")(partial(equal, -math.inf))


@rule("gt")
def greater(a: Operand, b: Operand) -> Node:
    return pointwise("lt", b, a)


@rule("ge")
def at_least(a: Operand, b: Operand) -> Node:
    return pointwise("le", b, a)


@rule("ne")
def not_equal(a: Operand, b: Operand) -> Node:
    return 1 - equal(a, b)


@rule("isnan")
def is_nan(x: Operand) -> Node:
    return not_equal(x, x)


@rule("isinf")
def is_infinite(x: Node) -> Node:
    return equal(abs(x), math.inf)


@rule("logical_not", "bitwise_not")
def negation(x: Node) -> Node:
    return equal(x, 0)


@rule("logical_and", "bitwise_and")
def both(a: Operand, b: Operand) -> Node:
    return where(a, not_equal(b, 0), 0)


@rule("logical_or", "bitwise_or")
def either(a: Operand, b: Operand) -> Node:
    return where(a, 1, not_equal(b, 0))


@rule("logical_xor", "bitwise_xor")
def just_one(a: Operand, b: Operand) -> Node:
    return not_equal(equal(a, 0), equal(b, 0))


@rule("any")
def any_along(x: Node, dim: Axes = None, keepdim: bool = False) -> Node:
    return total(not_equal(x, 0), dim) > 0


@rule("all")
def all_along(x: Node, dim: Axes = None, keepdim: bool = False) -> Node:
    return equal(total(equal(x, 0), dim), 0)


@rule("heaviside")
def step(x: Operand, at_zero: Operand) -> Node:
    return where(equal(x, 0), at_zero, as_node(x) > 0)
