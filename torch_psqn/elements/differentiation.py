"""Symbolic derivatives of an element's formula, as further rows of the same program."""

import threading
from collections.abc import Container, Iterable
from functools import cache, cached_property, lru_cache, reduce
from typing import NamedTuple

from ..structure.graph.program import Formula
from ..structure.record.collector import collector_paused
from ..structure.split.decompositions import Pinned, with_literals
from ..structure.split.least_squares import find_products
from .arithmetic import Arithmetic, Edge
from .limits import Gates, gated
from .outer_functions import outer_functions
from .recipe import Recipe
from .spectral import without_decompositions
from .tapes import Encoding

# Entries of a symmetric matrix by (slot, slot) in order.
Entries = dict[tuple[int, int], int]


class Setting(NamedTuple):
    """What the derivatives of a formula rest on. `eps` matters to decompositions alone."""

    gates: Gates = frozenset()
    pinned: Pinned = frozenset()
    eps: float | None = None


def derivatives_of(formula: Formula, setting: Setting) -> "Derivatives":
    # A formula with tables never comes again, and would keep them alive.
    if formula.tables():
        return Derivatives(formula, setting)
    return _remembered(formula, setting, threading.get_ident())


@lru_cache(maxsize=256)
def _remembered(formula: Formula, setting: Setting, thread: int) -> "Derivatives":
    """Its program grows as it is used, so threads do not share it."""
    return Derivatives(formula, setting)


