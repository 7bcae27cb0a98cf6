"""What NaN and infinite values mean for the start of a run, and for its end."""

import math

import torch
from torch import Tensor

from ..closure.calling import LossError
from ..closure.objective import ClosureObjective
from ..solver.bounds import Box, projected_gradient
from ..solver.protocols import Point, Stop
from ..solver.stopping import ROUGH, non_finite_start
from ..solver.vectors import is_finite

# Shares of the way back to the start.
_NUDGES = (1e-3, 1e-6, 1e-9)


def check_start(
    objective: ClosureObjective, point: Point, box: Box | None, must_be_finite: bool
) -> None:
    gradient = projected_gradient(box, point.x, point.gradient)
    if not (math.isfinite(point.value) and is_finite(gradient)):
        if must_be_finite:
            raise LossError(non_finite_start(point, objective.explain_non_finite(point.x)).message)
    elif not is_finite(point.x):
        raise ValueError(
            f"{int((~point.x.isfinite()).sum())} variables are NaN or infinite at the start. "
            "Give them finite values, even where the loss does not use them."
        )


def explained(stop: Stop, objective: ClosureObjective, point: Point) -> Stop:
    """Name the op that is to blame, in place of general advice."""
    if stop.status == "non_finite" and stop == non_finite_start(point):
        return non_finite_start(point, objective.explain_non_finite(point.x))
    if ROUGH not in stop.message or (cause := objective.explain_non_finite()) is None:
        return stop
    advice = f"Steps from here fail: {cause}. State the domain with bounds, or guard that op."
    return stop._replace(message=stop.message.replace(ROUGH, advice))


def off_blind_bounds(
    objective: ClosureObjective, point: Point, box: Box, start: Tensor
) -> Tensor | None:
    """A NaN slope cannot tell whether its bound should hold. Return a lower point just inside."""
    is_blind = point.gradient.isnan() & ~box.is_fixed
    if not is_blind.any():
        return None
    inward = torch.where(point.x <= box.low, 1.0, -1.0) * point.x.abs().clamp_min(1)
    way = torch.where(start == point.x, inward, start - point.x).masked_fill(~is_blind, 0)
    noise = 100 * objective.eps * point.magnitude
    for share in _NUDGES:
        x = objective.representable(box.project(point.x + share * way))
        if objective.value(x)[0] < point.value - noise:
            return x
    return None
