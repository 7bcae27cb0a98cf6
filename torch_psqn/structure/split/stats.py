"""How many nonlinear elements a loss has, and how large they are."""

from dataclasses import dataclass

import numpy as np

from ..graph.program import Formula
from .splitting import Structure
from .terms import count_variables, terms_of


@dataclass(frozen=True)
class Stats:
    """The nonlinear elements as found, before any merging for speed.

    Attributes:
        n_variables: The length of the flat vector of variables.
        n_elements: The nonlinear terms. Whatever did not split counts as one.
        n_groups: The distinct functions among them. Terms that differ only in the values of
            their constants are the same function.
        min_size, mean_size, max_size: The variables in an element; 0 if there is no element.
    """

    n_variables: int
    n_elements: int
    n_groups: int
    min_size: int
    mean_size: float
    max_size: int


def stats_of(structure: Structure | None, n_variables: int) -> Stats:
    """Without a `structure`, the loss is one element."""
    if structure is None:
        return Stats(n_variables, 1, 1, n_variables, float(n_variables), n_variables)
    functions: set[Formula | None] = set()
    found = [np.zeros(0, int)]
    for group in structure.groups:
        sizes_by_slots = {}
        for term in terms_of(group):
            if _is_affine(term.formula):
                continue
            slots = frozenset(term.slots)
            if slots not in sizes_by_slots:
                sizes = count_variables(group.index[term.slots], structure.internal_matrix)
                sizes_by_slots[slots] = sizes[sizes > 0]  # The others hold only fixed values.
            if len(sizes_by_slots[slots]):
                found.append(sizes_by_slots[slots])
                functions.add(term.formula)
    if structure.remainder is not None:
        found.append(np.array([len(structure.remainder.variables)]))
        functions.add(None)
    if not functions:
        return Stats(n_variables, 0, 0, 0, 0.0, 0)
    sizes = np.concatenate(found)
    smallest, mean, largest = int(sizes.min()), float(sizes.mean()), int(sizes.max())
    return Stats(n_variables, len(sizes), len(functions), smallest, mean, largest)


def _is_affine(formula: Formula) -> bool:
    program = formula.program()
    return all(
        row.op == "variable" or not program.varies[number] or program.is_linear(number)
        for number, row in enumerate(formula.rows)
    )
