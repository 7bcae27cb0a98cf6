"""The terms that cannot be split, replayed from the record as one functional fx graph."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx

from .nodes import row_major
from .positions import Array, Run, as_array
from .pullback import Share
from .record import Record, SparseValue, Value, View


class Remainder:
    """A weighted sum of outputs of recorded calls, as a function of the flat variables."""

    def __init__(self, record: Record, outputs: Sequence[tuple[int, int]]) -> None:
        """`outputs` holds pairs of a call's number and one of its outputs."""
        replay = _Replay(record)
        self.module = replay.module(outputs)
        self.variables: Array = replay.variables_used()
        self._values: dict[int, Tensor | float] = {}
        self._shares: list[tuple[Tensor | None, Tensor]] = []

    def load(self, record: Record, shares: Sequence[Share], device: torch.device) -> None:
        self._values = record.values
        self._shares = []
        for share in shares:
            weights = torch.tensor(share.weight_array(), device=device)
            positions = torch.tensor(as_array(share.positions), device=device)
            is_prefix = isinstance(share.positions, Run) and share.positions[:2] in ((0, 0), (0, 1))
            self._shares.append((None if is_prefix else positions, weights))

    def __call__(self, x: Tensor) -> Tensor:
        total = x.new_zeros((), dtype=torch.float64)
        outputs = self.module(x, self._values)
        for output, (positions, weights) in zip(outputs, self._shares, strict=True):
            flat = output.reshape(-1)
            entries = flat[: len(weights)] if positions is None else flat[positions]
            total = total + entries.to(total.device, total.dtype) @ weights
        return total


class _Replay:
    """Keeps each storage as a flat tensor, and copies it before a write."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._graph = fx.Graph()
        self._x, self._values = self._graph.placeholder("x"), self._graph.placeholder("values")
        self._memory: dict[int, fx.Node] = {}
        self._written: dict[int, tuple[View, fx.Node]] = {}
        self._parameters: list[tuple[fx.Node, range]] = []
        start = 0
        for view in record.parameters:
            span = range(start, start := start + math.prod(view.shape))
            dtype = record.storages[view.storage].dtype
            node = self._call(_parameter, self._x, span.start, span.stop, view.shape, dtype)
            self._parameters.append((node, span))
            self._write(view, node)

    def module(self, outputs: Sequence[tuple[int, int]]) -> fx.GraphModule:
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
        self._graph.output([results[number][place] for number, place in outputs])
        self._graph.eliminate_dead_code(lambda node: node.op in ("placeholder", "output"))
        return fx.GraphModule(torch.nn.Module(), self._graph, "Remainder")

    def variables_used(self) -> Array:
        used = [np.arange(span.start, span.stop) for node, span in self._parameters if node.users]
        return np.concatenate([np.zeros(0, int), *used])

    def _call(self, function: Any, /, *args: Any, **kwargs: Any) -> fx.Node:
        return self._graph.call_function(function, args, kwargs)

    def _operand(self, argument: Any) -> Any:
        if isinstance(argument, View):
            last_view, node = self._written.get(argument.storage, (None, None))
            if last_view == argument:
                return node
            return self._call(_window, self._storage(argument.storage), *argument[1:])
        if isinstance(argument, SparseValue):
            parts = (self._operand(part) for part in argument[:2])
            return self._call(_sparse, *parts, argument.shape)
        if isinstance(argument, Value):
            return self._call(_item, self._values, argument.place)
        if isinstance(argument, list):
            return [self._operand(item) for item in argument]
        return argument

    def _storage(self, number: int) -> fx.Node | None:
        initial = self._record.storages[number].initial
        return self._memory.get(number) or (initial and self._operand(initial))

    def _write(self, view: View, node: fx.Node) -> None:
        size = self._record.storages[view.storage].size
        before = None if math.prod(view.shape) == size else self._storage(view.storage)
        self._memory[view.storage] = self._call(_store, before, size, node, *view[1:])
        self._written[view.storage] = view, node


def _parameter(x: Tensor, start: int, stop: int, shape: Any, dtype: torch.dtype) -> Tensor:
    return x[start:stop].view(shape).to(dtype)


def _outputs(result: Any) -> list[Tensor]:
    results = result if isinstance(result, list | tuple) else [result]
    return [item for item in results if isinstance(item, Tensor)]


def _item(container: Any, key: int) -> Any:
    return container[key]


def _sparse(indices: Tensor, values: Tensor, shape: Any) -> Tensor:
    return torch.sparse_coo_tensor(indices, values, shape, check_invariants=False)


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
