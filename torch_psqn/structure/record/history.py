"""Catch a gradient path to the variables that did not pass through the record."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction

from . import torch_internals as internals
from .ledger import Ledger

_STAY_IN_TORCH = "Use torch ops, and stay on the closure's thread."
_BIND_LATE = (
    "Call `YourFunction.apply(...)` on the closure's thread. From torch 2.14, an alias such as "
    "`f = YourFunction.apply` hides its backward pass."
)


class HistoryCheck:
    def __init__(self, ledger: Ledger, parameters: Sequence[Tensor]) -> None:
        self._ledger = ledger
        self._parameters = {id(parameter) for parameter in parameters}
        self._first_node = internals.next_autograd_node()
        self._foreign: set[Any] = set()
        # A constant of the loss has a graph from before the closure, to other leaves than ours.
        self.has_older_graph = False

    def __call__(self, tensor: Tensor) -> None:
        ledger = self._ledger
        if tensor.grad_fn is None or ledger.scope or ledger.number_of(tensor) is not None:
            return
        is_older = internals.made_before(tensor, self._first_node)
        if (
            ledger.record.blocked
            or internals.is_zero_tangent(tensor)
            or not self._reaches_us(tensor)
        ):
            self.has_older_graph |= is_older
        elif is_older:
            ledger.record.is_stale = True
            remedy = "Compute everything that depends on the parameters inside the closure."
            ledger.block("a tensor was computed outside the closure", remedy)
        else:
            is_custom = isinstance(tensor.grad_fn, BackwardCFunction)
            unseen = "custom autograd function" if is_custom else "ops"
            cause = f"the {unseen} behind `{tensor.grad_fn.name()}` ran out of sight"
            ledger.block(cause, _BIND_LATE if is_custom else _STAY_IN_TORCH)

    def _reaches_us(self, tensor: Tensor) -> bool:
        pending = [tensor.grad_fn]
        while pending:
            function = pending.pop()
            if function is not None and function not in self._foreign:
                if id(getattr(function, "variable", None)) in self._parameters:
                    return True
                self._foreign.add(function)
                pending += [following for following, _ in function.next_functions]
        return False
