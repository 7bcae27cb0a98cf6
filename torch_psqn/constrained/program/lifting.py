"""Write the loss and the rows as sums of smooth terms, with new variables where that takes them.

A kink that can only raise the loss, or only tighten a row, becomes its epigraph, which is exact
(Boyd and Vandenberghe, Convex Optimization, 4.1.3). A long sum inside a term becomes a variable
and a row, so that the derivatives stay sparse.
"""

from collections.abc import Container, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ...structure.graph.constants import input_positions, values_at
from ...structure.graph.nodes import Degree, Node, Pointwise
from ...structure.graph.positions import Array, Positions, Run, as_array, count
from ...structure.graph.pullback import Share, pull_back
from .expansion import Expansion
from .kinks import Kink, Origins, components_of, has_bare_kink, kink_of

Seed = tuple[Node, Share]
# The row that stands for the loss, among the coefficients.
LOSS = -1
# Which kinks of the loss to lift. A norm of nonlinear functions, such as an area, seldom vanishes.
Reach = Literal["none", "plain", "all"]


class Coefficients(NamedTuple):
    rows: Array
    columns: Array
    values: Array


class Definition(NamedTuple):
    """Each variable is at least `sign` times the rest of its row."""

    variables: Array
    rows: Array
    sign: int


class Lifted(NamedTuple):
    """Entries of a kink's node that have been replaced, and the rows in which they stood.

    `arguments` holds the nodes that went into new rows instead, and `variables` what
    stands in the entries' place.
    """

    node: Node
    kink: Kink
    share: Share
    arguments: list[Seed]
    variables: list[Array]


