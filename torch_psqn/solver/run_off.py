"""Name the variables that have run off to where the loss no longer depends on them."""

import torch
from torch import Tensor

from .bounds import Box
from .protocols import Objective, Point, Stop
from .vectors import least_entries, with_entry

# A suspect's curvature would not pay this share of what was gained for all the way that it came.
_FLAT = 1e-6
_MOST_TRIED = 4


def with_run_offs(
    stop: Stop,
    objective: Objective,
    box: Box | None,
    point: Point,
    start: Tensor,
    curvatures: Tensor,
    gained: float,
    evaluations: float,
) -> Stop:
    """A suspect has run off if the loss rises on the way back, and not as far again ahead."""
    x, way = point.x, point.x - start
    ahead = x + way if box is None else box.project(x + way)
    has_come_far = (way.abs() > start.abs() / 2) & (ahead != x)
    worth = torch.where(has_come_far, curvatures * way * way, torch.inf)
    suspects = least_entries(worth, _FLAT * gained, int(min(_MOST_TRIED, evaluations / 2)))
    slight = _FLAT**1.5 * gained + 100 * objective.eps * point.magnitude

    def rises(place: int, source: Tensor) -> bool:
        return not objective.value(with_entry(x, place, source))[0] <= point.value + slight

    found = [place for place in suspects if not rises(place, ahead) and rises(place, start)]
    if not found:
        return stop
    others = ", and perhaps others," if len(suspects) == _MOST_TRIED else ""
    return stop._replace(
        message=f"{stop.message} But {objective.names_of(found)}{others} ran off to where the loss "
        "no longer depends on it. Start nearer, or add bounds or a prior."
    )
