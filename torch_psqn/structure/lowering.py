"""Turn a record into a graph of nodes: replay its memory, and apply a rule to each op."""

import bisect
import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..deadline import check_deadline
from .graph.nodes import (
    Constant,
    Degree,
    Gathered,
    Literal,
    Node,
    Opaque,
    Strided,
    UnsplittableError,
    Variables,
    expand,
    next_serial,
    pointwise,
    row_major,
)
from .graph.positions import Array
from .graph.shaping import permute, reshape, stack
from .record.op_traits import traits_of
from .record.pseudo_ops import CustomFunction, PseudoOp
from .record.record import Call, Record, SparseValue, Value, View, leaves
from .record.torch_internals import Op
from .rules import rule_for
from .rules.choices import read_by_index
from .rules.complex import Complex, complex_rule
from .rules.elementwise import truncate
from .rules.registry import (
    Rule,
    SparseConstant,
    Watcher,
    collecting_watchers,
    current_dtype,
    derived,
)
from .rules.surrogates import PSEUDO_RULES

_log = logging.getLogger("torch_psqn")


class Graph:
    """The nodes of a record. `results[i]` holds the outputs of its call i.

    The node of a complex tensor has one more axis, for the two parts of each entry.
    """

    def __init__(self, record: Record) -> None:
        self.record = record
        self._complex = {at for at, kept in enumerate(record.storages) if kept.dtype.is_complex}
        parameters = [self._as_real(view) for view in record.parameters]
        self.variables = Variables(sum(math.prod(view.shape) for view in parameters))
        self.results: list[list[Node | None]] = []
        self.first_operands: dict[int, Node] = {}
        self.constants: dict[int, Constant] = {}
        self._memory: dict[int, _Contents] = {}
        # Storages written just once. Most never need their layout worked out.
        self._fresh: dict[int, tuple[View, Node]] = {}
        self._first_serials: list[int] = []
        self._watchers: list[Watcher] = []
        start = 0
        for view in parameters:
            node = Strided(self.variables, view.shape, row_major(view.shape), start)
            self._contents(view.storage).write(view, node)
            start += node.size
        with collecting_watchers(self._watchers):
            for call in record.calls:
                check_deadline()
                self._lower(call)
        self.roots = [self._operand(view, {}) for view in record.roots]
        self._fresh.clear()
        self._memory.clear()

    def call_of(self, node: Node) -> int:
        """The recorded call whose rule made `node`."""
        return bisect.bisect_right(self._first_serials, node.serial) - 1

    def reload(self, record: Record) -> bool:
        """Take the constants of a like record. False if one that shaped the graph has changed."""
        self.record = record
        for place, constant in self.constants.items():
            constant.load(compact(record.values[place]))
        return all(holds() for holds in self._watchers)

    def _lower(self, call: Call) -> None:
        self._first_serials.append(next_serial())
        try:
            produced = self._apply_rule(call)
        except UnsplittableError as error:
            produced = [None] * len(call.outputs)
            reason = str(error)
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            # Ops have many overloads and gain more. Autograd can still run this one.
            _log.debug("the rule for %s failed", call.op, exc_info=True)
            produced, reason = [], "has no rule for these arguments"
        else:
            reason = "has an output without a rule"
        results: list[Node | None] = []
        for position, view in enumerate(call.outputs):
            node = produced[position] if position < len(produced) else None
            if view is not None:
                dtype = self.record.storages[view.storage].dtype
                if isinstance(node, Complex):
                    parts = [_fit(part, view.shape) for part in (node.real, node.imag)]
                    node = stack(parts, -1) if dtype.is_complex else parts[0]
                view = self._as_real(view)
                node = Opaque(view.shape, reason) if node is None else _fit(node, view.shape)
                if not (dtype.is_floating_point or dtype.is_complex):
                    node = _as_discrete(node, dtype, traits_of(call.op).name)
                if node.degree == Degree.CONSTANT:  # Else a chain of these has any depth.
                    node = derived(node)
                if call.in_place or view.storage in self._memory or view.storage in self._fresh:
                    self._contents(view.storage).write(view, node)
                else:
                    self._fresh[view.storage] = view, node
                results.append(node)
            else:
                results.append(None)
        self.results.append(results)

    def _apply_rule(self, call: Call) -> Sequence[Node | Complex | None]:
        views = [view for view in call.outputs if view]
        if isinstance(call.op, CustomFunction):
            raise UnsplittableError("is a custom autograd function")
        dtype = self.record.storages[views[0].storage].dtype
        if 0 in views[0].shape and all(0 in view.shape for view in views):
            return [view and expand(Literal(0), self._as_real(view).shape) for view in call.outputs]
        rule: Callable[..., Any]
        if self._complex and self._has_complex(call):
            rule = complex_rule(traits_of(call.op).name, partial(_rule_of, call.op, call.args))
        else:
            rule = _rule_of(call.op, call.args)
        current_dtype.set(dtype)
        reads: dict[View, Any] = {}
        kwargs = call.kwargs and {k: self._operand(v, reads) for k, v in call.kwargs.items()}
        operands = [self._operand(argument, reads) for argument in call.args]
        if operands and isinstance(operands[0], Node):
            self.first_operands[len(self.results)] = operands[0]
        produced = rule(*operands, **kwargs)
        return [produced] if isinstance(produced, Node | Complex) else produced

    def _has_complex(self, call: Call) -> bool:
        used = leaves([call.args, call.outputs])
        return any(isinstance(leaf, View) and leaf.storage in self._complex for leaf in used)

    def _as_real(self, view: View) -> View:
        if view.storage not in self._complex:
            return view
        stride = tuple(2 * step for step in view.stride)
        return View(view.storage, (*view.shape, 2), (*stride, 1), 2 * view.offset)

    def _operand(self, argument: Any, reads: dict[View, Any]) -> Any:
        if isinstance(argument, View) and argument.storage in self._complex:
            if argument not in reads:
                pairs = self._contents(argument.storage).read(self._as_real(argument))
                reads[argument] = Complex.unpacked(pairs)
            return reads[argument]
        if isinstance(argument, View):
            written = self._fresh.get(argument.storage)
            if written is not None and written[0] == argument:
                return written[1]
            if argument not in reads:  # One node for both factors lets r * r be seen as a square.
                reads[argument] = self._contents(argument.storage).read(argument)
            return reads[argument]
        if isinstance(argument, SparseValue):
            indices, values = (self._operand(part, reads) for part in argument[:2])
            return SparseConstant(indices.numpy(), values, argument.shape)
        if isinstance(argument, Value):
            value = self.record.values[argument.place]
            if _is_complex(value):
                return Complex.unpacked(self._constant(argument))
            if not isinstance(value, Tensor) or value.is_floating_point():
                return self._constant(argument)
            return value.cpu()
        if isinstance(argument, list):
            return [self._operand(item, reads) for item in argument]
        return argument

    def _constant(self, reference: Value) -> Node:
        value = self.record.values[reference.place]
        node = self.constants[reference.place] = Constant(compact(value))
        if not isinstance(value, Tensor):
            return node
        return expand(node, (*value.shape, 2) if value.is_complex() else value.shape)

    def _contents(self, number: int) -> "_Contents":
        if number not in self._memory:
            size, dtype, initial = self.record.storages[number]
            before = self._constant(initial) if initial else _UNWRITTEN
            self._memory[number] = _Contents(2 * size if dtype.is_complex else size, before)
            if number in self._fresh:
                self._memory[number].write(*self._fresh.pop(number))
        return self._memory[number]


