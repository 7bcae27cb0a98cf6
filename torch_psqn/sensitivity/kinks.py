"""A function in torch, with each kink on which the solution lies replaced by an equation.

Autograd would take one side of such a kink, so the function is run from its graph instead.
"""

from collections.abc import Callable, Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..closure.calling import eagerly
from ..closure.variables import Variables
from ..constrained.program.kinks import Kink, components_of
from ..constrained.program.lifting import Lifted, Seed
from ..devices import widened
from ..structure.graph import nodes
from ..structure.graph.constants import entries_of
from ..structure.graph.nodes import Degree, Node
from ..structure.graph.positions import Array, Positions, Run, as_array
from ..structure.graph.program import TORCH_OPS
from ..structure.graph.pullback import Share
from ..structure.lowering import Graph, compact
from ..structure.record.recorder import record_closure
from ..structure.record.storages import noting_originals

REFUSAL = (
    "the solution lies on a kink, and differentiable=True cannot follow every tensor that requires "
    "grad into a function that has one. Keep such tensors out of ops that do not split, of sparse "
    "matrices and of buffers that the variables are written into, or smooth the kink."
)


class ActiveKink(NamedTuple):
    """These entries of `node` equal the `branch`, or 0.

    `equations` are the terms of the program's rows that say so.
    """

    node: Node
    kink: Kink
    positions: Array
    branch: Seed | None
    equations: list[Seed]


def active_part(lifted: Lifted, is_held: Array, is_tight: Array) -> ActiveKink | None:
    """The masks are over the program's variables and its rows."""
    node, kink, arguments = lifted.node, lifted.kink, lifted.arguments
    if kink.kind.startswith("largest"):
        return _active_largest(lifted, is_tight)
    is_active = np.logical_and.reduce([is_held[part] for part in lifted.variables])
    if kink.kind == "max":
        is_active |= all(piece.degree != Degree.CONSTANT for piece in kink.pieces)
        is_active &= np.logical_and.reduce([is_tight[share.rows] for _, share in arguments])
    if not is_active.any():
        return None
    masks = [is_active] * len(arguments)
    if kink.kind == "norm":
        components = components_of(kink.pieces[0], lifted.share.positions) or []
        masks = [is_active[component.share.rows] for component in components]
    positions, branch = as_array(lifted.share.positions)[is_active], None
    equations = [
        (argument, share.subset(np.flatnonzero(mask), as_array(share.positions)[mask]))
        for (argument, share), mask in zip(arguments, masks, strict=True)
    ]
    if kink.kind == "max":
        piece = min(kink.pieces, key=lambda piece: piece.degree != Degree.CONSTANT)
        branch = piece, Share(positions * (piece.size == node.size), 1.0)
        equations += [(node, Share(positions, -kink.sign, s.rows)) for _, s in equations]
    return ActiveKink(node, kink, positions, branch, equations)


def _active_largest(lifted: Lifted, is_tight: Array) -> ActiveKink:
    """Each maximum follows the first of the entries that attain it."""
    node, kink, positions = lifted.node, lifted.kink, as_array(lifted.share.positions)
    source, shares = kink.pieces[0], [share for _, share in lifted.arguments]
    width = source.shape[-1]
    first = np.hstack([is_tight[share.rows].reshape(-1, width) for share in shares]).argmax(1)
    signs = np.where(first < width, 1.0, -1.0)
    tops = [(node, Share(positions.repeat(width), -kink.sign, share.rows)) for share in shares]
    branch = source, Share(positions * width + first % width, signs)
    return ActiveKink(node, kink, positions, branch, [*lifted.arguments, *tops])


