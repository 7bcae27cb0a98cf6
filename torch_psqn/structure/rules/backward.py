"""The ops of backward passes, which a loss runs when it calls autograd or torch.func inside."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..graph.nodes import Node, UnsplittableError
from ..graph.shaping import exp, square, total, where
from .activations import GELU_CUBIC, gelu_gate
from .convolution import convolution, per_axis
from .elementwise import clamp
from .logic import both
from .losses import MEAN
from .registry import rule
from .scatter import adjoint
from .special import sigmoid


@rule("tanh_backward")
def tanh_backward(grad: Node, result: Node) -> Node:
    return grad * (1 - square(result))


@rule("sigmoid_backward")
def sigmoid_backward(grad: Node, result: Node) -> Node:
    return grad * ((1 - result) * result)


@rule("threshold_backward")
def threshold_backward(grad: Node, x: Node, limit: Node) -> Node:
    return where(x <= limit, 0, grad)


@rule("leaky_relu_backward")
def leaky_relu_backward(grad: Node, x: Node, slope: Node, is_result: bool) -> Node:
    return where(x > 0, grad, grad * slope)


@rule("hardtanh_backward")
def hard_tanh_backward(grad: Node, x: Node, low: Node, high: Node) -> Node:
    return where(both(x > low, x < high), grad, 0)


@rule("softplus_backward")
def softplus_backward(grad: Node, x: Node, beta: Node, limit: Node) -> Node:
    return where(x * beta > limit, grad, grad * sigmoid(x * beta))


@rule("log_sigmoid_backward")
def log_sigmoid_backward(grad: Node, x: Node, buffer: Node) -> Node:
    return grad * sigmoid(-x)


@rule("elu_backward")
def elu_backward(
    grad: Node, alpha: Node, scale: Node, input_scale: Node, is_result: bool, x: Node
) -> Node:
    decay = (
        x + alpha * scale if is_result else alpha * scale * exp(where(x > 0, 0, x) * input_scale)
    )
    return grad * where(x > 0, scale, decay * input_scale)


@rule("gelu_backward")
def gelu_backward(grad: Node, x: Node, approximate: str = "none") -> Node:
    gate = gelu_gate(x, approximate)
    if approximate == "tanh":
        bell = (1 - square(gate)) * (1 + 3 * GELU_CUBIC * square(x))
    else:
        bell = exp(-0.5 * square(x))
    return grad * (0.5 + 0.5 * gate + x * bell / math.sqrt(2 * math.pi))


@rule("_softmax_backward_data")
def softmax_backward(grad: Node, result: Node, dim: int, dtype: torch.dtype) -> Node:
    return result * (grad - total(grad * result, dim, keepdim=True))


@rule("_log_softmax_backward_data")
def log_softmax_backward(grad: Node, result: Node, dim: int, dtype: torch.dtype) -> Node:
    return grad - exp(result) * total(grad, dim, keepdim=True)


def _unreduced(grad: Node, slopes: Node, reduction: int) -> Node:
    return grad * slopes / slopes.size if reduction == MEAN else grad * slopes


@rule("mse_loss_backward")
def mean_squared_error_backward(grad: Node, x: Node, target: Node, reduction: int) -> Node:
    return _unreduced(grad, 2 * (x - target), reduction)


@rule("huber_loss_backward")
def huber_backward(grad: Node, x: Node, target: Node, reduction: int, delta: float) -> Node:
    return _unreduced(grad, clamp(x - target, -delta, delta), reduction)


@rule("smooth_l1_loss_backward")
def smooth_l1_backward(grad: Node, x: Node, target: Node, reduction: int, beta: float) -> Node:
    return _unreduced(grad, clamp((x - target) / beta, -1, 1), reduction)


@rule("unfold_backward")
def unfold_backward(grad: Node, shape: list[int], dim: int, size: int, step: int) -> Node:
    return adjoint(grad, shape, lambda at: at.unfold(dim, size, step))


@rule("embedding_dense_backward")
def embedding_backward(
    grad: Node, rows: Tensor, count: int, padding_idx: int, by_frequency: bool
) -> Node:
    if by_frequency:
        raise UnsplittableError("changes its gradient, by scale_grad_by_freq")
    is_used = (rows != padding_idx)[..., None]
    return adjoint(grad, [count, grad.shape[-1]], lambda at: at[rows] * is_used)


def _pad_backward(pad: Any, grad: Node, x: Node, margins: list[int]) -> Node:
    return adjoint(grad, list(x.shape), lambda at: pad(at, margins))


for _name in (f"{mode}_pad{n}d" for mode in ("reflection", "replication") for n in (1, 2, 3)):
    rule(f"{_name}_backward")(partial(_pad_backward, getattr(torch.ops.aten, _name)))


@rule("convolution_backward")
def convolution_backward(grad: Node, x: Node, kernel: Node, *options: Any) -> Node:
    _, stride, padding, dilation, is_transposed, _, groups, wanted = options
    if is_transposed or not wanted[0]:
        raise UnsplittableError("has a rule only for the input of a plain convolution")
    steps, pads, gaps = (per_axis(option, x.ndim - 2) for option in (stride, padding, dilation))
    left_over = [
        (size + 2 * pad - gap * (width - 1) - 1) % step
        for size, width, step, pad, gap in zip(
            x.shape[2:], kernel.shape[2:], steps, pads, gaps, strict=True
        )
    ]
    return convolution(grad, kernel, None, steps, pads, gaps, True, left_over, groups)
