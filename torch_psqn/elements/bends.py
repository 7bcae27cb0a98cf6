"""Rows that tell over what length a fitted model stays linear in each of its variables."""

from collections.abc import Iterator
from functools import reduce

from .differentiation import Derivatives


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
        steep[slot], bent[slot] = map(squares, _forward(derivatives, variable, rows))
    return steep, bent


def _predictions(derivatives: Derivatives) -> Iterator[tuple[int, int, int]]:
    """(weight, m, m) for each term φ(m), as in a likelihood, weighted by φ's curvature."""
    program, pending, seen = derivatives.program, [derivatives.value], set()
    while pending:
        if (term := pending.pop()) in seen or term in derivatives.slot_of:
            continue
        seen.add(term)
        if program.is_linear(term):
            pending += [arg for arg, _ in derivatives.edges(term)]
            continue
        prediction, above = _bottleneck(derivatives, term)
        curvature = _forward(derivatives, prediction, above)[1].get(term, program.zero)
        weight = program.mul(derivatives.adjoints.get(term, program.zero), curvature)
        if weight != program.zero:
            yield program.of("abs", weight), prediction, prediction


def _bottleneck(derivatives: Derivatives, term: int) -> tuple[int, list[int]]:
    """The first row through which all the term's variables pass, and the rows from there on."""
    frontier, found = {term}, (term, 0)
    passed: list[int] = []
    while frontier and (row := max(frontier - derivatives.slot_of.keys(), default=None)):
        if len(frontier) == 1:
            found = row, len(passed)
        frontier.remove(row)
        frontier.update(arg for arg, _ in derivatives.edges(row))
        passed.append(row)
    return found[0], passed[: found[1]][::-1]


def _forward(
    derivatives: Derivatives, source: int, rows: list[int]
) -> tuple[dict[int, int], dict[int, int]]:
    """The first and the second derivatives of these rows in `source`."""
    program, slopes = derivatives.program, {source: derivatives.program.one}
    bends: dict[int, int] = {}
    for row in rows:
        edges = (
            derivatives.edges(row) if not slopes.keys().isdisjoint(program.rows[row].args) else []
        )
        if shares := [times(slopes[arg]) for arg, times in edges if arg in slopes]:
            slopes[row] = reduce(program.add, shares)
            shares = [times(bends[arg]) for arg, times in edges if arg in bends]
            for u, v, curvature in program.curvatures(row):
                if u in slopes and v in slopes:
                    weight = program.scale(1 if u == v else 2, curvature)
                    shares.append(program.mul(program.mul(weight, slopes[u]), slopes[v]))
            bends[row] = reduce(program.add, shares, program.zero)
    return slopes, bends
