"""From the user's point, bounds and tolerances to those of the interior-point method."""

import math

import numpy as np
import torch
from torch import Tensor

from ..solver.bounds import Box
from .barrier.ending import Precision
from .barrier.protocols import Slopes, Values
from .barrier.standard_form import PUSH, Scales, pushed_inside
from .program.source import ProgramSource

# IPOPT's tol, and about what float32 can tell from zero in a sum of terms near 1.
_CTOL = {torch.float64: 1e-8, torch.float32: 1e-5}
# Inequalities are widened by this, so that two which meet still have an interior.
_LEEWAY = 1e-10


def program_box(source: ProgramSource, box: Box | None) -> Box:
    low = source.program.low.clone()
    high = torch.full_like(low, torch.inf)
    if box is not None:
        low[: len(box.low)], high[: len(box.low)] = map(source.widened, box)
    return Box(low, high)


def inside(source: ProgramSource, x: Tensor, box: Box) -> Tensor:
    """A kink's variables start as far from their sides as its arguments are large."""
    program = source.program
    x = pushed_inside(x, Box(box.low[: len(x)], box.high[: len(x)]), PUSH)
    v = program.completed(x)
    if not program.lifting.kink_variables:
        return v
    lifted = program.tensor(np.concatenate(program.lifting.kink_variables))
    margin = torch.zeros_like(v).index_fill_(0, lifted, float(v[lifted].abs().mean()) or 1.0)
    return program.completed(x, margin)


def is_finite_start(source: ProgramSource, values: Values, slopes: Slopes, box: Box) -> bool:
    """Raise if a constraint is to blame."""
    program = source.program
    is_bad = ~slopes.jacobian.isfinite() & ~box.is_fixed[program.jacobian_columns]
    bad = {
        "value": (~values.rows.isfinite()).nonzero()[:, 0],
        "gradient": program.jacobian_rows[is_bad],
    }
    for what, rows in bad.items():
        if len(rows) and int(rows[0]) < source.n_rows:
            raise ValueError(
                f"the {what} of {source.name_of(int(rows[0]))} is NaN or infinite at the start. "
                "Start inside its domain, and check the data for NaN and for a sqrt, log or "
                "division at 0."
            )
    total = values.value + float(slopes.gradient.masked_fill(box.is_fixed, 0).sum())
    return math.isfinite(total) and not any(map(len, bad.values()))


def precision_of(
    source: ProgramSource, scales: Scales, ctol: float | None
) -> tuple[Precision, Tensor]:
    """And the leeway of each row."""
    dtype = torch.float64 if source.eps == torch.finfo(torch.float64).eps else torch.float32
    working = torch.float64 if source.program.opaque is None else dtype
    units = scales.rows.reciprocal().clamp(max=1)  # A row in small units is held to them.
    tight, loose, loose_eps = _CTOL[working] * units, _CTOL[dtype] * units, source.eps
    if ctol is not None:
        loose[: source.n_rows], loose_eps = ctol, 0.0
        tight = tight.minimum(loose / 2)
    program = source.program
    constants = program.tensor(program.lifting.offsets[:-1])
    sides = (program.row_low - constants).abs().minimum((program.row_high - constants).abs())
    leeway = (_LEEWAY * torch.where(sides > 0, units.minimum(sides), units)).minimum(tight / 10)
    leeway[source.n_rows :] = 0
    return Precision(torch.finfo(working).eps, tight, loose, loose_eps), leeway
