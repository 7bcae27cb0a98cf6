"""A group: all the elements that share one subgraph."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property, partial, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, fx

from ..graph.constants import values_at
from ..graph.nodes import Node
from ..graph.positions import Array, Positions, Run
from ..graph.program import TORCH_OPS, Formula, Program
from ..graph.tables import Table
from .decompositions import Pinned, can_write_out, pinned_columns, reads_vectors, with_literals
from .expansion import DataSource
from .least_squares import find_products

# From here on, memory matters more than the time of one more copy.
_MANY_ELEMENTS = 500_000


class Batch(NamedTuple):
    """Elements found together, with a request for each slot and each data column."""

    length: int
    slots: Sequence[Positions]
    data: Sequence[DataSource]
    # Where the formula was cut from: the program, the outputs, and the nodes behind its rows.
    origin: tuple[Program, Sequence[int], Mapping[int, Node]] | None = None


class Group:
    """Element e computes the sum of the formula's outputs from z[index[:, e]] and data[:, e].

    z is the extended vector of `size` variables, followed by a zero at which unused slots point.
    """

    def __init__(self, formula: Formula, batches: Sequence[Batch], size: int) -> None:
        self.formula = formula
        self.size = size
        self.n_elements = sum(batch.length for batch in batches)
        self._sources = [(batch.length, batch.data) for batch in batches]
        if self.n_elements > _MANY_ELEMENTS:
            self._sources = [(length, _narrowed(data)) for length, data in self._sources]
        self._origins = [batch.origin for batch in batches]
        self.index = np.empty((len(batches[0].slots), self.n_elements), np.int32)
        start = 0
        for length, slots, _, _ in batches:
            for slot, at in enumerate(slots):
                self.index[slot, start : start + length] = at.start if isinstance(at, Run) else at
            start += length
        self.index[self.index < 0] = size
        self._chosen: Array | None = None

    def subset(self, numbers: Array) -> "Group":
        part = copy(self)
        part.n_elements, part.index = len(numbers), self.index.take(numbers, 1)
        part._chosen = numbers if self._chosen is None else self._chosen[numbers]
        return part

    def origin_of(self, element: int, row: int) -> Node | None:
        ends = np.cumsum([length for length, _ in self._sources])
        origin = self._origins[np.searchsorted(ends, element, "right")]
        return origin and origin[2].get(origin[0].reachable(origin[1])[row])

    @cached_property
    def is_symbolic(self) -> bool:
        return not self.has_calls or can_write_out(with_literals(self.formula, self.pinned))

    @cached_property
    def has_calls(self) -> bool:
        return any(row.op == "call" for row in self.formula.rows)

    @cached_property
    def reads_vectors(self) -> bool:
        return self.has_calls and reads_vectors(self.formula)

    @cached_property
    def pinned(self) -> Pinned:
        """The constants on which the symbolic form of a decomposition's vectors rests."""
        return pinned_columns(self.formula, self.data()) if self.reads_vectors else frozenset()

    @property
    def n_slots(self) -> int:
        return len(self.index)

    @cached_property
    def program(self) -> Program:
        return self.formula.program()

    @cached_property
    def tables(self) -> list[Table]:
        return self.formula.tables()

    @cached_property
    def module(self) -> fx.GraphModule:
        """The element function: (variables [k, ...], data [c, ...]) -> value [...]."""
        return module_of(self.formula, self.formula.outputs, summed=True)

    @cached_property
    def products(self) -> list[int] | None:
        """The rows that square residuals, if the group is a least-squares one."""
        return find_products(self.program, self.formula.outputs)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The slots a <= b in which a second derivative may be nonzero."""
        uses: list[int] = []  # For each row, a bit for each slot that it depends on.
        blocks: set[tuple[int, int]] = set()
        for number, (op, args, detail) in enumerate(self.formula.rows):
            parts = [] if op == "frozen" else [uses[arg] for arg in args]
            uses.append(1 << detail if op == "variable" else reduce(or_, parts, 0))
            if op == "mul":
                blocks.update([(parts[0], parts[1]), (parts[1], parts[0])])
            elif op != "variable" and not self.program.is_linear(number):
                blocks.add((uses[-1], uses[-1]))
        slots = range(self.n_slots)
        coupled = [
            reduce(or_, (right for left, right in blocks if left >> a & 1), 0) for a in slots
        ]
        return [(a, b) for a in slots for b in slots[a:] if coupled[a] >> b & 1]

    def data(self) -> list[Array]:
        """The columns of per-element constants, as the graph holds them now."""
        columns = []
        for column in range(len(self._sources[0][1])):
            parts = [_evaluate(sources[column]) for _, sources in self._sources]
            columns.append(parts[0] if len(parts) == 1 else np.concatenate(parts))
        return columns if self._chosen is None else [column[self._chosen] for column in columns]


def _narrowed(data: Sequence[DataSource]) -> list[DataSource]:
    """With positions in int32: they are half of what a large mesh's partition holds."""
    narrow: dict[int, Array] = {}

    def request(node: Node, at: Positions) -> tuple[Node, Positions]:
        if isinstance(at, Run) or node.size >= 2**31:
            return node, at
        if id(at) not in narrow:
            narrow[id(at)] = at.astype(np.int32)
        return node, narrow[id(at)]

    return [tuple(request(*part) for part in source) for source in data]


def _evaluate(source: DataSource) -> Array:
    first, *others = (values_at(*request) for request in source)
    return sum(others, first)


def module_of(
    formula: Formula, outputs: Sequence[int], *, summed: bool, nudged: Sequence[int] = ()
) -> fx.GraphModule:
    """Some rows of a formula as an fx graph, which returns their sum or their list.

    With `nudged`, a third input is added to those rows, so that autograd gives their adjoints,
    without what passes through another of them.
    """
    graph = fx.Graph()
    variables, data = graph.placeholder("variables"), graph.placeholder("data")
    nudges = graph.placeholder("nudges") if nudged else None
    root = torch.nn.Module()
    nodes: list[fx.Node] = []
    slots = graph.call_function(torch.unbind, (variables,))
    for number, (op, args, detail) in enumerate(formula.rows):
        inputs = tuple(nodes[arg] for arg in args)
        if op in ("variable", "data"):
            node = graph.call_method("__getitem__", (slots if op == "variable" else data, detail))
        elif op == "literal":
            node = graph.call_method("new_full", (data, (), detail))
        elif op in ("call", "lookup"):
            root.add_module(f"call_{number}", _Call(op, detail))
            node = graph.call_module(f"call_{number}", inputs)
        else:
            node = graph.call_function(
                TORCH_OPS[op], inputs if detail is None else (detail, *inputs)
            )
        if number in nudged:
            nudge = graph.call_method("__getitem__", (nudges, nudged.index(number)))
            node = graph.call_function(torch.add, (graph.call_method("detach", (node,)), nudge))
        nodes.append(node)
    results = [nodes[output] for output in outputs]
    while summed and len(results) > 1:
        results.append(graph.call_function(torch.add, (results.pop(), results.pop())))
    graph.output(results[0] if summed else results)
    return fx.GraphModule(root, graph, "Element")


class _Call(torch.nn.Module):
    """Lets fx refer to a function that is a value rather than a name."""

    def __init__(self, op: str, function: object) -> None:
        super().__init__()
        self._function = partial(TORCH_OPS[op], function)

    def forward(self, *entries: Tensor) -> Tensor:
        return self._function(*entries)
