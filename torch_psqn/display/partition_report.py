"""What `print(problem)` says."""

import math
from collections.abc import Sequence

import numpy as np

from ..elements.interface import Elements
from ..elements.split_loss import SplitLoss
from ..structure.convexity import degrees_of, facts_in_chunks
from ..structure.record.record import Obstacle
from ..structure.split.group import Group
from ..structure.split.stats import Stats
from ..structure.split.terms import count_variables
from .formula import formula_line
from .report import Report, counted

_COLUMNS = (
    *("group", "elements", "terms", "variables"),
    *("degree", "convexity", "least squares", "path", "formula"),
)
_MAX_GROUPS = 20
_MAX_OBSTACLES = 3


def partition_report(loss: SplitLoss, stats: Stats, obstacles: Sequence[Obstacle]) -> Report:
    shown = largest_groups(loss, _MAX_GROUPS)
    rows = [(str(number), *_describe(loss.groups[number], loss)) for number in shown]
    notes = []
    if len(shown) < len(loss.groups):
        hidden = [e.group.n_elements for n, e in enumerate(loss.groups) if n not in shown]
        notes.append(
            f"Not shown: {counted(len(hidden), 'group')} with {counted(sum(hidden), 'element')}."
        )
    if any(len(elements.group.formula.outputs) > 1 for elements in loss.groups):
        notes.append("Terms over the same variables are merged into one element.")
    if loss.size > loss.n_variables:
        sums = counted(loss.size - loss.n_variables, "long sum")
        notes.append(f"Internal variables (s): {sums} of the variables.")
    if loss.structure is not None and loss.structure.has_linear_part:
        linear = counted(int(np.count_nonzero(loss.structure.linear)), "variable")
        notes.append(f"Linear part: {linear}, with no matrix.")
    if loss.whole is not None:
        whole = counted(len(loss.whole.variables), "variable")
        notes.append(f"Not split: one element of {whole}, differentiated by autograd.")
    causes = list(dict.fromkeys(map(str, obstacles)))
    notes += [f"Obstacle: {cause}" for cause in causes[:_MAX_OBSTACLES]]
    if len(causes) > _MAX_OBSTACLES:
        notes.append(f"And {counted(len(causes) - _MAX_OBSTACLES, 'more obstacle')}.")
    return Report(_heading(stats), [_COLUMNS, *rows] if rows else [], notes, numeric=range(4))


def largest_groups(loss: SplitLoss, limit: int) -> list[int]:
    """The numbers, in order, of the groups with the most elements."""
    counts = [-elements.group.n_elements for elements in loss.groups]
    return sorted(np.argsort(counts, kind="stable")[:limit].tolist())


def _heading(stats: Stats) -> str:
    heading = (
        f"{counted(stats.n_variables, 'variable')}, {counted(stats.n_elements, 'nonlinear term')}"
    )
    if stats.n_elements <= 1:
        return heading
    sizes = f"{_span(stats.min_size, stats.max_size)} variable{'s' * (stats.max_size > 1)}"
    return f"{heading} of {sizes} each, {counted(stats.n_groups, 'distinct function')}"


def _describe(elements: Elements, loss: SplitLoss) -> tuple[str, ...]:
    group = elements.group
    sizes, degrees = count_variables(group.index, loss.internal), degrees_of(group.program)
    degree = max(degrees[output] for output in group.formula.outputs)
    return (
        f"{group.n_elements:,}",
        f"{len(group.formula.outputs):,}",
        _span(sizes.min(), sizes.max()),
        f"{degree:.0f}" if math.isfinite(degree) else "general",
        _convexity(group),
        "yes" if group.products else "no",
        elements.path,
        formula_line(group, loss.n_variables),
    )


def _convexity(group: Group) -> str:
    """Stops at the first elements that rule out a claim about all, as a large group takes long."""
    all_convex = all_concave = True
    some_convex = False
    for facts in facts_in_chunks(group):
        all_convex &= facts.convex.all()
        all_concave &= facts.concave.all()
        some_convex |= (facts.convex & ~facts.concave).any()
        if not (all_convex or all_concave):
            return "some convex" if some_convex else "not proved"
    return "convex" if all_convex else "concave"


def _span(low: int, high: int) -> str:
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
