"""The normalisation layers of torch.nn."""

from collections.abc import Sequence

from ..graph.nodes import Node
from ..graph.shaping import Axes, reshape, sqrt
from .reductions import norm, variance_and_mean
from .registry import rule


def _standardized(x: Node, axes: Axes, eps: float) -> Node:
    variance, centre = variance_and_mean(x, axes, correction=0)
    return (x - centre) / sqrt(variance + eps)


def _scaled(x: Node, weight: Node | None, bias: Node | None, shape: Sequence[int]) -> Node:
    x = x if weight is None else x * reshape(weight, shape)
    return x if bias is None else x + reshape(bias, shape)


def _per_channel(x: Node) -> list[int]:
    return [x.shape[1], *[1] * (x.ndim - 2)]


@rule("native_layer_norm")
def layer_norm(
    x: Node, shape: list[int], weight: Node | None, bias: Node | None, eps: float
) -> Node:
    return _scaled(_standardized(x, range(-len(shape), 0), eps), weight, bias, shape)


@rule("native_group_norm")
def group_norm(
    x: Node,
    weight: Node | None,
    bias: Node | None,
    batch: int,
    channels: int,
    pixels: int,
    groups: int,
    eps: float,
) -> Node:
    grouped = reshape(x, (batch * groups, channels // groups * pixels))
    return _scaled(reshape(_standardized(grouped, -1, eps), x.shape), weight, bias, _per_channel(x))


@rule("native_batch_norm")
def batch_norm(
    x: Node,
    weight: Node | None,
    bias: Node | None,
    running_mean: Node,
    running_variance: Node,
    training: bool,
    momentum: float,
    eps: float,
) -> Node:
    shape = _per_channel(x)
    if training:
        standard = _standardized(x, [0, *range(2, x.ndim)], eps)
    else:
        standard = (x - reshape(running_mean, shape)) / sqrt(reshape(running_variance, shape) + eps)
    return _scaled(standard, weight, bias, shape)


@rule("_weight_norm_interface")
def weight_norm(direction: Node, length: Node, dim: int = 0) -> list[Node]:
    others = [axis for axis in range(direction.ndim) if axis != dim % direction.ndim]
    norms = norm(direction, 2, others, keepdim=True) if others else abs(direction)
    return [direction * (length / norms), norms]
