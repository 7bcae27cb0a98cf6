"""In a batch of independent problems, find those that ended at no minimum."""

import math

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..constrained.barrier.factor import indefinite_factor
from ..operators.projection import full_matrix
from .hessian import Hessian


def at_no_minimum(hessian: Hessian, free: Tensor, memory_budget: int) -> Tensor | None:
    """The variables of the parts with a negative pivot, unless that is none of them or all."""
    pattern, is_free = hessian.pattern.to("cpu"), free.cpu()
    count, labels = connected_components(full_matrix(pattern, np.ones(pattern.nnz)))
    if count == 1 or not hessian.is_complete:
        return None
    values = hessian.values.cpu().double() * (is_free[pattern.rows()] & is_free[pattern.indices])
    values[pattern.diagonal] += math.sqrt(hessian.noise) * hessian.sizes().cpu()
    factor = indefinite_factor(pattern, hessian.native, memory_budget)
    if not factor.factor(values):
        return None
    failed = np.unique(labels[factor.pivots().numpy() < 0])
    if not 0 < len(failed) < count:
        return None
    return torch.from_numpy(np.isin(labels, failed)).to(free.device) & free
