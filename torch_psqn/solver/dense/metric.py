"""The shape of a part's region, from its derivatives alone: units and origins cannot matter."""

import torch
from torch import Tensor

from .batch import Batch
from .parts import Expansion

# MINPACK never forgets a variable's largest curvature. This forgets a bit of it at each step.
_MEMORY = 0.5
# A first step covers 1/√2 of the length over which the model is linear in a variable.
_CAUTION = 2


def region_of(
    batch: Batch, there: Expansion, slopes: Tensor, exact: Tensor, stand_in: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the radius, the metric, and what of the metric is worth remembering."""
    alone = (slopes.square() / stand_in.diagonal(dim1=1, dim2=2).abs()).nan_to_num_(0, 0).sum(1)
    size = torch.where(there.magnitude > 0, there.magnitude, batch.gained)
    # A step of this squared length changes the loss by about its own size.
    natural = torch.where(size > 0, 2 * size, torch.where(alone > 0, alone, 1))
    radius = torch.where(batch.radius > 0, batch.radius, natural.sqrt())
    reach = natural.maximum(radius.square())[:, None]
    # A variable with little effect for now is held to where the model is linear in it, and so
    # cannot run off to where it has none, paid for by the gains of another.
    steepness = there.steepness.nan_to_num(0, 0, 0).abs_()
    bending = (_CAUTION * natural[:, None] * there.bends.abs() / steepness).nan_to_num_(0, 0)
    curvature = exact.diagonal(dim1=1, dim2=2).abs().maximum(steepness)
    known = curvature.maximum(bending).maximum(_MEMORY * batch.metric)
    # With no curvature, a variable may go as far as its slope takes to gain all of the loss.
    metric = known.maximum(slopes.square() / reach)
    coupled = (exact.square() / metric[:, None]).nan_to_num_(0, 0).amax(2)
    unknown = torch.where(coupled > 0, coupled, reach / batch.base.square().clamp_min(1))
    limits = torch.finfo(metric.dtype)
    return radius, torch.where(metric > limits.tiny, metric, unknown).clamp_max_(limits.max), known
