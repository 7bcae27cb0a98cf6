"""Custom autograd functions, whose forward pass runs with autograd off.

There are three readings of one, tried in turn until the gradient is that of autograd:

- `FORWARD`: its forward ops are ordinary ops. That gives the true Hessian, also where the backward
  passes keep a convention of their own among themselves, as on Lie groups.
- `BACKWARD`: the forward ops give the value, and its own backward pass gives the derivatives.
- `OPAQUE`: it is replayed as it is, and its term stays whole.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

from . import torch_internals as internals
from .ledger import Ledger, Scope
from .pseudo_ops import SCALED_SLOPE, SURROGATE, TANGENT, CustomFunction
from .record import Call, Reading, Storage, View
from .storages import snapshot, storage_key, tensors_in


class Functions:
    def __init__(self, ledger: Ledger, reading: Reading) -> None:
        self._ledger, self._reading = ledger, reading

    def apply(self, function: Any, call: Callable[[], Any], args: Sequence[Any]) -> Any:
        ledger = self._ledger
        if not torch.is_grad_enabled() or (scope := self._scope_for(args)) is None:
            return call()
        with self._within(scope):
            returned = call()
        outputs = [t for t in tensors_in([returned]) if t.requires_grad]
        if not any(output.numel() for output in outputs):
            return returned  # An empty result may be there for its node, as in checkpointing.
        if not (scope.inputs or len(ledger.record.storages) > scope.first_storage):
            return returned
        ledger.record.has_functions = True
        is_hidden = scope.has_leaked or None in map(ledger.number_of, outputs)
        # Checkpointing, say, calls back into the loss, and has no derivative of its own.
        if any(callable(arg) for arg in args) and function.__module__.startswith("torch."):
            if scope.has_leaked:
                ledger.record.is_held = True
            return returned
        if self._reading == Reading.FORWARD and not is_hidden:
            return returned
        with internals.without_recording():
            copies = {id(output): output.clone() for output in outputs}
        is_traced = self._reading == Reading.BACKWARD and not is_hidden
        if not (is_traced and self._note_backward(function, args, returned, scope, copies)):
            with internals.without_recording():
                self._note_opaque(function, args, returned, copies)
        if isinstance(returned, Tensor):
            return copies[id(returned)]
        return tuple(copies.get(id(output), output) for output in returned)

    def forward(self, call: Callable[[], Any], args: Sequence[Any]) -> Any:
        """The other readings replace what `apply` returns, so an alias allows only the first."""
        if torch.is_grad_enabled() or self._reading != Reading.FORWARD:
            return call()
        with torch.enable_grad():
            scope = self._scope_for(args)
        if scope is None or not scope.inputs:
            return call()
        with self._within(scope):
            returned = call()
        self._ledger.record.has_functions = True
        self._ledger.record.is_held |= scope.has_leaked
        return returned

    def _scope_for(self, args: Sequence[Any]) -> Scope | None:
        ledger, tensors = self._ledger, [arg for arg in args if isinstance(arg, Tensor)]
        if ledger.scope or internals.is_recording_paused():
            return None
        if any(map(internals.is_transformed, tensors)) or not any(t.requires_grad for t in tensors):
            return None  # A transform of torch.func comes back with the tensors unwrapped.
        with internals.without_recording():
            inputs = {ledger.number_of(t) for t in tensors_in(args) if ledger.is_live(t)}
        return Scope(len(ledger.record.storages), inputs)

    @contextmanager
    def _within(self, scope: Scope) -> Iterator[None]:
        self._ledger.scope = scope
        try:
            yield
        finally:
            self._ledger.scope = None

    def _note_opaque(
        self, function: Any, args: Sequence[Any], returned: Any, copies: dict[int, Tensor]
    ) -> None:
        ledger = self._ledger
        noted = tuple(ledger.note(arg, False) for arg in args if isinstance(arg, Tensor))
        found = [copies.get(id(output)) for output in _as_tuple(returned)]
        # The function may read data that we do not see. Its result shows when that changes.
        results = [ledger.constant(snapshot(copy)) for copy in copies.values()]
        outputs = tuple(None if copy is None else ledger.adopt(copy, True) for copy in found)
        ledger.append(
            Call(CustomFunction(function, args), noted, {"results": results}, outputs, False)
        )

    def _note_backward(
        self, function: Any, args: Any, returned: Any, forward: Scope, copies: dict[int, Tensor]
    ) -> bool:
        """Give the copies the derivatives y' = J(m) x', where m lies midway along the step.

        By the midpoint rule that has the right second derivatives, too. It needs the outputs
        that the backward pass reads to first order, for which J at the point itself will do.
        """
        ledger = self._ledger
        outputs = [output for output in _as_tuple(returned) if id(output) in copies]
        try:
            saved = set(map(storage_key, tensors_in(outputs[0].grad_fn.saved_tensors)))
            for factor in (0.0, 0.5):
                targets = [output if factor == 0 else copies[id(output)] for output in outputs]
                wanted = [
                    factor > 0
                    or (storage_key(t) in saved and ledger.number_of(t) not in forward.inputs)
                    for t in outputs
                ]
                if any(wanted):
                    slopes = self._trace_slopes(function, args, returned, forward, factor)
                    with internals.without_recording():
                        for at in (at for at, is_wanted in enumerate(wanted) if is_wanted):
                            ledger.define(targets[at], SURROGATE, outputs[at], slopes[at])
        except (RuntimeError, TypeError):  # As from a backward pass in NumPy.
            return False
        return True

    def _trace_slopes(
        self, function: Any, args: Any, returned: Any, forward: Scope, factor: float
    ) -> list[Any]:
        """Record J x' for each output, as the transpose of the backward pass."""
        ledger, record = self._ledger, self._ledger.record

        @cache
        def substitute(number: int) -> int:
            size, dtype, _ = record.storages[number]
            old, new = (View(at, (size,), (1,), 0) for at in (number, len(record.storages)))
            record.storages.append(Storage(size, dtype, None))
            ledger.append(Call(SCALED_SLOPE, (old, factor), {}, (new,), False))
            return new.storage

        scope = Scope(len(record.storages), _Either(forward), substitute)
        outputs = _as_tuple(returned)
        with internals.without_recording():
            steps = {
                at: torch.zeros_like(arg)
                for at, arg in enumerate(args)
                if isinstance(arg, Tensor) and arg.requires_grad and ledger.is_live(arg)
            }
            for at, step in steps.items():
                ledger.define(step, TANGENT, args[at])
            weights = [
                torch.zeros_like(t, requires_grad=t.requires_grad)
                if isinstance(t, Tensor)
                else None
                for t in outputs
            ]
        free = [weight for weight in weights if weight is not None and weight.requires_grad]
        context = next(t.grad_fn for t in tensors_in(outputs) if t.requires_grad)
        backward = (
            function.backward if function.vjp is torch.autograd.Function.vjp else function.vjp
        )
        with self._within(scope):
            gradients = _as_tuple(inspect.unwrap(backward)(context, *weights))
            used = [at for at in steps if gradients[at] is not None and gradients[at].requires_grad]
            slopes = torch.autograd.grad(
                [gradients[at].sum_to_size(steps[at].shape) for at in used],
                free,
                [steps[at] for at in used],
                create_graph=True,  # Torch then keeps to formulas that have derivatives.
                materialize_grads=True,
            )
        if scope.has_leaked:
            raise RuntimeError("the backward pass takes values out of torch")
        for slope in slopes:
            ledger.vouch_for(slope)
        return list(slopes)


class _Either:
    """The storages through which gradients flowed in a scope that has ended."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope

    def __contains__(self, number: Any) -> bool:
        return number >= self._scope.first_storage or number in self._scope.inputs


def _as_tuple(returned: Any) -> tuple[Any, ...]:
    return tuple(returned) if isinstance(returned, tuple | list) else (returned,)
