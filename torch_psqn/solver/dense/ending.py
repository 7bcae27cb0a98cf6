"""What to tell the user once every part has finished."""

import torch

from ..protocols import Objective, Point, Stop, Tolerances
from ..stopping import ROUGH, TOO_FINE, excusable_share
from .batch import Batch, Verdict
from .parts import Expansion, Parts


def ending(
    objective: Objective, parts: Parts, batch: Batch, point: Point, tolerances: Tolerances
) -> Stop:
    """A part that is stuck has still converged if round-off explains what its model promises."""
    is_stalled = batch.verdict == Verdict.STUCK
    if is_stalled.any():
        here, eps = Expansion.of(batch.here, batch.x.shape[1]), objective.eps
        size = here.value.abs().minimum(here.magnitude)
        allowed = (excusable_share(eps) * size).maximum(10 * parts.rounding(point.x))
        is_stalled &= ~(batch.promise <= allowed.maximum(eps * batch.first_magnitude.clamp_max(1)))
    count, promise = len(is_stalled), float(batch.promise.sum())
    if is_stalled.any():
        first = int(is_stalled.to(torch.int32).argmax())
        facts = f"No step decreases the loss, though its model promises {batch.promise[first]:.3g}."
        if count > 1:
            names = objective.names_of([p for p in parts.index[first].tolist() if p < len(point.x)])
            facts = (
                f"{int(is_stalled.sum()):,} of {count:,} independent parts did not converge, the "
                f"first in {names}. {facts}"
            )
        return Stop("stalled", f"{facts} {ROUGH}")
    facts = f"Newton's step would decrease the loss by {promise:.3g}, and no direction curves down."
    if count > 1:
        facts = f"Each of {count:,} independent parts is at a minimum. {facts}"
    if tolerances.uses_default_test:
        return Stop("converged", facts)
    return Stop("stalled", f"{facts} {TOO_FINE}")
