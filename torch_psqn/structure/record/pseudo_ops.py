"""Recorded calls that are no ops of ATen. Calling one replays it for autograd."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


class PseudoOp(NamedTuple):
    name: str
    function: Callable[..., Tensor]

    def __call__(self, *args: Any) -> Tensor:
        return self.function(*args)


def tangent(x: Tensor) -> Tensor:
    """Zero, with the derivatives of `x`."""
    return (x - x.detach()).nan_to_num()


def surrogate(value: Tensor, slopes: Tensor) -> Tensor:
    """`value`, with the derivatives of `slopes`."""
    return value.detach() + tangent(slopes)


def _guarded_division(a: Tensor, b: Tensor) -> Tensor:
    return torch.where(b == 0, (a / b).detach(), a / torch.where(b == 0, 1, b))


TANGENT = PseudoOp("tangent", tangent)
SURROGATE = PseudoOp("surrogate", surrogate)
SCALED_SLOPE = PseudoOp("scaled_slope", lambda x, factor: surrogate(x, factor * tangent(x)))
# Code that autograd never sees may divide by zero and mask the result. This passes no NaN back.
GUARDED_DIVISION = PseudoOp("guarded_division", _guarded_division)


class CustomFunction:
    """Takes the function's tensor arguments, and holds the others."""

    def __init__(self, function: Any, args: Sequence[Any]) -> None:
        self.name: str = function.__name__
        self._function = function
        self._others = {at: arg for at, arg in enumerate(args) if not isinstance(arg, Tensor)}
        self._key = function, tuple((at, _identity(arg)) for at, arg in self._others.items())

    def __call__(self, *tensors: Tensor, results: Any = None) -> list[Tensor]:
        args: list[Any] = list(tensors)
        for at, argument in self._others.items():
            args.insert(at, argument)
        returned = self._function.apply(*args)
        outputs = returned if isinstance(returned, tuple | list) else [returned]
        outputs = [output if isinstance(output, Tensor) else torch.empty(0) for output in outputs]
        for output in outputs:
            if output.grad_fn is not None:
                output.register_hook(_refuse_second_derivative)
        return outputs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CustomFunction) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _refuse_second_derivative(gradient: Tensor) -> None:
    """Make the caller take differences: a backward pass that keeps no graph drops curvature."""
    if torch.is_grad_enabled():
        raise RuntimeError("a custom autograd function may not be differentiable twice")


def _identity(argument: Any) -> Any:
    if isinstance(argument, tuple | list):
        return tuple(map(_identity, argument))
    return argument if isinstance(argument, int | float | str) else (type(argument), id(argument))
