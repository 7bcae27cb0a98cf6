"""Expand the smooth terms of a program into groups of elements.

A term of the loss has a constant weight. A term of the rows is multiplied by a further variable,
which will hold its share of the multipliers: the Lagrangian is then a sum of ordinary elements.
"""

from typing import NamedTuple

import numpy as np

from ...structure.graph.nodes import (
    Constant,
    Node,
    Strided,
    Summed,
    UnsplittableError,
    Variables,
    pointwise,
    row_major,
)
from ...structure.graph.positions import Array, Positions, Run, as_array
from ...structure.graph.pullback import Share
from ...structure.split.families import Family, FamilyFinder
from ...structure.split.group import Group
from ...structure.split.internal_variables import InternalVariables
from ...structure.split.splitting import groups_of

# How many variables there are is known only at the end. Until then, these number the new ones.
_FIRST_SUM, _FIRST_WEIGHT = 2**29, 2**30
# Rows side by side in one element. Each needs slopes of its own, so they share less than terms do.
_MOST_COLUMNS = 9


class StaleExpansionError(Exception):
    """New constants have changed which terms there are."""


class Groups(NamedTuple):
    """Elements index z = [v, weights, 0]. `order` maps a term's number to its weight's place."""

    of_loss: list[Group]
    of_rows: list[Group]
    order: Array
    n_terms: int


class _Step(NamedTuple):
    node: Node
    positions: Array
    weights: Constant | int  # Of the loss; or of the rows, the number of the node's first term.
    n_sums: int  # How many sums were known after it.


class _LongSums(InternalVariables):
    def __init__(self) -> None:
        super().__init__(_FIRST_SUM)
        self.nodes: list[Node] = []

    def takes(self, node: Node) -> bool:
        return isinstance(node, Summed)

    def positions_of(self, node: Node, positions: Positions) -> Array:
        if node.serial not in self._starts:
            self._starts[node.serial] = _FIRST_SUM + self.size
            self.size += node.size
            self.nodes.append(node)
        entries = as_array(positions)
        return np.where(entries < 0, -1, entries + self._starts[node.serial])


class Expansion:
    """After `rewind`, the same terms with other constants cost no second expansion."""

    def __init__(self, n_variables: int) -> None:
        self.n_variables = n_variables
        self._sums = _LongSums()
        self._finders = FamilyFinder(self._sums), FamilyFinder(self._sums, _MOST_COLUMNS)
        self._families: tuple[list[Family], list[Family]] = [], []
        self._steps: list[_Step] = []
        self._n_weights = 0
        self._finished: tuple[Array, Groups] | None = None
        self.rewind()

    def rewind(self) -> None:
        self._taken = self._known_sums = self._reported_sums = 0

    def new_sums(self) -> list[Node]:
        """The long sums that the terms read, since the last call."""
        first, self._reported_sums = self._reported_sums, self._known_sums
        return self._sums.nodes[first : self._known_sums]

    def add_to_loss(self, node: Node, share: Share) -> None:
        if self._finished is None:
            weights = Constant(share.weights)
            self._find(0, node, node, share.positions, weights)
            self._note(node, share.positions, weights)
        known = self._take(node, share.positions)
        assert isinstance(known, Constant)
        known.load(share.weights)

    def add_to_rows(self, node: Node, positions: Positions) -> Array:
        """Return the number of each entry's term. Entries may repeat."""
        entries = as_array(positions)
        if self._finished is None:
            first = _FIRST_WEIGHT + self._n_weights
            weights = Strided(Variables(2**31), node.shape, row_major(node.shape), first)
            distinct = np.flatnonzero(np.bincount(entries))
            used = Run(0, 1, node.size) if len(distinct) == node.size > 1 else distinct
            self._find(1, node, pointwise("mul", weights, node), used, Constant(1.0))
            self._note(node, entries, self._n_weights)
            self._n_weights += node.size
        first_term = self._take(node, entries)
        assert isinstance(first_term, int)
        return first_term + entries

    def finish(self, size: int, sum_variables: list[Array]) -> Groups:
        """`sum_variables` says where in v, of length `size`, the long sums have gone."""
        places = np.concatenate([*sum_variables, [size]]).astype(int)
        if self._finished is None:
            self._finished = places, self._groups(size, places)
            del self._finders, self._families  # They hold every request.
        if self._taken != len(self._steps) or not np.array_equal(places, self._finished[0]):
            raise StaleExpansionError
        return self._finished[1]

    def _groups(self, size: int, places: Array) -> Groups:
        of_loss, of_rows = (groups_of(families, -1) for families in self._families)
        order, end = np.zeros(self._n_weights, int), size
        for group in of_rows:
            slots = np.flatnonzero(group.index[:, 0] >= _FIRST_WEIGHT)
            numbers = end + np.arange(len(slots) * group.n_elements).reshape(-1, len(slots)).T
            order[group.index[slots] - _FIRST_WEIGHT] = numbers - size
            group.index[slots], end = numbers, end + numbers.size
            group.pairs = [pair for pair in group.pairs if set(pair).isdisjoint(slots)]
        for group in (*of_loss, *of_rows):
            is_sum = group.index >= _FIRST_SUM
            group.index[is_sum] = places[group.index[is_sum] - _FIRST_SUM]
            group.index[group.index < 0] = group.size = end
        return Groups(of_loss, of_rows, order, end - size)

    def _find(self, kind: int, node: Node, term: Node, at: Positions, weights: Constant) -> None:
        try:
            self._families[kind].extend(self._finders[kind].find(term, at, weights))
        except UnsplittableError as error:
            if error.node is None or error.node.serial > node.serial:
                error.node = node
            raise

    def _note(self, node: Node, positions: Positions, weights: Constant | int) -> None:
        self._steps.append(_Step(node, as_array(positions), weights, len(self._sums.nodes)))

    def _take(self, node: Node, positions: Positions) -> Constant | int:
        step = self._steps[self._taken] if self._taken < len(self._steps) else None
        if step is None or step.node is not node:
            raise StaleExpansionError
        if not np.array_equal(step.positions, as_array(positions)):
            raise StaleExpansionError
        self._taken, self._known_sums = self._taken + 1, step.n_sums
        return step.weights
