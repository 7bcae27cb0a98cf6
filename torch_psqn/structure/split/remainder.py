"""The terms that cannot be split, replayed from the record without writes in place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...devices import widest_float
from ..graph.nodes import row_major
from ..graph.positions import Array, Run, as_array
from ..graph.pullback import Share
from ..record.record import Record, SparseValue, Value, View


@dataclass(eq=False, slots=True, repr=False)
class _Step:
    """A call, whose arguments may be earlier steps."""

    function: Callable[..., Any]
    args: list[Any]
    kwargs: dict[str, Any]


def _resolved(argument: Any, known: dict[_Step, Any]) -> Any:
    if isinstance(argument, list):
        return [_resolved(item, known) for item in argument]
    return known[argument] if isinstance(argument, _Step) else argument


def _steps_in(argument: Any) -> list[_Step]:
    if isinstance(argument, list):
        return [step for item in argument for step in _steps_in(item)]
    return [argument] if isinstance(argument, _Step) else []


class Remainder:
    """A weighted sum of outputs of recorded calls, as a function of the flat variables."""

    def __init__(self, record: Record, outputs: Sequence[tuple[int, int]]) -> None:
        """`outputs` holds pairs of a call's number and one of its outputs."""
        replay = _Replay(record)
        self._inputs = replay.x, replay.values
        self._outputs = replay.outputs(outputs)
        self._steps = replay.steps_for(self._outputs)
        self.variables: Array = replay.variables_of(self._steps)
        self._values: dict[int, Tensor | float] = {}
        self._shares: list[tuple[Tensor | None, Tensor]] = []

    def load(self, record: Record, shares: Sequence[Share], device: torch.device) -> None:
        self._values = record.values
        self._shares = []
        for share in shares:
            weights = torch.tensor(share.weight_array(), dtype=widest_float(device), device=device)
            positions = torch.tensor(as_array(share.positions), device=device)
            is_prefix = isinstance(share.positions, Run) and share.positions[:2] in ((0, 0), (0, 1))
            self._shares.append((None if is_prefix else positions, weights))

    def __call__(self, x: Tensor) -> Tensor:
        total = x.new_zeros((), dtype=widest_float(x.device))
        known: dict[_Step, Any] = dict(zip(self._inputs, (x, self._values), strict=True))
        for step in self._steps:
            kwargs = step.kwargs and {k: _resolved(v, known) for k, v in step.kwargs.items()}
            args = [
                known[arg] if type(arg) is _Step else _resolved(arg, known) for arg in step.args
            ]
            known[step] = step.function(*args, **kwargs)
        for output, (positions, weights) in zip(self._outputs, self._shares, strict=True):
            flat = _as_real(known[output]).reshape(-1)
            entries = flat[: len(weights)] if positions is None else flat[positions]
            total = total + entries.to(total.device, total.dtype) @ weights
        return total


class _Replay:
    """Keeps each storage as a flat tensor, and copies it before a write."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._steps: list[_Step] = []
        self.x, self.values = (_Step(NotImplementedError, [], {}) for _ in range(2))
        self._memory: dict[int, _Step] = {}
        self._written: dict[int, tuple[View, _Step]] = {}
        self._parameters: list[tuple[_Step, range]] = []
        start = 0
        for view in record.parameters:
            dtype = record.storages[view.storage].dtype
            span = range(start, start := start + math.prod(view.shape) * (1 + dtype.is_complex))
            node = self._call(_parameter, self.x, span.start, span.stop, view.shape, dtype)
            self._parameters.append((node, span))
            self._write(view, node)

    def outputs(self, outputs: Sequence[tuple[int, int]]) -> list[_Step]:
        results = []
        for call in self._record.calls[: max(number for number, _ in outputs) + 1]:
            args = [self._operand(argument) for argument in call.args]
            kwargs = {name: self._operand(value) for name, value in call.kwargs.items()}
            if call.in_place:
                args[0] = self._call(torch.clone, args[0])
            result = self._call(_outputs, self._call(call.op, *args, **kwargs))
            results.append([self._call(_item, result, place) for place in range(len(call.outputs))])
            for view, node in zip(call.outputs, results[-1], strict=True):
                if view is not None:
                    self._write(view, node)
        return [results[number][place] for number, place in outputs]

    def steps_for(self, outputs: list[_Step]) -> list[_Step]:
        needed = set(outputs)
        for step in reversed(self._steps):
            if step in needed:
                needed.update(_steps_in([step.args, *step.kwargs.values()]))
        return [step for step in self._steps if step in needed]

    def variables_of(self, steps: list[_Step]) -> Array:
        needed = set(steps)
        spans = [span for step, span in self._parameters if step in needed]
        return np.concatenate([np.zeros(0, int), *(np.arange(s.start, s.stop) for s in spans)])

    def _call(self, function: Any, /, *args: Any, **kwargs: Any) -> _Step:
        self._steps.append(_Step(function, list(args), kwargs))
        return self._steps[-1]

    def _operand(self, argument: Any) -> Any:
        if isinstance(argument, View):
            last_view, node = self._written.get(argument.storage, (None, None))
            if last_view == argument:
                return node
            return self._call(_window, self._storage(argument.storage), *argument[1:])
        if isinstance(argument, SparseValue):
            parts = (self._operand(part) for part in argument[:2])
            return self._call(_sparse, *parts, argument.shape, argument.layout)
        if isinstance(argument, Value):
            return self._call(_item, self.values, argument.place)
        if isinstance(argument, list):
            return [self._operand(item) for item in argument]
        return argument

    def _storage(self, number: int) -> _Step | None:
        initial = self._record.storages[number].initial
        return self._memory.get(number) or (initial and self._operand(initial))

    def _write(self, view: View, node: _Step) -> None:
        size = self._record.storages[view.storage].size
        before = None if math.prod(view.shape) == size else self._storage(view.storage)
        self._memory[view.storage] = self._call(_store, before, size, node, *view[1:])
        self._written[view.storage] = view, node


def _parameter(x: Tensor, start: int, stop: int, shape: Any, dtype: torch.dtype) -> Tensor:
    part = x[start:stop]
    return (
        (torch.complex(part[::2], part[1::2]) if dtype.is_complex else part).view(shape).to(dtype)
    )


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _outputs(result: Any) -> list[Tensor]:
    results = result if isinstance(result, list | tuple) else [result]
    return [item for item in results if isinstance(item, Tensor)]


def _item(container: Any, key: int) -> Any:
    return container[key]


def _sparse(indices: Tensor, values: Tensor, shape: Any, layout: torch.layout) -> Tensor:
    matrix = torch.sparse_coo_tensor(indices, values, shape, check_invariants=False)
    is_compressed = layout in (torch.sparse_csr, torch.sparse_csc)
    return matrix.to_sparse(layout=layout) if is_compressed else matrix


def _window(flat: Tensor, shape: Any, stride: Any, offset: int) -> Tensor:
    if tuple(stride) == row_major(shape):  # The backward pass of as_strided is much slower.
        return flat[offset : offset + math.prod(shape)].view(shape)
    return flat.as_strided(shape, stride, int(flat.storage_offset()) + offset)


def _store(
    before: Tensor | None, size: int, value: Tensor, shape: Any, stride: Any, offset: int
) -> Tensor:
    if value.numel() == size:
        order = sorted(range(len(shape)), key=lambda axis: -stride[axis])
        return value.permute(order).contiguous().view(-1)
    flat = value.new_zeros(size) if before is None else before.clone()
    flat.as_strided(shape, stride, offset).copy_(value)
    return flat
