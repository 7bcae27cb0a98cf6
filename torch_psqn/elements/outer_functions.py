"""See each term as φ(m): a function of one row, through which all of its variables pass."""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple, Protocol

from .arithmetic import Arithmetic


class Derivatives(Protocol):
    """What is needed here of `differentiation.Derivatives`."""

    program: Arithmetic
    value: int
    slot_of: dict[int, int]
    adjoints: dict[int, int]

    def edges(self, row: int) -> list[tuple[int, Callable[[int], int]]]: ...


class Outer(NamedTuple):
    inner: int  # The row m.
    rows: list[int]  # Those of φ.
    curvature: int  # φ's, times the term's weight.


def outer_functions(derivatives: Derivatives) -> Iterator[Outer]:
    program, pending, seen = derivatives.program, [derivatives.value], set()
    while pending:
        if (term := pending.pop()) in seen or term in derivatives.slot_of:
            continue
        seen.add(term)
        if program.is_linear(term):
            pending += [arg for arg, _ in derivatives.edges(term)]
            continue
        inner, above = _bottleneck(derivatives, term)
        curvature = forward(derivatives, inner, above)[1].get(term, program.zero)
        weight = program.mul(derivatives.adjoints.get(term, program.zero), curvature)
        yield Outer(inner, above, weight)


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
    if len(frontier) == 1:  # A function of one variable.
        found = frontier.pop(), len(passed)
    return found[0], passed[: found[1]][::-1]


def forward(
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