class Lifting:
    """Row r is offsets[r] + linear · v + weighted · terms(v), and so is the loss, as row -1.

    v begins with the user's variables, and the rows with the user's rows. `low` bounds v.
    """

    def __init__(
        self,
        expansion: Expansion,
        origins: Origins,
        loss: Sequence[Seed],
        stops: Container[int],
        rows: Sequence[Seed],
        sides: tuple[Array, Array],
        reach: Reach,
    ) -> None:
        self._expansion, self._origins, self._stops = expansion, origins, stops
        self.size = self.n_variables = expansion.n_variables
        self.has_nonlinear_sums = False
        self.low = np.full(self.size, -np.inf)
        self.row_low, self.row_high = sides
        self.offsets = np.zeros(len(sides[0]) + 1)
        self.linear: list[Coefficients] = []
        self.weighted: list[Coefficients] = []
        self.definitions: list[Definition] = []
        self.kink_variables: list[Array] = []
        self.sum_variables: list[Array] = []
        # The variables t ≥ ‖u‖ of each batch of cones: t, u, and the cone of each u.
        self.cones: list[tuple[Array, Array, Array]] = []
        self.lifted: list[Lifted] = []
        self.depth = 0
        self._pending: list[Seed] = []
        self._reach = reach
        self._smooth_terms: list[Node] = []
        self._pull_back(loss)
        self._drain()
        # Huber's loss can be written as kinks that cancel, and lifting just some would spoil it.
        self.is_entangled = bool(self.lifted) and has_bare_kink(self._smooth_terms, origins)
        self._pending, self._reach = list(rows), "all" if reach == "all" else "plain"
        self._drain()

    def _drain(self) -> None:
        while True:
            for node in self._expansion.new_sums():
                self._lift_sum(node)
            if not self._pending:
                return
            seeds, self._pending = self._pending, []
            self.depth += 1
            self._pull_back(seeds, in_rows=True)

    def _pull_back(self, seeds: Sequence[Seed], *, in_rows: bool = False) -> None:
        found = pull_back(seeds, len(self.row_low) if in_rows else 1, self._stops)
        self.offsets[slice(-1) if in_rows else slice(-1, None)] += found.offset
        for share in found.linear:
            self._add_linear(_rows_of(share), as_array(share.positions), share.weights)
        for node, share in reversed(found.terms):
            if node.serial not in self._stops:
                self._add_term(node, self._without_kinks(node, share))

    def _add_term(self, node: Node, share: Share) -> None:
        if not count(share.positions):
            return
        self._smooth_terms.append(node)
        if share.rows is None:
            self._expansion.add_to_loss(node, share)
        else:
            terms = self._expansion.add_to_rows(node, share.positions)
            self.weighted.append(Coefficients(share.rows, terms, share.weight_array()))

    def _without_kinks(self, node: Node, share: Share) -> Share:
        """Lift the entries that can be, and return the others."""
        kink = None if self._reach == "none" else kink_of(node, self._origins)
        if kink is None:
            return share
        pull = kink.sign * share.weight_array()
        if share.rows is not None:  # A row with two sides, or one that is an equality, gives 0.
            pull = pull * np.isinf(self.row_low[share.rows])
            pull -= kink.sign * share.weight_array() * np.isinf(self.row_high[share.rows])
        if not (pull > 0).any():
            return share
        chosen, known = _subset(share, pull > 0), len(self._pending)
        before = len(self.kink_variables)
        lifts = {"abs": self._lift_abs, "max": self._lift_max, "norm": self._lift_norm}
        if not lifts.get(kink.kind, self._lift_largest)(node, kink, chosen):
            return share
        made = self._pending[known:], self.kink_variables[before:]
        self.lifted.append(Lifted(node, kink, chosen, *made))
        return _subset(share, ~(pull > 0) & (share.weight_array() != 0))

    def _lift_abs(self, _: Node, kink: Kink, share: Share) -> bool:
        """|a| = p + q, with a = p - q and p, q ≥ 0."""
        rows = self._new_rows(count(share.positions), 0)
        self._pending.append((kink.pieces[0], Share(share.positions, 1.0, rows)))
        for sign in (1, -1):
            part = self._new_kink_variables(share, 0, 1)
            self._define(part, rows, sign)
        return True

    def _lift_max(self, node: Node, kink: Kink, share: Share) -> bool:
        """t ≥ each piece. With a constant piece b, t = b + p and p ≥ 0, which saves a row."""
        assert isinstance(node, Pointwise)
        sign, length = kink.sign, count(share.positions)
        pieces = [(piece, input_positions(node, piece, share.positions)) for piece in kink.pieces]
        floors = [sign * values_at(*piece) for piece in pieces if not piece[0].degree]
        if not np.isfinite(floors).all():
            return False
        floor = np.max(floors, axis=0) if floors else np.zeros(length)
        top = self._new_kink_variables(share, 0 if floors else -np.inf, sign)
        np.add.at(self.offsets, _rows_of(share), sign * share.weights * floor)
        for piece, positions in pieces:
            if piece.degree != Degree.CONSTANT:
                rows = self._new_rows(length, -np.inf)
                self.offsets[rows] -= floor
                self._pending.append((piece, Share(positions, float(sign), rows)))
                self._define(top, rows, 1)
        return True

    def _lift_largest(self, _: Node, kink: Kink, share: Share) -> bool:
        """t ≥ each entry, and for the largest absolute value t ≥ its negative too."""
        source, top = kink.pieces[0], self._new_kink_variables(share, -np.inf, kink.sign)
        width = source.shape[-1]
        entries = (as_array(share.positions)[:, None] * width + np.arange(width)).ravel()
        for sign in (1.0, -1.0) if kink.kind == "largest abs" else (float(kink.sign),):
            rows = self._new_rows(len(entries), -np.inf)
            self._pending.append((source, Share(entries, sign, rows)))
            self._define(top.repeat(width), rows, 1)
        return True

    def _lift_norm(self, _: Node, kink: Kink, share: Share) -> bool:
        """‖a‖ = t, with u = a and (t, u) in a second-order cone."""
        components = components_of(kink.pieces[0], share.positions)
        if not components:
            return False
        if self._reach != "all" and any(part.node.degree > Degree.AFFINE for part in components):
            return False
        tails = []
        for node, (positions, weights, _owners) in components:
            rows = self._new_rows(count(positions), 0)
            tails.append(self._new_variables(len(rows), -np.inf))
            self._pending.append((node, Share(positions, weights, rows)))
            self._define(tails[-1], rows, 1)
        owners = np.concatenate([_rows_of(part.share) for part in components])
        heads = self._new_kink_variables(share, -np.inf, 1)
        self.cones.append((heads, np.concatenate(tails), owners))
        return True

    def _lift_sum(self, node: Node) -> None:
        rows, variables = self._new_rows(node.size, 0), self._new_variables(node.size, -np.inf)
        self._pending.append((node, Share(Run(0, 1, node.size), 1.0, rows)))
        self._define(variables, rows, 1)
        self.sum_variables.append(variables)
        self.has_nonlinear_sums |= node.degree == Degree.NONLINEAR

    def _new_rows(self, length: int, low: float) -> Array:
        first = len(self.row_low)
        self.row_low = np.concatenate([self.row_low, np.full(length, low)])
        self.row_high = np.concatenate([self.row_high, np.zeros(length)])
        self.offsets = np.concatenate([self.offsets[:-1], np.zeros(length), self.offsets[-1:]])
        return np.arange(first, first + length)

    def _new_variables(self, length: int, low: float) -> Array:
        self.size += length
        self.low = np.concatenate([self.low, np.full(length, low)])
        return np.arange(self.size - length, self.size)

    def _new_kink_variables(self, share: Share, low: float, sign: int) -> Array:
        """They stand, times `sign`, where the share's entries did."""
        variables = self._new_variables(count(share.positions), low)
        self._add_linear(_rows_of(share), variables, sign * share.weights)
        self.kink_variables.append(variables)
        return variables

    def _define(self, variables: Array, rows: Array, sign: int) -> None:
        self._add_linear(rows, variables, -float(sign))
        self.definitions.append(Definition(variables, rows, sign))

    def _add_linear(self, rows: Array, columns: Array, values: Array | float) -> None:
        self.linear.append(Coefficients(rows, columns, np.broadcast_to(values, rows.shape)))


def joined(parts: Sequence[Coefficients]) -> Coefficients:
    empty = Coefficients(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    return Coefficients(*map(np.concatenate, zip(empty, *parts, strict=True)))


def _rows_of(share: Share) -> Array:
    return np.full(count(share.positions), LOSS) if share.rows is None else share.rows


def _subset(share: Share, mask: Array) -> Share:
    if mask.all():
        return share
    positions: Positions = as_array(share.positions)[mask]
    return share.subset(np.flatnonzero(mask), positions)
