"""Rows that probe an element beyond its derivatives: products with no matrix, and round-off."""

from collections.abc import Iterator
from functools import lru_cache, reduce

from .differentiation import Derivatives


@lru_cache(maxsize=64)
def product_rows(derivatives: Derivatives, exact: bool) -> list[int]:
    """For each slot, the Hessian or the Gauss-Newton matrix times `derivatives.direction`."""
    program = derivatives.program
    tangents, zero = _tangents(derivatives), program.zero
    pulled: dict[int, int] = {}
    for weight, u, v in _curved(derivatives) if exact else derivatives.weighted_products:
        pulled[u] = program.add(pulled.get(u, zero), program.mul(weight, tangents.get(v, zero)))
    for row in reversed(derivatives.rows):
        if row in pulled:
            for arg, times_slope in derivatives.edges(row):
                pulled[arg] = program.add(pulled.get(arg, zero), times_slope(pulled[row]))
    rows = [zero] * derivatives.n_slots
    for row, slot in derivatives.slot_of.items():
        rows[slot] = pulled.get(row, zero)
    return rows


def rounding_row(derivatives: Derivatives) -> int:
    """Wilkinson's running bound on the value's error, in units of round-off: Σ |∂f/∂row · row|."""
    program = derivatives.program
    errors = (program.mul(adjoint, row) for row, adjoint in derivatives.adjoints.items())
    return reduce(program.add, (program.of("abs", error) for error in errors), program.zero)


def _tangents(derivatives: Derivatives) -> dict[int, int]:
    program = derivatives.program
    tangents = {row: derivatives.direction(slot) for row, slot in derivatives.slot_of.items()}
    for row in derivatives.rows:
        if row not in tangents:
            shares = (times_slope(tangents[arg]) for arg, times_slope in derivatives.edges(row))
            tangents[row] = reduce(program.add, shares, program.zero)
    return tangents


def _curved(derivatives: Derivatives) -> Iterator[tuple[int, int, int]]:
    """(weight, u, v) such that the Hessian is Σ weight · ∇u ∇vᵀ."""
    program = derivatives.program
    for row, adjoint in derivatives.adjoints.items():
        if row not in derivatives.slot_of:
            for u, v, curvature in program.curvatures(row):
                for pair in {(u, v), (v, u)}:
                    yield program.mul(adjoint, curvature), *pair
