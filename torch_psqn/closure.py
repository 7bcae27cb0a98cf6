"""Run the user's closure at a point, and check what it returns."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .elements.whole import Evaluated
from .structure.record import Record
from .structure.recorder import record_closure
from .variables import Variables


class Closure:
    """`function` may or may not call `zero_grad` and `backward`."""

    def __init__(self, function: Callable[[], Any], variables: Variables) -> None:
        self.function, self.variables = function, variables
        self.returned: Any = None
        self.loss_dtype = variables.dtype

    def evaluate(self, x: Tensor) -> Evaluated:
        self._prepare(x)
        with torch.enable_grad():
            return self._checked(self.function())

    def record(self, x: Tensor) -> tuple[Evaluated, Record]:
        self._prepare(x)
        with torch.enable_grad():
            returned, record = record_closure(self.function, self.variables.tensors)
        return self._checked(returned), record

    def release(self) -> None:
        """Let go of the function and its last loss, which may hold a batch and a graph."""
        self.function, self.returned = lambda: None, None

    def _prepare(self, x: Tensor) -> None:
        self.variables.write(x)
        for tensor in self.variables.tensors:
            tensor.grad = None

    def _checked(self, returned: Any) -> Evaluated:
        self.returned = returned
        tensors, join = self.variables.tensors, self.variables.join
        gradient = None
        if any(tensor.grad is not None for tensor in tensors):
            gradient = join(
                [torch.zeros_like(t) if t.grad is None else t.grad.detach() for t in tensors]
            )
        if isinstance(returned, int | float) and gradient is not None:
            returned = torch.tensor(returned, dtype=torch.float64)
        if not isinstance(returned, Tensor):
            raise TypeError(
                f"the loss must be a scalar tensor, but the closure returned "
                f"{type(returned).__name__}. Return the loss itself."
            )
        if returned.numel() != 1:
            raise ValueError(
                f"the loss must be a scalar, but it has shape {tuple(returned.shape)}. "
                "Reduce it with .sum() or .mean()."
            )
        if returned.is_complex():
            raise TypeError("the loss must be real, but it is complex. Take .real or .abs().")
        if returned.is_floating_point():
            self.loss_dtype = returned.dtype
        with torch.enable_grad():
            return Evaluated(returned.reshape(()), tensors, join, gradient)
