"""Which SVDs and eigendecompositions can be written out as scalar programs."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..graph.evaluation import value_of
from ..graph.positions import Array
from ..graph.program import Formula, Program, Row
from ..rules.spectral import VALUES, Entry, Spectral

LARGEST_WRITTEN_OUT = 4
_SAMPLES = 256

# Data columns that hold one number in every element, each with that number.
Pinned = frozenset[tuple[int, float]]


def entry_of(formula: Formula | Program, row: int) -> tuple[int, Spectral, Entry] | None:
    """If the row reads a decomposition: the row of that, its function, and which entry it is."""
    op, args, detail = formula.rows[row]
    function = formula.rows[args[0]].detail if op == "pick" else None
    return (
        (args[0], function, function.entries()[detail]) if isinstance(function, Spectral) else None
    )


def pinned_columns(formula: Formula, data: Sequence[Array]) -> Pinned:
    """The columns that are all 0, 1 or -1, as in diag(1, 1, det), but no term's weight."""
    terms = (formula.rows[output] for output in formula.outputs)
    weights = {arg for op, args, _ in terms if op == "mul" for arg in args}
    columns = (r.detail for n, r in enumerate(formula.rows) if r.op == "data" and n not in weights)
    return frozenset(
        (column, first)
        for column in columns
        if (first := float(data[column][0])) in (0, 1, -1) and (data[column] == first).all()
    )


def with_literals(formula: Formula, pinned: Pinned) -> Formula:
    numbers = dict(pinned)
    rows = (
        Row("literal", (), numbers[row.detail])
        if row.op == "data" and row.detail in numbers
        else row
        for row in formula.rows
    )
    return formula._replace(rows=tuple(rows))


def reads_vectors(formula: Formula) -> bool:
    entries = (entry_of(formula, number) for number in range(len(formula.rows)))
    return any(found and found[2].side != VALUES for found in entries)


@lru_cache(maxsize=16)
def can_write_out(formula: Formula) -> bool:
    """Whether all calls are small decompositions, of which none feeds another."""
    is_fed: list[bool] = []
    for number, (op, args, detail) in enumerate(formula.rows):
        is_fed.append(any(is_fed[arg] for arg in args))
        if op == "call":
            if not isinstance(detail, Spectral) or is_fed[-1]:
                return False
            narrow, wide = sorted(detail.shapes[0])
            if wide > min(narrow + 1, LARGEST_WRITTEN_OUT):
                return False
            is_fed[-1] = True
        elif (found := entry_of(formula, number)) and found[2].k >= min(found[1].shapes[0]):
            return False
    return not reads_vectors(formula) or _ignores_signs(formula)


@torch.no_grad()
def _ignores_signs(formula: Formula) -> bool:
    """Only then may other vectors stand in for LAPACK's, which the closure itself has.

    The rows above the vectors run on random inputs twice, the second time with some vectors
    flipped. Negation is exact, so the two runs agree to the last bit or not at all.
    """
    generator = np.random.default_rng(0)
    flips: dict[tuple[int, int], Array] = {}
    above: dict[int, Tensor] = {}
    inputs: dict[int, Tensor] = {}

    def sample(number: int) -> Tensor:
        if number not in inputs:
            op, _, detail = formula.rows[number]
            drawn = generator.normal(size=_SAMPLES) * (generator.random(_SAMPLES) < 0.9)
            drawn = np.full(_SAMPLES, detail) if op == "literal" else drawn
            inputs[number] = torch.from_numpy(drawn).expand(2, -1)
        return inputs[number]

    for number, row in enumerate(formula.rows):
        found = entry_of(formula, number)
        if found is not None and found[2].side != VALUES:
            signs = flips.setdefault((found[0], found[2].k), generator.choice([-1, 1], _SAMPLES))
            above[number] = torch.from_numpy(generator.normal(size=_SAMPLES) * signs ** [[0], [1]])
        elif not above.keys().isdisjoint(row.args):
            args = [above[arg] if arg in above else sample(arg) for arg in row.args]
            value = value_of(row, args)
            # Outside an op's domain, NaN would hide a difference.
            above[number] = torch.where(value.isfinite(), value, sum(args[1:], args[0]).sin())
    return all(torch.equal(*above[output]) for output in formula.outputs if output in above)