class Unkinked:
    """`closure` reads `variables`, and `graph` is that of its record."""

    def __init__(
        self,
        closure: Callable[[], Tensor],
        variables: Variables,
        graph: Graph,
        kinks: Sequence[ActiveKink],
    ) -> None:
        self._closure, self._variables, self._graph, self._kinks = closure, variables, graph, kinks
        # The graph may lack the inside of a maximum over many entries.
        self._maxima = {k.node: k.kink for k in kinks if k.kink.kind.startswith("largest")}
        pieces = [node for kink in kinks for node, _ in kink.equations]
        self._order = _in_order([*graph.roots, *pieces], self._maxima)

    def __call__(self, x: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """The function's entries, and the sum of the equations times their multipliers."""
        known = self._values(x, self._kinks)
        total = multipliers.new_zeros(())
        for node, share in (equation for kink in self._kinks for equation in kink.equations):
            assert share.rows is not None
            weights = torch.tensor(share.weight_array(), dtype=total.dtype, device=x.device)
            entries = known[node][_index(share.positions, x)].to(total.dtype)
            total = total + (weights * entries) @ multipliers[_index(share.rows, x)]
        return known[self._graph.roots[0]].to(x.dtype), total

    def plain(self, x: Tensor) -> Tensor:
        """The function's entries with its kinks, to be held against the user's own."""
        return self._values(x, [])[self._graph.roots[0]].to(x)

    def _values(self, x: Tensor, kinks: Sequence[ActiveKink]) -> dict[Node, Tensor]:
        known = {self._graph.variables: widened(x), **self._originals(x)}
        for node in self._order:
            if node in known:
                continue
            own = [kink for kink in kinks if kink.node is node]
            inputs = [known[source] for source in _inputs(node, self._maxima)]
            if node in self._maxima:
                value = _largest(self._maxima[node], inputs[0])
            else:
                for kink in own:  # No slope is taken at the kink, where a root's is infinite.
                    at = _index(kink.positions, x)
                    inputs = [part.expand(node.size).index_fill(0, at, 1) for part in inputs]
                value = _value(node, inputs, known[self._graph.variables])
            for kink in own:
                value = _on_branch(value, kink, known)
            known[node] = value
        return known

    def _originals(self, x: Tensor) -> dict[Node, Tensor]:
        """The graph's constants that require grad, from a new run of the function."""
        self._variables.write(x.detach())
        with noting_originals() as originals, eagerly():
            record = record_closure(lambda: self._closure().sum(), self._variables.tensors)[1]
        found: dict[Node, Tensor] = {}
        for place, constant in self._graph.constants.items():
            if (noted := originals.get(id(record.values.get(place)))) is not None:
                original = torch.as_tensor(compact(noted[1]), device=x.device)
                if original.numel() == constant.size:
                    found[constant] = widened(original).reshape(-1)
        return found


def _inputs(node: Node, maxima: dict[Node, Kink]) -> Sequence[Node]:
    if node in maxima:
        return maxima[node].pieces
    if isinstance(node, nodes.Strided | nodes.Summed | nodes.Largest):
        return [node.source]
    if isinstance(node, nodes.Gathered):
        return node.sources
    return node.inputs if isinstance(node, nodes.Pointwise) else []


def _in_order(outputs: list[Node], maxima: dict[Node, Kink]) -> list[Node]:
    inputs: dict[Node, Sequence[Node]] = {}
    pending = list(outputs)
    while pending:
        if (node := pending.pop()) not in inputs:
            inputs[node] = _inputs(node, maxima)
            pending += inputs[node]
    return list(TopologicalSorter(inputs).static_order())


def _index(positions: Positions, like: Tensor) -> Tensor:
    return torch.tensor(as_array(positions), dtype=torch.int64, device=like.device)


def _value(node: Node, inputs: list[Tensor], x: Tensor) -> Tensor:
    """Flat, and like `x`."""
    every = Run(0, 1, node.size)
    if not node.size:
        return x.new_zeros(0)
    if isinstance(node, nodes.Constant):
        return x.new_tensor(node.flat)
    if isinstance(node, nodes.Strided):
        return inputs[0][_index(node.locate(every), x)]
    if isinstance(node, nodes.Gathered):
        which = np.searchsorted(node.starts, node.table, "right") - 1
        firsts = np.cumsum([0, *map(len, inputs)])
        return torch.cat(inputs)[_index(node.table - node.starts[which] + firsts[which], x)]
    if isinstance(node, nodes.Summed):
        entries, lengths = entries_of(node, every)
        owners = _index(np.arange(node.size).repeat(lengths), x)
        return inputs[0].new_zeros(node.size).index_add(0, owners, inputs[0][_index(entries, x)])
    if isinstance(node, nodes.Largest):
        return inputs[0].detach().view(-1, node.width).amax(1)
    if not isinstance(node, nodes.Pointwise):
        raise NotImplementedError(REFUSAL)
    return TORCH_OPS[node.op](*([] if node.detail is None else [node.detail]), *inputs)


def _largest(kink: Kink, source: Tensor) -> Tensor:
    rows = source.view(-1, kink.pieces[0].shape[-1])
    return kink.sign * (rows.abs() if kink.kind == "largest abs" else kink.sign * rows).amax(1)


def _on_branch(value: Tensor, kink: ActiveKink, known: dict[Node, Tensor]) -> Tensor:
    positions, first = np.unique(kink.positions, return_index=True)
    if kink.branch is None:
        return value.index_fill(0, _index(positions, value), 0)
    source, share = kink.branch
    entries = known[source][_index(as_array(share.positions)[first], value)]
    signs = value.new_tensor(share.weight_array()[first])
    return value.index_copy(0, _index(positions, value), signs * entries)
