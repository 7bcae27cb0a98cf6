"""The losses of torch.nn.functional."""

from ..nodes import Node
from ..shaping import square, total
from .registry import rule

_NONE, _MEAN = 0, 1  # ATen's codes for `reduction`.


def _reduce(terms: Node, reduction: int) -> Node:
    if reduction == _NONE:
        return terms
    return total(terms) / terms.size if reduction == _MEAN else total(terms)


@rule("mse_loss")
def mean_squared_error(x: Node, target: Node, reduction: int = _MEAN) -> Node:
    return _reduce(square(x - target), reduction)
