"""Sums, products, extremes, moments and norms along dimensions."""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from operator import add, mul
from typing import Any

import numpy as np

from ..graph.nodes import Degree, Largest, Literal, Node, UnsplittableError, pointwise
from ..graph.shaping import (
    MAX_UNROLLED,
    Axes,
    axes_last,
    equal,
    exp,
    gather,
    kept_shape,
    log,
    normalized_axes,
    permute,
    reshape,
    segment_sum,
    square,
    stack,
    total,
    unrolled,
    where,
)
from .elementwise import power
from .logic import either, is_infinite, is_nan, not_equal
from .registry import derived, rule
from .special import log_add_exp

# Each partial sum lists all its addends, so their number grows as the square of the length.
_MAX_PARTIAL_ADDENDS = 5_000_000


@rule("sum")
def sum_along(x: Node, dim: Axes = None, keepdim: bool = False, **_: Any) -> Node:
    return total(x, dim, keepdim)


@rule("nansum")
def sum_of_numbers(x: Node, dim: Axes = None, keepdim: bool = False, **_: Any) -> Node:
    return total(where(is_nan(x), 0, x), dim)


def _count(x: Node, dim: Axes) -> int:
    return math.prod(x.shape[axis] for axis in normalized_axes(x, dim))


@rule("mean")
def mean(x: Node, dim: Axes = None, keepdim: bool = False, **_: Any) -> Node:
    return total(x, dim, keepdim) / _count(x, dim)


@rule("prod")
def product(x: Node, dim: Axes = None, keepdim: bool = False, **_: Any) -> Node:
    return reduce(mul, unrolled(x, dim) or [Literal(1)])


@rule("var_mean")
def variance_and_mean(
    x: Node, dim: Axes = None, correction: float | None = None, keepdim: bool = False
) -> list[Node]:
    centre = mean(x, dim, keepdim=True)
    freedom = _count(x, dim) - (1 if correction is None else correction)
    return [total(square(x - centre), dim, keepdim=True) / max(freedom, 0), centre]


@rule("std_mean")
def deviation_and_mean(x: Node, *args: Any, **kwargs: Any) -> list[Node]:
    variance, centre = variance_and_mean(x, *args, **kwargs)
    return [pointwise("root", variance), centre]


# Outputs beyond those of the op are ignored.
rule("var")(variance_and_mean)
rule("std")(deviation_and_mean)


def extreme(op: str, x: Node, dim: Axes = None, keepdim: bool = False) -> Node:
    """The "max" or "min". Entries that tie share the gradient equally."""
    entries = unrolled(x, dim)
    best = reduce(partial(pointwise, op), entries)
    if len(entries) <= 2:
        return best
    ties = [equal(entry, best) for entry in entries]
    tied = [where(tie, entry, 0) for tie, entry in zip(ties, entries, strict=True)]
    return reduce(add, tied) / reduce(add, ties)


def first_extreme(op: str, x: Node, dim: Axes) -> Node:
    """As `extreme`, but the first of the entries that tie takes the whole gradient."""
    best, *others = unrolled(x, dim)
    for entry in others:
        wins = entry > best if op == "max" else entry < best
        best = where(either(wins, is_nan(entry)), entry, best)
    return best


def _extreme_or_first(op: str, x: Node, dim: int | None = None, keepdim: bool = False) -> Node:
    return extreme(op, x) if dim is None else first_extreme(op, x, dim)


for _op in ("max", "min"):
    rule("a" + _op)(partial(extreme, _op))
    rule(_op)(partial(_extreme_or_first, _op))


@rule("aminmax")
def both_extremes(x: Node, dim: Axes = None, keepdim: bool = False) -> list[Node]:
    return [extreme("min", x, dim), extreme("max", x, dim)]


@rule("linalg_vector_norm", "norm")
def norm(
    x: Node, order: float | None = 2, dim: Axes = None, keepdim: bool = False, **_: Any
) -> Node:
    if order is None or order == 2:
        return pointwise("root", total(square(x), dim, keepdim))
    if order in (0, 1):
        return total(abs(x) if order else not_equal(x, 0), dim, keepdim)
    if math.isinf(order):
        result = extreme("max" if order > 0 else "min", abs(x), dim)
        return reshape(result, kept_shape(x, dim)) if keepdim else result
    return _power_or_zero(total(_power_or_zero(abs(x), order), dim, keepdim), 1 / order)


def _power_or_zero(base: Node, exponent: float) -> Node:
    """A power whose derivatives at 0 are 0, where they would be infinite."""
    if not 0 < exponent < 2:
        return power(base, exponent)
    return where(base, power(where(base, base, 1), exponent), 0)


@rule("logsumexp")
def log_sum_exp(x: Node, dim: Axes, keepdim: bool = False) -> Node:
    shift = _shift(x, dim)
    return shift + log(total(exp(x - shift), dim, keepdim=True))


def _shift(x: Node, dim: Axes) -> Node:
    """Keeps exponentials in range. The floor has no slope, which spares its derivatives."""
    rows = axes_last(x, dim)
    if x.degree == Degree.CONSTANT:
        largest: Node = derived(rows, lambda values: np.asarray(values.max(-1)))
    elif rows.shape[-1] > MAX_UNROLLED:
        largest = Largest(rows, rows.shape[:-1], rows.shape[-1])
    else:
        largest = pointwise("floor", reduce(partial(pointwise, "max"), unrolled(x, dim)))
    return reshape(where(is_infinite(largest), 0, largest), kept_shape(x, dim))


@rule("_softmax")
def softmax(x: Node, dim: int, half_to_float: bool = False) -> Node:
    weights = exp(x - _shift(x, dim))
    return weights / total(weights, dim, keepdim=True)


@rule("_log_softmax")
def log_softmax(x: Node, dim: int, half_to_float: bool = False) -> Node:
    shifted = x - _shift(x, dim)
    return shifted - log(total(exp(shifted), dim, keepdim=True))


@rule("cumsum")
def partial_sums(x: Node, dim: int, **_: Any) -> Node:
    rows = axes_last(x, dim)
    length = rows.shape[-1]
    if x.size * length > 2 * _MAX_PARTIAL_ADDENDS:
        raise UnsplittableError(f"makes each of {length} entries depend on all before it")
    ends, addends = np.tril_indices(length)
    starts = np.arange(0, x.size, length)[:, None]
    sums = segment_sum(gather(rows, starts + addends), starts + ends, rows.shape)
    order = list(range(rows.ndim - 1))
    order.insert(dim % rows.ndim, rows.ndim - 1)
    return permute(sums, order)


def _scan(combine: Callable[[Node, Node], Node], x: Node, dim: int, **_: Any) -> Node:
    results: list[Node] = list(accumulate(unrolled(x, dim), combine))
    return stack(results, dim)


rule("cumprod")(partial(_scan, mul))
rule("logcumsumexp")(partial(_scan, log_add_exp))
rule("cummax")(partial(_scan, lambda best, entry: where(entry < best, best, entry)))
rule("cummin")(partial(_scan, lambda best, entry: where(entry > best, best, entry)))
