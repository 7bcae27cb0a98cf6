"""Table 1 of the paper, from our own detection: python benchmarks/paper_table1.py [name ...]

Prints a Markdown table. Where the paper has another figure, it follows ours in brackets.
A star marks the problems that the paper's table leaves out.
"""

import argparse
import csv
import math
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from torch_psqn import StructureWarning, partition, problems
from torch_psqn.structure.convexity import degrees_of, facts_in_chunks
from torch_psqn.structure.graph.program import Formula
from torch_psqn.structure.split.group import Group
from torch_psqn.structure.split.splitting import Structure
from torch_psqn.structure.split.terms import Term, terms_of

DEGREES = ("constant", "linear", "quadratic", "cubic", "general")
SHAPES = ("convex", "concave", "neither")
COLUMNS = ("n", "N", "M", *DEGREES, *SHAPES, "mid", "med", "mad", "mic", "mec", "mac")


def published() -> dict[str, dict[str, str]]:
    with Path(__file__).with_suffix(".csv").open() as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def detect(name: str, n: int) -> dict[str, float]:
    """As in the paper, the constant is an element, and so is each variable's linear term."""
    problem = problems.get(name, n)
    with warnings.catch_warnings(action="ignore", category=StructureWarning):
        structure = partition(problem.loss, problem.x0, backend="torch")._tracker.loss.structure
    n = len(problem.x0)
    row = dict.fromkeys(COLUMNS, 0) | {"n": n}
    linear = np.flatnonzero(structure.linear)
    row["constant"], row["linear"] = int(structure.offset != 0), len(linear)
    row["convex"] = row["concave"] = row["constant"] + row["linear"]
    row["M"] = row["constant"] + len(set(structure.linear[linear]))
    uses = [sp.csr_array((row["constant"], n)), sp.eye_array(n, format="csr")[linear]]
    if structure.remainder is not None:
        uses.append(sp.csr_array(np.isin(np.arange(n), structure.remainder.variables)[None]))
        for column in ("M", "general", "neither"):
            row[column] += 1

    functions = set()
    for group in structure.groups:
        degrees = degrees_of(group.program)
        for output, term in zip(group.formula.outputs, terms_of(group), strict=True):
            row[DEGREES[int(min(degrees[output], 4))]] += group.n_elements
            for facts in facts_in_chunks(group, Formula(group.formula.rows, (output,))):
                row["convex"] += facts.convex.sum()
                row["concave"] += facts.concave.sum()
                row["neither"] += (~facts.convex & ~facts.concave).sum()
            functions |= _functions(group, term)
            uses.append(_uses(structure, group.index[term.slots]))
    row["M"] += len(functions)
    return row | _sizes(sp.vstack(uses))


def _functions(group: Group, term: Term) -> set[tuple]:
    """The paper tells functions apart by their constants too, and by which arguments coincide."""
    index, data = group.index[term.slots], group.data()
    first_equal = (index[:, None] == index).argmax(0)
    arguments = np.where(index == group.size, -1, first_equal)
    traits = np.vstack([arguments, *(data[column] for column in term.columns)])
    return {(term.formula, *column) for column in np.unique(traits, axis=1).T}


def _uses(structure: Structure, index: np.ndarray) -> sp.csr_array:
    """Elements by variables."""
    n = structure.n_variables
    reach = [sp.eye_array(n), abs(structure.internal_matrix), sp.csr_array((1, n))]
    extension = sp.vstack(reach, format="csr")
    return sum(extension[slot] for slot in index)


def _sizes(uses: sp.sparray) -> dict[str, float]:
    row = {"N": uses.shape[0]}
    for letter, counts in ("d", (uses != 0).sum(1)), ("c", (uses != 0).sum(0)):
        row |= {f"mi{letter}": counts.min(), f"me{letter}": counts.mean()}
        row |= {f"ma{letter}": counts.max()}
    return row


def differences(ours: dict[str, float], theirs: dict[str, str]) -> list[str]:
    """The paper prints means to six digits."""
    tolerances = {column: 1e-5 * column.startswith("me") for column in COLUMNS}
    return [
        column
        for column, tolerance in tolerances.items()
        if not math.isclose(ours[column], float(theirs[column]), rel_tol=tolerance)
    ]


def main() -> None:
    paper = published()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", default=problems.NAMES)
    print("| name |", " | ".join(COLUMNS), "|\n|---|" + "--:|" * len(COLUMNS))
    for name in parser.parse_args().names:
        theirs = paper.get(name)
        ours = detect(name, int(theirs["n"]) if theirs else 5000)
        cells = {column: f"{value:.6g}" for column, value in ours.items()}
        for column in differences(ours, theirs) if theirs else ():
            cells[column] += f" ({theirs[column]})"
        print(f"| {name}{'' if theirs else ' *'} |", " | ".join(cells.values()), "|")


if __name__ == "__main__":
    main()
