"""The activations of torch.nn.functional. At a kink, each takes the side that autograd takes."""

import math

from ..graph.nodes import Node, Operand, as_node, pointwise
from ..graph.shaping import narrow, square, where
from .registry import rule
from .special import log_one_plus_exp, sigmoid

GELU_CUBIC = 0.044715


@rule("relu")
def relu(x: Node) -> Node:
    return threshold(x, 0, 0)


@rule("threshold")
def threshold(x: Node, limit: Operand, value: Operand) -> Node:
    return where(x <= limit, value, x)


@rule("leaky_relu", "_prelu_kernel")
def leaky_relu(x: Node, slope: Operand = 0.01) -> Node:
    return where(x > 0, x, x * slope)


@rule("hardtanh")
def hard_tanh(x: Node, low: Operand = -1, high: Operand = 1) -> Node:
    return where(x <= low, low, where(x >= high, high, x))


@rule("hardsigmoid")
def hard_sigmoid(x: Node) -> Node:
    return hard_tanh(x, -3, 3) / 6 + 0.5


@rule("hardswish")
def hard_swish(x: Node) -> Node:
    return x * hard_sigmoid(x)


@rule("hardshrink")
def hard_shrink(x: Node, limit: Operand = 0.5) -> Node:
    return where(abs(x) <= limit, 0, x)


@rule("softshrink")
def soft_shrink(x: Node, limit: Operand = 0.5) -> Node:
    return where(abs(x) <= limit, 0, x - pointwise("sign", x) * limit)


@rule("elu")
def elu(x: Node, alpha: Operand = 1, scale: Operand = 1, input_scale: Operand = 1) -> Node:
    is_positive = x > 0
    decaying = pointwise("expm1", where(is_positive, 0, x) * input_scale) * alpha
    return where(is_positive, x, decaying) * scale


@rule("celu")
def celu(x: Node, alpha: Operand = 1) -> Node:
    return elu(x, alpha, 1, 1 / as_node(alpha))


@rule("softplus")
def softplus(x: Node, beta: Operand = 1, limit: Operand = 20) -> Node:
    scaled = x * beta
    return where(scaled > limit, x, log_one_plus_exp(scaled) / beta)


@rule("log_sigmoid_forward")
def log_sigmoid(x: Node) -> Node:
    return -log_one_plus_exp(-x)


@rule("silu")
def silu(x: Node) -> Node:
    return x * sigmoid(x)


@rule("mish")
def mish(x: Node) -> Node:
    return x * pointwise("tanh", log_one_plus_exp(x))


@rule("gelu")
def gelu(x: Node, approximate: str = "none") -> Node:
    return x * (0.5 + 0.5 * gelu_gate(x, approximate))


def gelu_gate(x: Node, approximate: str) -> Node:
    if approximate == "tanh":
        return pointwise("tanh", math.sqrt(2 / math.pi) * x * (1 + GELU_CUBIC * square(x)))
    return pointwise("erf", x * math.sqrt(0.5))


@rule("glu")
def gated_linear_unit(x: Node, dim: int = -1) -> Node:
    half = x.shape[dim] // 2
    return narrow(x, dim, 0, half) * sigmoid(narrow(x, dim, half, half))
