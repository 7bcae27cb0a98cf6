"""A custom autograd function as a recorded op, to be replayed with its own backward pass."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class CustomFunction:
    """Takes the function's tensor arguments, and holds the others."""

    def __init__(self, function: Any, args: Sequence[Any]) -> None:
        is_class = isinstance(function, type)
        self.name: str = function.__name__.removesuffix(".default")
        self._apply: Callable[..., Any] = function.apply if is_class else function
        self._others = {at: arg for at, arg in enumerate(args) if not isinstance(arg, Tensor)}
        self._key = function, tuple((at, _identity(arg)) for at, arg in self._others.items())

    def __call__(self, *tensors: Tensor, results: Any = None) -> list[Tensor]:
        args: list[Any] = list(tensors)
        for at, argument in self._others.items():
            args.insert(at, argument)
        returned = self._apply(*args)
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
