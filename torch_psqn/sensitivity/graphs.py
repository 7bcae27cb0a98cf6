"""The part of autograd's graph that one run of a function made."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge, Node, get_gradient_edge

from ..structure.record import torch_internals as internals

Scalar = Callable[[Tensor], Tensor]
Edge = tuple[Node, int]


class Call(NamedTuple):
    """`value` as a function of the leaf `point`, and the nodes between them, oldest first."""

    point: Tensor
    value: Tensor
    nodes: list[Node]

    def exits(self) -> Iterator[tuple[Node, int, Edge]]:
        """Each input of a node that leads to a captured tensor."""
        own = {*self.nodes, edge_of(self.point)[0]}
        for node in self.nodes:
            for slot, (following, number) in enumerate(node.next_functions):
                if following is not None and following not in own:
                    yield node, slot, (following, number)

    def slopes(self) -> dict[Edge, Tensor]:
        """Partial derivatives, taken at the exits, as one captured tensor may stem from another."""
        totals: dict[Edge, Tensor] = {}

        def divert(slot: int, edge: Edge, outgoing: tuple[Any, ...], _: Any) -> tuple[Any, ...]:
            if outgoing[slot] is not None:
                totals[edge] = totals.get(edge, 0) + outgoing[slot]
            return *outgoing[:slot], None, *outgoing[slot + 1 :]

        edges = []
        for node, slot, edge in self.exits():
            node.register_hook(partial(divert, slot, edge))
            edges.append(GradientEdge(*edge))
        if edges:
            torch.autograd.grad(self.value, edges, retain_graph=True, allow_unused=True)
        return totals

    def varying(self) -> set[Node]:
        """The nodes that depend on the point."""
        found = {edge_of(self.point)[0]}
        for node in self.nodes:
            if any(following in found for following, _ in node.next_functions):
                found.add(node)
        return found

    def has_custom_backward(self) -> bool:
        """Such a backward may be hidden from autograd, which then drops curvature in silence."""
        return any(isinstance(node, BackwardCFunction) for node in self.varying())


def called(function: Scalar, point: Tensor) -> Call:
    first_node, leaf = internals.next_autograd_node(), point.detach().requires_grad_()
    value = function(leaf).reshape(())
    return Call(leaf, value, nodes_since(first_node, value))


def nodes_since(first_node: int, tensor: Tensor) -> list[Node]:
    numbers = range(first_node, internals.next_autograd_node())
    found: set[Node] = set()
    pending: list[Node | None] = [tensor.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in found and internals.number_of(node) in numbers:
            found.add(node)
            pending += [following for following, _ in node.next_functions]
    return sorted(found, key=internals.number_of)


def edge_of(tensor: Tensor) -> Edge:
    edge = get_gradient_edge(tensor)
    return edge.node, edge.output_nr
