"""Rows that tell over what length a fitted model stays linear in each of its variables."""

from collections.abc import Iterator
from functools import reduce

from .differentiation import Derivatives
from .outer_functions import forward, outer_functions


def bend_rows(derivatives: Derivatives, is_least_squares: bool) -> tuple[list[int], list[int]]:
    """For each slot, Σ weight·(∂m)² and Σ weight·(∂²m)² over the residuals or predictions m."""
    program, zero = derivatives.program, derivatives.program.zero
    weighted = derivatives.weighted_products if is_least_squares else [*_predictions(derivatives)]
    needed = program.reachable(row for _, *sides in weighted for row in sides)
    rows = [row for row in derivatives.rows if row in needed]

    def squares(of: dict[int, int]) -> int:
        terms = (
            program.mul(program.mul(w, of.get(u, zero)), of.get(v, zero)) for w, u, v in weighted
        )
        return reduce(program.add, terms, zero)

    steep, bent = [zero] * derivatives.n_slots, [zero] * derivatives.n_slots
    for variable, slot in derivatives.slot_of.items():
        steep[slot], bent[slot] = map(squares, forward(derivatives, variable, rows))
    return steep, bent


def _predictions(derivatives: Derivatives) -> Iterator[tuple[int, int, int]]:
    """(weight, m, m) for each term φ(m), as in a likelihood, weighted by φ's curvature."""
    for inner, _, curvature in outer_functions(derivatives):
        if curvature != derivatives.program.zero:
            yield derivatives.program.of("abs", curvature), inner, inner
