"""Recognise the nodes that have a kink, and are convex or concave in their arguments."""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ...structure.graph.constants import all_values
from ...structure.graph.nodes import Degree, Gathered, Node, Opaque, Pointwise, Strided, Summed
from ...structure.graph.positions import Array, Positions, Run, count
from ...structure.graph.pullback import Share, pull_back
from ...structure.graph.shaping import axes_last
from ...structure.lowering import Graph
from ...structure.record.op_traits import traits_of
from ...structure.record.record import Value, View
from ...structure.split.splitting import EXTREMA, Structure

# Other ops use abs or max to compute a smooth function stably, as log_sigmoid does.
_KINKED_OPS = frozenset(
    [
        "abs",
        "relu",
        "leaky_relu",
        "_prelu_kernel",
        "threshold",
        "hardtanh",
        "clamp",
        "clamp_min",
        "clamp_max",
        "where",
        "maximum",
        "minimum",
        "max",
        "min",
        "amax",
        "amin",
        "smooth_l1_loss",
        "multi_margin_loss",
        "linalg_vector_norm",
        "norm",
        "dist",
        "hypot",
        "sqrt",
        "pow",
        "_cdist_forward",
        "_pdist_forward",
    ]
)


class Kink(NamedTuple):
    """The node is |a|, or √a for a sum of squares, or sign · max(sign · a, sign · b).

    With "largest", the maximum is over the last axis of a; with "largest abs", of |a|.
    """

    kind: Literal["abs", "norm", "max", "largest", "largest abs"]
    sign: int
    pieces: tuple[Node, ...]


class Component(NamedTuple):
    """Entries of a node, times `share.weights`, in the vectors that `share.rows` numbers."""

    node: Node
    share: Share


class Origins:
    """The graph and the recorded call that made a node."""

    def __init__(self, graphs: Iterable[Graph]) -> None:
        self._graphs = sorted(graphs, key=lambda graph: graph.variables.serial)
        self._starts = [graph.variables.serial for graph in self._graphs]

    def graph_of(self, node: Node) -> Graph:
        return self._graphs[bisect.bisect_right(self._starts, node.serial) - 1]

    def op_of(self, node: Node) -> str:
        graph = self.graph_of(node)
        return traits_of(graph.record.calls[graph.call_of(node)].op).name


def kink_of(node: Node, origins: Origins) -> Kink | None:
    if (found := _reduction(node, origins)) is not None or not isinstance(node, Pointwise):
        return found
    if node.op == "abs":
        found = Kink("abs", 1, tuple(node.inputs))
    elif node.op in ("max", "min"):
        found = Kink("max", 1 if node.op == "max" else -1, tuple(node.inputs))
    elif node.op == "select":
        found = _selected(*node.inputs)
    elif node.op in ("root", "sqrt") or (node.op == "power" and node.detail == 0.5):
        found = Kink("norm", 1, tuple(node.inputs))
    return found if found and origins.op_of(node) in _KINKED_OPS else None


def components_of(radicand: Node, positions: Positions) -> list[Component] | None:
    """The vectors whose squared lengths these entries are, if they are that and can vanish."""
    length = count(positions)
    found = pull_back([(radicand, Share(positions, 1.0, np.arange(length)))], length)
    if found.linear or found.offset.any():
        return None
    components = []
    for node, (at, weights, rows) in found.terms:
        if not (isinstance(node, Pointwise) and node.op == "square" and np.min(weights) >= 0):
            return None
        components.append(Component(node.inputs[0], Share(at, np.sqrt(weights), rows)))
    return components


def has_bare_kink(terms: Sequence[Node], origins: Origins) -> bool:
    """Whether these terms have a kink inside, which may be there to cancel another one."""
    pending, seen = list(terms), set()
    while pending:
        node = pending.pop()
        if node.degree != Degree.NONLINEAR or node.serial in seen:
            continue
        seen.add(node.serial)
        if isinstance(node, Strided | Summed):
            pending.append(node.source)
        elif isinstance(node, Gathered):
            pending += node.sources
        elif isinstance(node, Pointwise):
            kink = kink_of(node, origins)
            if kink is not None and kink.kind != "norm":
                return True
            # Cases, as in Huber's loss, are taken to meet smoothly. So does a squared hinge.
            if node.op != "select" and not _is_raised_kink(node, origins):
                pending += node.inputs
    return False


