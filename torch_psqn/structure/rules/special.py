"""Exponentials, logarithms and special functions, in forms that neither overflow nor cancel."""

import math
from functools import partial, reduce
from operator import add
from typing import Any

import torch

from ..graph.nodes import Node, Operand, as_node, pointwise
from ..graph.shaping import equal, exp, log, sqrt, square, where
from .calls import any_pointwise
from .elementwise import clamp
from .logic import both
from .registry import rule

# The kernels go up to 4, which leaves room for two derivatives.
_HIGHEST_POLYGAMMA = 2


@rule("rsqrt")
def inverse_root(x: Node) -> Node:
    return 1 / sqrt(x)


@rule("exp2")
def power_of_two(x: Node) -> Node:
    return exp(math.log(2) * x)


@rule("log2")
def binary_logarithm(x: Node) -> Node:
    return log(x) / math.log(2)


@rule("log10")
def decimal_logarithm(x: Node) -> Node:
    return log(x) / math.log(10)


@rule("deg2rad")
def radians(x: Node) -> Node:
    return x * (math.pi / 180)


@rule("rad2deg")
def degrees(x: Node) -> Node:
    return x * (180 / math.pi)


@rule("hypot")
def hypotenuse(a: Node, b: Node) -> Node:
    return pointwise("root", square(a) + square(b))


@rule("sinc")
def cardinal_sine(x: Node) -> Node:
    angle = math.pi * x
    # Near 0 the derivatives of the quotient cancel. The series is exact to round-off there.
    is_small = abs(angle) < 0.3
    squared, series = square(where(is_small, angle, 0)), as_node(1)
    for order in range(14, 0, -2):
        series = 1 - squared * series / (order * (order + 1))
    safe = where(is_small, 1, angle)
    return where(is_small, series, pointwise("sin", safe) / safe)


def _decay(x: Node) -> Node:
    """exp(-|x|), with the derivatives of the positive side at 0."""
    return exp(where(x < 0, x, -x))


@rule("sigmoid")
def sigmoid(x: Node) -> Node:
    decay = _decay(x)
    return where(x < 0, decay, 1) / (1 + decay)


def log_one_plus_exp(x: Node) -> Node:
    tail = pointwise("log1p", _decay(x))
    return where(x < 0, tail, x + tail)


@rule("logit")
def logit(x: Node, eps: float | None = None) -> Node:
    x = x if eps is None else clamp(x, eps, 1 - eps)
    return log(x / (1 - x))


@rule("logaddexp")
def log_add_exp(a: Node, b: Node) -> Node:
    is_less = a < b
    larger, smaller = where(is_less, b, a), where(is_less, a, b)
    gap = where(equal(abs(larger), math.inf), -math.inf, smaller - larger)
    return larger + pointwise("log1p", exp(gap))


@rule("logaddexp2")
def binary_log_add_exp(a: Node, b: Node) -> Node:
    return log_add_exp(a * math.log(2), b * math.log(2)) / math.log(2)


@rule("xlogy")
def times_logarithm(x: Operand, y: Operand) -> Node:
    return log(where(both(equal(x, 0), as_node(y) <= 0), 1, y)) * x


@rule("special_xlog1py")
def times_log1p(x: Operand, y: Operand) -> Node:
    return pointwise("log1p", where(both(equal(x, 0), as_node(y) <= -1), 0, y)) * x


@rule("special_entr")
def entropy(x: Node) -> Node:
    return where(x < 0, -math.inf, -times_logarithm(x, x))


rule("digamma")(partial(pointwise, "polygamma", detail=0))
rule("special_erfcx")(partial(pointwise, "erfcx"))


@rule("polygamma")
def polygamma(*args: Any) -> Node:
    order, x = args if isinstance(args[0], int) else args[::-1]  # In place, x comes first.
    if order > _HIGHEST_POLYGAMMA:
        return any_pointwise(torch.ops.aten.polygamma.default, order, x)
    return pointwise("polygamma", x, detail=order)


@rule("mvlgamma")
def multivariate_log_gamma(x: Node, p: int) -> Node:
    terms = (pointwise("lgamma", x - j / 2) for j in range(p))
    return reduce(add, terms) + p * (p - 1) / 4 * math.log(math.pi)


@rule("special_ndtri")
def normal_quantile(p: Node) -> Node:
    return -math.sqrt(2) * pointwise("erfcinv", 2 * p)


@rule("special_log_ndtr")
def normal_log_probability(x: Node) -> Node:
    is_low, t = x < -1, x * math.sqrt(0.5)
    low, high = where(is_low, t, -1), where(is_low, 0, t)
    in_tail = log(pointwise("erfcx", -low) / 2) - square(low)
    return where(is_low, in_tail, pointwise("log1p", pointwise("erfc", high) / -2))
