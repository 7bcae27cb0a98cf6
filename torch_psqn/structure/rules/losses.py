"""The losses of torch.nn.functional that are ops of their own. The rest are made of other ops."""

import numpy as np
from torch import Tensor

from ..graph.nodes import Constant, Node, Operand, pointwise
from ..graph.shaping import gather, log, segment_sum, square, total, unsqueeze, where
from .activations import relu
from .elementwise import clamp_min, power
from .registry import rule
from .special import log_one_plus_exp

NONE, MEAN = 0, 1  # ATen's codes for `reduction`.
_LOWEST_LOGARITHM = -100  # Where binary_cross_entropy clamps.


def _reduce(terms: Node, reduction: int, weight: Node | None = None) -> Node:
    terms = terms if weight is None else terms * weight
    if reduction == NONE:
        return terms
    return total(terms) / terms.size if reduction == MEAN else total(terms)


@rule("mse_loss")
def mean_squared_error(x: Node, target: Node, reduction: int = MEAN) -> Node:
    return _reduce(square(x - target), reduction)


def _huber(error: Node, delta: float) -> Node:
    size = abs(error)
    return where(size < delta, 0.5 * square(error), delta * (size - 0.5 * delta))


@rule("huber_loss")
def huber(x: Node, target: Node, reduction: int = MEAN, delta: float = 1.0) -> Node:
    return _reduce(_huber(x - target, delta), reduction)


@rule("smooth_l1_loss")
def smooth_l1(x: Node, target: Node, reduction: int = MEAN, beta: float = 1.0) -> Node:
    return _reduce(_huber(x - target, beta) / beta if beta else abs(x - target), reduction)


@rule("soft_margin_loss")
def soft_margin(x: Node, target: Node, reduction: int = MEAN) -> Node:
    return _reduce(log_one_plus_exp(-(x * target)), reduction)


@rule("binary_cross_entropy")
def binary_cross_entropy(
    p: Node, target: Node, weight: Node | None = None, reduction: int = MEAN
) -> Node:
    def clamped(logarithm: Node, is_finite: Node) -> Node:
        return where(is_finite, clamp_min(logarithm, _LOWEST_LOGARITHM), _LOWEST_LOGARITHM)

    below_one = 1 - p
    if_true = clamped(log(where(p, p, 1)), p)
    if_false = clamped(pointwise("log1p", -where(below_one, p, 0)), below_one)
    return _reduce((target - 1) * if_false - target * if_true, reduction, weight)


@rule("binary_cross_entropy_with_logits")
def binary_cross_entropy_with_logits(
    x: Node,
    target: Node,
    weight: Node | None = None,
    positive_weight: Node | None = None,
    reduction: int = MEAN,
) -> Node:
    # Written with softplus on both sides, a confident right answer does not cancel.
    positives = target if positive_weight is None else target * positive_weight
    terms = positives * log_one_plus_exp(-x) + (1 - target) * log_one_plus_exp(x)
    return _reduce(terms, reduction, weight)


@rule("nll_loss_forward", "nll_loss2d_forward")
def negative_log_likelihood(
    x: Node, target: Tensor, weight: Node | None, reduction: int, ignore_index: int
) -> list[Node]:
    labels = target.numpy().reshape(-1).astype(np.int64)
    counted = np.flatnonzero(labels != ignore_index)
    classes = x.shape[min(1, x.ndim - 1)]
    pixels = x.size // (classes * x.shape[0]) if x.ndim > 1 else 1
    sample, pixel = np.divmod(counted, pixels)
    terms = -gather(x, (sample * classes + labels[counted]) * pixels + pixel)
    count: Node = Constant(float(len(counted)))
    if weight is not None:
        weights = gather(weight, labels[counted])
        terms, count = terms * weights, total(weights)
    if reduction == NONE:
        return [segment_sum(terms, counted, target.shape)]
    return [total(terms) / count if reduction == MEAN else total(terms), count]


@rule("multi_margin_loss")
def multi_margin(
    x: Node,
    target: Tensor,
    p: float = 1,
    margin: Operand = 1,
    weight: Node | None = None,
    reduction: int = MEAN,
) -> Node:
    classes, labels = x.shape[-1], target.numpy().reshape(-1, 1)
    starts = np.arange(len(labels))[:, None] * classes
    others = np.arange(classes - 1) + (np.arange(classes - 1) >= labels)
    hinges = power(relu(gather(x, starts + others) - gather(x, starts + labels) + margin), p)
    terms = unsqueeze(total(hinges, -1), -1) / classes
    return _reduce(terms, reduction, None if weight is None else gather(weight, labels))