_UNWRITTEN = Literal(0)


def _rule_of(op: Op | PseudoOp, args: Sequence[Any]) -> Rule:
    if isinstance(op, PseudoOp):
        return PSEUDO_RULES[op.name]
    traits = traits_of(op)
    indices = [] if traits.index_at is None else leaves([args[traits.index_at]])
    if any(isinstance(index, View) for index in indices):
        return partial(read_by_index, traits.name)
    return rule_for(traits.name, op)


def _as_discrete(node: Node, dtype: torch.dtype, name: str) -> Node:
    """Rules compute in real numbers, which these ops round on their way into a mask or an index."""
    if dtype == torch.bool and name in ("add", "copy", "fill", "index_put", "index_add", "sum"):
        return 1 - pointwise("eq", node, 0)
    return truncate(node) if name in ("_to_copy", "copy", "fill") else node


def _is_complex(value: Tensor | complex) -> bool:
    return value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex)


def compact(value: Tensor | complex) -> Tensor | Array | float:
    """In real numbers, with each broadcast axis once."""
    if not isinstance(value, Tensor):
        return np.array([value.real, value.imag]) if isinstance(value, complex) else value
    if 0 in value.stride():
        value = value[tuple(slice(None if step else 1) for step in value.stride())]
    return torch.view_as_real(value) if value.is_complex() else value


def _fit(node: Node, shape: tuple[int, ...]) -> Node:
    """Rules need not keep dimensions of size 1, nor broadcast to the target of a write."""
    if node.shape == shape:
        return node
    return reshape(node, shape) if node.size == math.prod(shape) else expand(node, shape)


class _Contents:
    """What a storage holds now: one node, or a patchwork after partial writes."""

    def __init__(self, size: int, before: Node) -> None:
        self._size = size
        self._sources, self._starts = [before], [0]
        self._table: Array | None = None
        self._last_write: tuple[View, Node] | None = None

    def write(self, view: View, node: Node) -> None:
        self._last_write = view, node
        if node.size == self._size:
            if len(view.shape) > 1:
                node = permute(node, sorted(range(node.ndim), key=lambda axis: -view.stride[axis]))
            self._sources, self._starts, self._table = [node], [0], None
        elif node.size:
            if self._table is None:
                self._table = np.arange(self._size) % self._sources[0].size
            start = self._starts[-1] + self._sources[-1].size
            self._window(view)[...] = np.arange(start, start + node.size).reshape(view.shape)
            self._sources.append(node)
            self._starts.append(start)

    def read(self, view: View) -> Node:
        if self._last_write is not None and self._last_write[0] == view:
            return self._last_write[1]
        if 0 in view.shape:
            return expand(_UNWRITTEN, view.shape)
        if self._table is None:
            return Strided(self._sources[0], view.shape, view.stride, view.offset)
        table = np.array(self._window(view))
        first, last = (
            bisect.bisect_right(self._starts, at) - 1 for at in (table.min(), table.max())
        )
        return Gathered(self._sources[first : last + 1], self._starts[first : last + 1], table)

    def _window(self, view: View) -> Array:
        assert self._table is not None
        strides = [step * self._table.itemsize for step in view.stride]
        return np.lib.stride_tricks.as_strided(self._table[view.offset :], view.shape, strides)
