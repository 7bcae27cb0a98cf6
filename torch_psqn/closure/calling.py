"""Run the user's closure at a point, and check what it returns."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..elements.whole import Evaluated
from ..structure.record.record import Plan, Record
from ..structure.record.recorder import record_closure
from .gradient_edits import Edits, watch_gradients
from .manifolds import plain
from .reuse import Split, split_afresh
from .variables import Variables

Recorded = tuple[Evaluated, Record]
NO_DEPENDENCE = (
    "the loss does not depend on the parameters. Compute it from them inside the closure, outside "
    "torch.no_grad(), and without .detach() or .item() before `backward`."
)
# What `backward` says of a bad loss, before we get to see that loss.
_MEANINGS = {
    "does not require grad and does not have a grad_fn": NO_DEPENDENCE,
    "implicitly created only for scalar outputs": (
        "the loss must be a scalar. Reduce it with .sum() or .mean()."
    ),
    "backward through the graph a second time": (
        "a part of the loss was computed outside the closure, or went through `backward` twice. "
        "Compute it inside the closure, or .detach() it."
    ),
}


class LossError(ValueError, RuntimeError):
    """The closure gives no usable loss. Where `backward` fails on it, torch raises RuntimeError."""


class Closure:
    """`function` may or may not call `zero_grad` and `backward`."""

    def __init__(
        self, function: Callable[[], Any], variables: Variables, split: Split = split_afresh
    ) -> None:
        self._function, self.variables = function, variables
        self.split = split  # Makes the first partition.
        self.first_returned: Any = None
        self.loss_dtype = variables.dtype
        self.edits = Edits()  # Of the last recorded call.
        self.plan = Plan()

    @contextmanager
    def bound_to(self, function: Callable[[], Any]) -> Iterator[None]:
        """Afterwards, let go of the function and its loss, which may hold a batch and a graph."""
        self._function, self.first_returned = function, None
        try:
            yield
        finally:
            self._function, self.first_returned = lambda: None, None

    def evaluate(self, x: Tensor) -> Evaluated:
        with self._at(x):
            return self._checked(self._function())

    def record(self, x: Tensor) -> Recorded:
        with self._at(x):
            variables = self.variables
            with eagerly(), watch_gradients(variables.given) as edits:
                returned, record = record_closure(
                    self._function, variables.tensors, self.plan, variables.placed
                )
            if edits.is_cleared:
                raise LossError(
                    "the closure clears its gradient. Call `zero_grad` before `backward`."
                )
            self.edits = edits
            return self._checked(returned), record

    @contextmanager
    def _at(self, x: Tensor) -> Iterator[None]:
        self.variables.write(x)
        self.variables.set_gradients([None] * len(self.variables.tensors))
        try:
            with torch.enable_grad():
                yield
        except RuntimeError as error:
            for complaint, meaning in _MEANINGS.items():
                if complaint in str(error):
                    raise LossError(meaning) from error
            raise

    def _checked(self, returned: Any) -> Evaluated:
        if self.first_returned is None:
            self.first_returned = returned
        tensors, join = self.variables.given, self.variables.pull_back
        gradient = None
        if any(tensor.grad is not None for tensor in tensors):
            gradient = join(
                [torch.zeros_like(t) if t.grad is None else t.grad.detach() for t in tensors]
            )
        if isinstance(returned, int | float | np.number | np.ndarray):
            returned = torch.from_numpy(np.array(returned))
        if not isinstance(returned, Tensor):
            raise TypeError(
                f"the loss must be a scalar tensor, but the closure returned "
                f"{type(returned).__name__}. Return the loss itself."
            )
        if returned.numel() != 1:
            raise LossError(
                f"the loss must be a scalar, but it has shape {tuple(returned.shape)}. "
                "Reduce it with .sum() or .mean()."
            )
        if returned.is_complex():
            raise TypeError("the loss must be real, but it is complex. Take .real or .abs().")
        if returned.is_floating_point() and (returned.requires_grad or gradient is not None):
            self.loss_dtype = returned.dtype
        evaluated = Evaluated(plain(returned).reshape(()), tensors, join, gradient)
        if self.variables.placed and gradient is None and returned.requires_grad:
            # A chart's slopes are those of this point, and its curvature is not in the graph.
            return Evaluated(evaluated.loss, tensors, join, evaluated.gradient())
        return evaluated


def eagerly() -> AbstractContextManager[Any]:
    """Compiled code hides its ops. Importing the compiler takes seconds, so leave it if unused."""
    is_loaded = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if is_loaded else nullcontext()
