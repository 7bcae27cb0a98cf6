"""The whole pass: from a record to groups of elements, a linear part and a remainder."""

import sys
from collections.abc import Container
from typing import Any

import numpy as np
import torch

from ..graph.budget import within_budget
from ..graph.nodes import Constant, Degree, Node, UnsplittableError
from ..graph.positions import Run, as_array
from ..graph.program import Formula, cut_out
from ..graph.pullback import Pullback, Share, pull_back
from ..lowering import Graph
from ..record.collector import collector_paused
from ..record.op_traits import traits_of
from ..record.record import Obstacle, Record
from .expansion import Expander
from .families import Family, FamilyFinder
from .group import Batch, Group
from .internal_variables import InternalVariables
from .long_sums import MOST_LONG_SUMS, LongSum
from .merging import merge
from .remainder import Remainder

EXTREMA = frozenset(("max", "min", "amax", "amin", "linalg_vector_norm", "norm"))
_REMEDY = (
    "That term stays whole, as one large element. To split it, write it as a sum of terms that "
    "each use a few variables."
)


class Structure:
    """loss(x) = offset + linear · x + the groups at [x, A x + b, 0] + remainder(x).

    With `sums`, their groups are among `groups`, but add to entries of the extended vector.
    """

    @collector_paused()
    def __init__(self, record: Record, device: torch.device) -> None:
        self._graph = Graph(record)
        self._device = device
        self.n_variables = self._graph.variables.size
        self.obstacles: list[Obstacle] = []
        # The recorded outputs at which splitting gave up: serial -> (call, output).
        self._stops: dict[int, tuple[int, int]] = {}
        while (found := self._try_to_split()) is None:
            pass
        self.size = self.n_variables + self._internal.size
        self.groups = groups_of(self._families, self.size)
        self.sums.sort(key=lambda long_sum: long_sum.block.node.serial)  # Inner ones first.
        for long_sum in self.sums:
            long_sum.groups, long_sum.families = groups_of(long_sum.families, self.size), []
            self.groups += [] if long_sum.is_largest else long_sum.groups
        whole = [self._stops[node.serial] for node, _ in found.terms if node.serial in self._stops]
        self.remainder = Remainder(record, whole) if whole else None
        self._load(found)

    @property
    def record(self) -> Record:
        return self._graph.record

    def source_of(self, node: Node) -> tuple[Any, str]:
        """The op whose rule made a node, and the user's line."""
        call = self._graph.call_of(node)
        return self.record.calls[call].op, self.record.sites[call]

    @property
    def graph(self) -> Graph:
        return self._graph

    @property
    def stops(self) -> Container[int]:
        """The serials of the nodes that are left to the remainder."""
        return self._stops

    @property
    def leaves_only_extrema(self) -> bool:
        """Whether the remainder is of maxima over many entries, which constraints can express."""
        calls = (self.record.calls[call] for call, _ in self._stops.values())
        return all(traits_of(call.op).name in EXTREMA for call in calls)

    @within_budget(sys.maxsize)  # It needs no more than it took.
    def reload(self, record: Record) -> bool:
        """Take the constants of a record of the same structure. False if they change it."""
        if not self._graph.reload(record):
            return False
        self._internal.reload()
        for long_sum in self.sums:
            long_sum.reload()
        found = self._pull_back()
        for node, share in found.terms:
            if node.serial in self._weights:
                self._weights[node.serial].load(share.weights)
        self._load(found)
        return True

    def _pull_back(self) -> Pullback:
        seeds = [(root, Share(Run(0, 0, 1), 1.0)) for root in self._graph.roots]
        return pull_back(seeds, stops=self._stops)

    def _try_to_split(self) -> Pullback | None:
        """Expand every term. On failure, add stops around the culprits and return None."""
        self._internal = InternalVariables(self.n_variables)
        self._families: list[Family] = []
        self.sums: list[LongSum] = []
        self._n_seen_blocks = 0
        self._weights: dict[int, Constant] = {}
        try:
            found = self._pull_back()
        except UnsplittableError as error:
            assert error.node is not None
            self._give_up([(error.node, error)])
            return None
        finder = FamilyFinder(self._internal)
        failures = []
        for node, share in reversed(found.terms):
            if node.serial not in self._stops:
                weights = self._weights[node.serial] = Constant(share.weights)
                try:
                    self._families += finder.find(node, share.positions, weights)
                    self._expand_new_sums()
                except UnsplittableError as error:
                    failures.append((node, error))
                    self._n_seen_blocks = len(self._internal.blocks)
        if failures:
            self._give_up(failures)
        return None if failures else found

    def _expand_new_sums(self) -> None:
        """Only once their term has split, as this is the costly part. They may hold others."""
        while self._n_seen_blocks < len(self._internal.blocks):
            block = self._internal.blocks[self._n_seen_blocks]
            self._n_seen_blocks += 1
            if block.node.degree == Degree.AFFINE:
                self._internal.load(block, block.pull_back())
            else:
                if len(self.sums) == MOST_LONG_SUMS:
                    reason = f"is one of over {MOST_LONG_SUMS} long nonlinear sums"
                    raise UnsplittableError(reason, block.node)
                self.sums.append(LongSum(block, self._internal))

    def _give_up(self, failures: list[tuple[Node, UnsplittableError]]) -> None:
        graph, known = self._graph, len(self._stops)
        for term, error in failures:
            culprit = graph.call_of(error.node or term)
            name = traits_of(graph.record.calls[culprit].op).name
            self.obstacles.append(
                Obstacle(f"`{name}` {error}", graph.record.sites[culprit], _REMEDY)
            )
            self._stop_at(graph.call_of(term))
        if len(self._stops) == known:  # A rule reached into another call's nodes, past its output.
            for call in range(len(graph.results)):
                self._stop_at(call)

    def _stop_at(self, call: int) -> None:
        for output, node in enumerate(self._graph.results[call]):
            if node is not None:
                self._stops.setdefault(node.serial, (call, output))

    def _load(self, found: Pullback) -> None:
        self.offset = float(found.offset[0])
        self.linear = np.zeros(self.n_variables)
        for share in found.linear:
            np.add.at(self.linear, as_array(share.positions), share.weights)
        self.has_linear_part = bool(found.linear)
        self.internal_matrix, self.internal_offset = self._internal.affine_map()
        if self.remainder is not None:
            shares = [share for node, share in found.terms if node.serial in self._stops]
            self.remainder.load(self.record, shares, self._device)
        self._families = []  # Their expanders hold every request, which is a lot of memory.


def groups_of(families: list[Family], size: int) -> list[Group]:
    """Merge families into elements, and gather the elements of equal formulas."""
    rows: dict[tuple[Expander, int | None], list[int]] = {}
    for expander, row, factor in families:
        rows.setdefault((expander, factor), []).append(row)
    batches: dict[Formula, list[Batch]] = {}
    for (expander, _), outputs in rows.items():
        length = expander.n_elements
        supports = [expander.sizes.support(output) for output in outputs]
        for merged in merge(expander.program, outputs, supports, for_shared_work=length > 1):
            formula, slots, columns = cut_out(expander.program, merged)
            batch = Batch(
                length,
                [expander.slots[slot] for slot in slots],
                [expander.data[column] for column in columns],
                (expander.program, merged, expander.origins),
            )
            batches.setdefault(formula, []).append(batch)
    return [Group(formula, like, size) for formula, like in batches.items()]