def _is_raised_kink(node: Pointwise, origins: Origins) -> bool:
    is_power = node.op == "square" or (node.op == "power" and float(str(node.detail)) > 1)
    kink = kink_of(node.inputs[0], origins) if is_power else None
    if kink is None or kink.kind != "max":
        return kink is not None
    return any(_is_zero(piece) for piece in kink.pieces)


def _reduction(node: Node, origins: Origins) -> Kink | None:
    """The rules write a maximum over many entries in ways that only its call can explain."""
    if not isinstance(node, Pointwise | Opaque) or (op := origins.op_of(node)) not in EXTREMA:
        return None
    graph = origins.graph_of(node)
    number = graph.call_of(node)
    call, result = graph.record.calls[number], graph.results[number][0]
    while isinstance(result, Strided) and result.size == result.source.size:
        result = result.source
    others = [graph.record.values[a.place] if isinstance(a, Value) else a for a in call.args[1:]]
    kind: Literal["largest", "largest abs"] = "largest"
    if op.endswith("norm"):
        if others[:1] != [math.inf]:
            return None
        kind, others = "largest abs", others[1:]
    axes: Any = others[0] if others else None
    if result is not node or number not in graph.first_operands or isinstance(axes, View):
        return None
    source = axes_last(graph.first_operands[number], axes)
    return Kink(kind, -1 if "min" in op else 1, (source,)) if source.shape[-1] > 2 else None


def is_liftable(structure: Structure) -> bool:
    """Whether what did not split, if any, is maxima over very many entries that raise the loss."""
    if structure.remainder is None or not structure.leaves_only_extrema:
        return structure.remainder is None
    origins, stops = Origins([structure.graph]), structure.stops
    for node, share in pull_back(loss_seeds(structure.graph), stops=stops).terms:
        kink = _reduction(node, origins) if node.serial in stops else None
        if node.serial in stops and not (kink and (kink.sign * share.weight_array() > 0).all()):
            return False
    return True


def _selected(condition: Node, chosen: Node, otherwise: Node) -> Kink | None:
    """where(a < b, b, a) and its like, and where(a < 0, p·a, q·a)."""
    if not (isinstance(condition, Pointwise) and condition.op in ("lt", "le")):
        return None
    small, large = condition.inputs
    for sign, (first, second) in ((1, (large, small)), (-1, (small, large))):
        if _is_same(chosen, first) and _is_same(otherwise, second):
            return Kink("max", sign, (chosen, otherwise))
    for side, argument, threshold in ((1, large, small), (-1, small, large)):
        slopes = [_slope(branch, argument) for branch in (chosen, otherwise)]
        if _is_zero(threshold) and slopes[0] is not None and slopes[1] is not None:
            for sign in (1, -1):
                if (sign * side * (slopes[0] - slopes[1]) >= 0).all():
                    return Kink("max", sign, (chosen, otherwise))
    return None


def _slope(node: Node, argument: Node) -> Array | None:
    """p, if the node is p times the argument."""
    if node is argument or _is_zero(node):
        return np.array(float(node is argument))
    if not (isinstance(node, Pointwise) and node.op in ("neg", "mul") and node.is_linear):
        return None
    *factors, varying = sorted(node.inputs, key=lambda source: source.degree)
    inner = _slope(varying, argument)
    if inner is None:
        return None
    return inner * (all_values(factors[0]).reshape(-1) if factors else -1)


def _is_zero(node: Node) -> bool:
    return node.degree == Degree.CONSTANT and not all_values(node).any()


def _is_same(a: Node, b: Node) -> bool:
    if a is b:
        return True
    if a.degree == b.degree == Degree.CONSTANT:
        return bool((all_values(a).reshape(-1) == all_values(b).reshape(-1)).all())
    if isinstance(a, Strided) and isinstance(b, Strided):
        return a.source is b.source and (a.axes, a.offset) == (b.axes, b.offset)
    return False


def loss_seeds(graph: Graph) -> list[tuple[Node, Share]]:
    return [(root, Share(Run(0, 0, 1), 1.0)) for root in graph.roots]
