"""Bounds and curvature of an op's result, from those of its arguments.

The rules are of the kind of Fourer et al. (2010), which the paper's section 5.1 uses. Every field
holds one entry per element, or one for all. Callers silence NumPy's floating-point warnings.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf

Values = Any  # A NumPy array or scalar.
_TRUE, _FALSE = np.True_, np.False_


class Facts(NamedTuple):
    """What is proved about a function f. Where f may be NaN or have a pole, the bounds are NaN."""

    low: Values
    high: Values
    convex: Values = _FALSE
    concave: Values = _FALSE
    # If q >= 1, then f >= 0 and f^(1/q) is convex: 2 for a squared norm, inf if log f is convex.
    order: Values = np.float64(0)
    log_concave: Values = _FALSE

    @property
    def affine(self) -> Values:
        return self.convex & self.concave

    @property
    def fixed(self) -> Values:
        return self.affine & (self.low == self.high)

    @property
    def positive(self) -> Values:
        """Also where the lower bound is a zero that is never reached, as for exp."""
        return (self.low > 0) | self.log_concave | (np.isinf(self.order) & (self.high > 0))


UNKNOWN = Facts(np.float64("nan"), np.float64("nan"))


def variable(low: Values, high: Values) -> Facts:
    return _completed(Facts(low, high, _TRUE, _TRUE))


def constant(value: Values) -> Facts:
    return _only_if(np.isfinite(value), variable(value, value))


def choose(condition: Values, chosen: Facts, otherwise: Facts) -> Facts:
    if condition.all():
        return chosen
    if not condition.any():
        return otherwise
    return Facts(*(np.where(condition, a, b) for a, b in zip(chosen, otherwise, strict=True)))


def infer(op: str, detail: Any, *args: Facts) -> Facts:
    """The facts of one row of a program. An op without a rule proves nothing."""
    if op == "select":
        return _select(*args)
    if op not in _RULES:
        return UNKNOWN
    found = _RULES[op](*args) if detail is None else _RULES[op](*args, np.float64(detail))
    fixed = reduce(np.logical_and, (arg.fixed for arg in args)) & (found.low == found.high)
    found = _completed(found._replace(convex=found.convex | fixed, concave=found.concave | fixed))
    return _only_if(_defined(found, *args), found)


def _defined(*functions: Facts) -> Values:
    return reduce(np.logical_and, (f.low <= f.high for f in functions))


def _only_if(condition: Values, facts: Facts) -> Facts:
    return choose(condition, facts, UNKNOWN)


def _completed(f: Facts) -> Facts:
    """Add what follows from the other fields."""
    order = np.where(f.order >= 1, f.order, 1.0 * (f.convex & (f.low >= 0)))
    order = np.where(f.fixed & (f.low >= 0), np.inf, order)
    log_concave = f.log_concave | (f.concave & (f.low > 0))
    # Adding 0 turns -0 into +0, whose reciprocal has the right sign.
    return Facts(f.low + 0.0, f.high, f.convex | (order >= 1), f.concave, order, log_concave)


def _negative(a: Facts) -> Facts:
    return Facts(-a.high, -a.low, a.concave, a.convex)


def _sum(a: Facts, b: Facts) -> Facts:
    order = np.minimum(a.order, b.order)  # By Minkowski's inequality.
    return Facts(a.low + b.low, a.high + b.high, a.convex & b.convex, a.concave & b.concave, order)


def _product(a: Facts, b: Facts) -> Facts:
    corners = [np.where((p == 0) | (q == 0), 0.0, p * q) for p in a[:2] for q in b[:2]]
    convex = concave = _FALSE
    order = np.where(np.isinf(a.order) & np.isinf(b.order), np.inf, 0.0)
    for weight, f in (a, b), (b, a):
        keeps, flips = weight.fixed & (weight.low >= 0), weight.fixed & (weight.low <= 0)
        convex = convex | keeps & (f.convex | flips) | flips & f.concave
        concave = concave | keeps & (f.concave | flips) | flips & f.convex
        order = np.where(keeps, np.maximum(order, f.order), order)
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    # An underflow must not make a positive function pass for the zero function, nor the reverse.
    order = np.where(high > 0, order, 0.0)
    return Facts(low, high, convex, concave, order, a.log_concave & b.log_concave)


def _maximum(a: Facts, b: Facts) -> Facts:
    low, high = np.maximum(a.low, b.low), np.maximum(a.high, b.high)
    mixed = Facts(low, high, a.convex & b.convex, _FALSE, np.minimum(a.order, b.order))
    return choose(a.low >= b.high, a, choose(b.low >= a.high, b, mixed))


def _comparison(surely: Values, surely_not: Values) -> Facts:
    known = surely | surely_not
    return Facts(1.0 * surely, 1.0 * ~surely_not, known, known)


def _select(condition: Facts, a: Facts, b: Facts) -> Facts:
    either = Facts(np.minimum(a.low, b.low), np.maximum(a.high, b.high))
    never = (condition.low == 0) & (condition.high == 0)
    always = (condition.low > 0) | (condition.high < 0)
    return choose(always, a, choose(never, b, _only_if(_defined(condition), either)))


def compose(outer: Facts, rises: Values, falls: Values, u: Facts) -> Facts:
    """h(u), from the facts of h between the bounds of u and from its monotonicity there."""
    convex = outer.convex & (u.affine | rises & u.convex | falls & u.concave)
    concave = outer.concave & (u.affine | rises & u.concave | falls & u.convex)
    return Facts(outer.low, outer.high, convex, concave)


def _function(
    h: Callable[[Values], Values],
    slopes: tuple[Values, Values],
    bends: tuple[Values, Values],
    u: Facts,
) -> Facts:
    """`slopes` and `bends` are the signs of h' and h'' left and right of 0; 0 for no claim.

    Outside its domain, an interval, `h` must give NaN.
    """

    def throughout(signs: tuple[Values, Values], sign: int) -> Values:
        return ((signs[0] == sign) | (u.low >= 0)) & ((signs[1] == sign) | (u.high < 0))

    extremes = h(u.low), h(u.high), h(np.clip(0.0, u.low, u.high))
    low, high = reduce(np.minimum, extremes), reduce(np.maximum, extremes)
    outer = Facts(low, high, throughout(bends, 1), throughout(bends, -1))
    return compose(outer, throughout(slopes, 1), throughout(slopes, -1), u)


_RISING, _FALLING, _VALLEY = (1, 1), (-1, -1), (-1, 1)
_CONVEX, _CONCAVE, _LIKE_SINH, _LIKE_TANH, _STEPS = (1, 1), (-1, -1), (-1, 1), (1, -1), (0, 0)


def _absolute(u: Facts) -> Facts:
    mixed = _function(np.abs, _VALLEY, _CONVEX, u)
    return choose(u.low >= 0, u, choose(u.high <= 0, _negative(u), mixed))


def _power(u: Facts, p: Values) -> Facts:
    whole, even = p == np.round(p), p % 2 == 0
    slope, bend = np.sign(p), np.sign(p * (p - 1))
    mirror = np.where(even, 1, -1)
    found = _function(lambda x: x**p, (-mirror * slope, slope), (mirror * bend, bend), u)
    size = choose(even, _completed(_absolute(u)), u)
    order = np.where(p > 0, size.order * p, np.where(size.log_concave, np.inf, 0.0))
    log_concave = np.where(p > 0, size.log_concave, np.isinf(size.order) & size.positive)
    defined = np.where(p < 0, u.positive | whole & (u.high < 0), whole | (u.low >= 0))
    return _only_if(defined, found._replace(order=order, log_concave=log_concave))


def _general_power(base: Facts, exponent: Facts) -> Facts:
    by_logarithm = infer("exp", None, infer("mul", None, exponent, infer("log", None, base)))
    return choose(exponent.fixed, _power(base, exponent.low), by_logarithm)


def _exponential(u: Facts) -> Facts:
    found = _function(np.exp, _RISING, _CONVEX, u)
    found = found._replace(order=np.where(u.convex, np.inf, 0.0), log_concave=u.concave)
    return _only_if(found.high > 0, found)


def _logarithm(u: Facts) -> Facts:
    found = _function(np.log, _RISING, _CONCAVE, u)
    found = found._replace(convex=np.isinf(u.order), concave=found.concave | u.log_concave)
    return _only_if(u.positive, found)


def _hyperbolic_cosine(u: Facts) -> Facts:
    found = _function(np.cosh, _VALLEY, _CONVEX, u)
    return found._replace(order=np.where(found.convex, np.inf, 0.0))


def _between_poles(h: Callable[[Values], Values], pole: float, u: Facts) -> Facts:
    return _only_if((-pole < u.low) & (u.high < pole), _function(h, _RISING, _LIKE_SINH, u))


def _within(bound: float, *_: Facts) -> Facts:
    return Facts(np.float64(-bound), np.float64(bound))


_RULES: dict[str, Callable[..., Facts]] = {
    "add": _sum,
    "sub": lambda a, b: _sum(a, _completed(_negative(b))),
    "neg": _negative,
    "mul": _product,
    "div": lambda a, b: infer("mul", None, a, infer("power", -1, b)),
    "max": _maximum,
    "min": lambda a, b: _negative(_maximum(_negative(a), _negative(b))),
    "lt": lambda a, b: _comparison(a.high < b.low, a.low > b.high),
    "le": lambda a, b: _comparison(a.high < b.low, a.low > b.high),
    "eq": lambda a, b: _comparison(_FALSE, (a.high < b.low) | (a.low > b.high)),
    "abs": _absolute,
    "power": _power,
    "square": partial(_power, p=np.float64(2)),
    "sqrt": partial(_power, p=np.float64(0.5)),
    "root": partial(_power, p=np.float64(0.5)),
    "pow": _general_power,
    "exp": _exponential,
    "expm1": partial(_function, np.expm1, _RISING, _CONVEX),
    "log": _logarithm,
    "log1p": lambda u: _logarithm(infer("add", None, u, constant(np.float64(1)))),
    "cosh": _hyperbolic_cosine,
    "sinh": partial(_function, np.sinh, _RISING, _LIKE_SINH),
    "asin": partial(_function, np.arcsin, _RISING, _LIKE_SINH),
    "tan": partial(_between_poles, np.tan, math.pi / 2),
    "atanh": partial(_between_poles, np.arctanh, 1),
    "tanh": partial(_function, np.tanh, _RISING, _LIKE_TANH),
    "atan": partial(_function, np.arctan, _RISING, _LIKE_TANH),
    "asinh": partial(_function, np.arcsinh, _RISING, _LIKE_TANH),
    "erf": partial(_function, erf, _RISING, _LIKE_TANH),
    "acos": partial(_function, np.arccos, _FALLING, _LIKE_TANH),
    "acosh": partial(_function, np.arccosh, _RISING, _CONCAVE),
    "floor": partial(_function, np.floor, _RISING, _STEPS),
    "sign": partial(_function, np.sign, _RISING, _STEPS),
    "sin": partial(_within, 1),
    "cos": partial(_within, 1),
    "atan2": partial(_within, math.pi),
}
