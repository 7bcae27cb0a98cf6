"""Hold the end of a run against the user's own functions, and word it in their terms."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..solver.protocols import Stop
from .barrier.ending import beyond_noise
from .barrier.interior_point import InteriorPoint
from .barrier.iterate import Primal
from .program.functions import ConstraintFunction
from .program.source import ProgramSource


def worst_violation(source: ProgramSource, rows: Tensor) -> tuple[float, int]:
    """The largest among the user's rows, and where it is."""
    program, count = source.program, source.n_rows
    if not count:
        return 0.0, 0
    rows = rows[:count]
    amount, row = (
        (rows - rows.clamp(program.row_low[:count], program.row_high[:count])).abs().max(0)
    )
    return float(amount), int(row)


def misread(
    source: ProgramSource, primal: Primal, x: Tensor, values: Sequence[Tensor]
) -> ConstraintFunction | None:
    """A constraint that has split, and whose value at `x` is not that of its elements."""
    program, form = source.program, primal.form
    own = program.values(program.completed(source.widened(x))).rows
    sizes = form.row_sizes(primal.w, primal.slopes.jacobian).add_(1) / form.scales.rows + own.abs()
    for function, value in zip(source.functions, values, strict=True):
        rows = source.rows_of(function)
        errors = (source.entries_of(function, value) - own[rows]).abs()
        if source.is_split(function) and not torch.all(errors <= source.eps**0.5 * sizes[rows]):
            return function
    return None


def worded(source: ProgramSource, method: InteriorPoint, rows: Tensor) -> Stop:
    """`rows` are the user's, as their functions give them."""
    stop, ctol = method.stop, method.tolerances.ctol
    assert stop is not None
    if stop.status == "infeasible":
        return _infeasible(source, method)
    amount, row = worst_violation(source, rows)
    if stop.status in ("converged", "target") and ctol is not None and amount > ctol:
        return Stop(
            "stalled",
            f"Round-off leaves {source.name_of(row)} violated by {amount:.3g}, above "
            f"ctol={ctol:g}. Raise ctol, or use float64.",
        )
    return stop


def _infeasible(source: ProgramSource, method: InteriorPoint) -> Stop:
    primal, precision, count = method.primal, method.precision, source.n_rows
    program, scales = source.program, primal.form.scales.rows
    rows = program.values(program.completed(primal.w[: program.n_variables])).rows
    amounts = (rows - rows.clamp(program.row_low, program.row_high)).abs()
    is_violated = (beyond_noise(primal, precision.loose_eps) > 0) & (amounts > precision.loose)
    if not is_violated[:count].any():
        return Stop("stalled", "No step makes progress. Look for a jump, or for noise.")
    row, others = (
        int((amounts * scales * is_violated)[:count].argmax()),
        int(is_violated[:count].sum()) - 1,
    )
    more = f", as {'is' if others == 1 else 'are'} {others:,} more" if others else ""
    return Stop(
        "infeasible",
        f"The violation is at a local minimum: {source.name_of(row)} is violated by "
        f"{float(amounts[row]):.3g}{more}. Check that the constraints and the bounds can hold "
        "together, or start nearer to where they do.",
    )