class Derivatives:
    """`rows` are those of the value that vary, arguments first. `adjoints` maps a row to the
    value's derivative in it, and `slot_of` a variable's row to its slot."""

    @collector_paused()
    def __init__(self, formula: Formula, setting: Setting) -> None:
        self._formula = formula
        products = find_products(formula.program(), formula.outputs)
        recipe = Recipe(
            with_literals(formula, setting.pinned), None if products is None else tuple(products)
        )
        if setting.gates:
            recipe = gated(recipe, setting.gates)
        corrections: list[int] = []
        if setting.eps is None:
            program = Arithmetic(recipe.formula)
        else:
            recipe, program, corrections = without_decompositions(recipe, setting.eps)
        self.program, self._products = program, recipe.products
        self._edges: dict[int, list[Edge]] = {}
        terms = [program.row_of[output] for output in recipe.formula.outputs]
        self.value = reduce(lambda a, b: program.of("add", a, b), terms + corrections)
        self.magnitude = reduce(program.add, [program.of("abs", term) for term in terms])
        self.rows = sorted(row for row in program.reachable([self.value]) if program.varies[row])
        self.slot_of = {
            row: program.rows[row].detail for row in self.rows if program.rows[row].op == "variable"
        }
        self.adjoints = self.sweep(self.value)
        self.n_slots = sum(row.op == "variable" for row in formula.rows)
        self.gradient = [program.zero] * self.n_slots
        for row, slot in self.slot_of.items():
            self.gradient[slot] = self.adjoints.get(row, program.zero)

    @cached_property
    def encoding(self) -> Encoding:
        return Encoding(self.program, self._formula.tables())

    def direction(self, slot: int) -> int:
        """A row that reads a second vector where this slot reads z. See `Elements.runner`."""
        return self.program.emit("variable", (), self.n_slots + slot)

    def reads_direction(self, rows: Iterable[int]) -> bool:
        leaves = (self.program.rows[row] for row in self.program.reachable(rows))
        return any(op == "variable" and slot >= self.n_slots for op, _, slot in leaves)

    @cached_property
    def hessian(self) -> Entries:
        return self._push_edges(convex=False)

    @cached_property
    def convexified(self) -> Entries:
        """The Hessian without any op's mixed or negative curvature, so never indefinite."""
        return self._push_edges(convex=True)

    @collector_paused()
    def halved(self, curvature: str, pairs: list[tuple[int, int]]) -> list[int]:
        """The entries of an element's matrix at `pairs`, with the diagonal halved."""
        program = self.program
        if curvature == "gauss-newton":
            entries = self.gauss_newton
        else:
            entries = self.hessian if curvature == "exact" else self.convexified
        return [
            program.scale(0.5 if a == b else 1, entries.get((a, b), program.zero)) for a, b in pairs
        ]

    @collector_paused()
    def _push_edges(self, convex: bool) -> Entries:
        """By edge pushing (Gower and Mello, 2012), which exploits symmetry and sparsity."""
        program = self.program
        # weights[i][j], for j <= i, is the second derivative in rows i and j as if they were free.
        # Variables come first in that order, so that everything is pushed down to them.
        weights: dict[int, dict[int, int]] = {row: {} for row in self.rows}
        rank = {row: -1 - self.slot_of[row] if row in self.slot_of else row for row in self.rows}

        zero, two, plus = program.zero, program.literal(2), program.add

        def add(i: int, j: int, weight: int) -> None:
            if weight != zero:
                held, other = (weights[i], j) if rank[i] >= rank[j] else (weights[j], i)
                held[other] = plus(held[other], weight) if other in held else weight

        # A function of one row, such as a polynomial in Horner's form, is made convex as a whole.
        outer = [found for found in outer_functions(self) if len(found.rows) > 1] if convex else []
        taken = {row for found in outer for row in found.rows}
        for inner, _, curvature in outer:
            if curvature != program.zero:
                add(inner, inner, program.of("abs", curvature))
        for row in reversed(self.rows):
            if row in self.slot_of:
                continue
            edges, held = self.edges(row), weights.pop(row)
            own = held.pop(row, zero)
            for other, weight in held.items():
                for arg, times_slope in edges:
                    share = times_slope(weight)
                    add(arg, other, share if arg != other else program.mul(two, share))
            for first, (arg, times_slope) in enumerate(edges if own != zero else ()):
                half = times_slope(own)
                add(arg, arg, times_slope(half))
                for other, times_other in edges[:first]:
                    share = times_other(half)
                    add(arg, other, share if arg != other else program.mul(two, share))
            is_curved = row in self.adjoints and row not in taken
            for i, j, curvature in program.curvatures(row) if is_curved else ():
                weight = program.mul(self.adjoints[row], curvature)
                if not convex:
                    add(i, j, weight)
                elif i == j and weight != zero:
                    add(i, j, program.of("max", weight, zero))
        slot = self.slot_of
        return {(slot[i], slot[j]): entry for i in slot for j, entry in weights[i].items()}

    @cached_property
    def weighted_products(self) -> list[tuple[int, int, int]]:
        """(weight, u, v) such that the Gauss-Newton matrix is Σ weight · ∇u ∇vᵀ."""
        program = self.program
        assert self._products is not None
        found, products = [], dict.fromkeys(program.row_of[row] for row in self._products)
        # One residual may be made from the square of another, which adds nothing to its weight.
        weights = self.sweep(self.value, ends=products)
        for row in products:
            op, args, _ = program.rows[row]
            weight = weights.get(row, program.zero)
            if op == "abs":
                weight = program.mul(weight, program.scale(0.5, program.inverse_or_zero(row)))
            if op == "mul":
                found += [(weight, args[0], args[1]), (weight, args[1], args[0])]
            else:
                # A term that falls with its residual, like a repulsion, adds no curvature.
                weight = program.scale(2, program.of("max", weight, program.zero))
                found.append((weight, args[0], args[0]))
        return found

    @cached_property
    @collector_paused()
    def gauss_newton(self) -> Entries:
        program, jacobian_row = self.program, cache(self._jacobian_row)
        entries: Entries = {}
        for weight, u, v in self.weighted_products:
            right = jacobian_row(v)
            for a, slope in jacobian_row(u).items():
                weighted = program.mul(weight, slope)
                for b in (b for b in right if a <= b):
                    product = program.mul(weighted, right[b])
                    entries[a, b] = program.add(entries.get((a, b), program.zero), product)
        return entries

    def _jacobian_row(self, residual: int) -> dict[int, int]:
        adjoints = self.sweep(residual)
        return {slot: adjoints[row] for row, slot in self.slot_of.items() if row in adjoints}

    def sweep(
        self, output: int, rows: list[int] | None = None, ends: Container[int] = ()
    ) -> dict[int, int]:
        """Reverse mode: the derivative of `output` in each row, not going past `ends`."""
        program = self.program
        adjoints = {output: program.one}
        for row in reversed(self.rows if rows is None else rows):
            if row in adjoints and row not in ends:
                for arg, times_slope in self.edges(row):
                    share = times_slope(adjoints[row])
                    if share != program.zero:
                        known = adjoints.get(arg)
                        adjoints[arg] = share if known is None else program.add(known, share)
        return adjoints

    def edges(self, row: int) -> list[Edge]:
        if row not in self._edges:
            self._edges[row] = self.program.edges(row)
        return self._edges[row]
