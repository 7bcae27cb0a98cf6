"""Whether a loss is what it was at a point, though its terms were summed in another order."""

import math

import torch

from .protocols import Objective, Point

# In units of round-off. Sums of n terms in two random orders differ by about √n of them at most.
_SPREAD = 32


def is_same_point(a: Point, b: Point, objective: Objective) -> bool:
    """The objective's model must stand at `a`."""
    if a is b:
        return True
    if not torch.equal(a.x, b.x):
        return False
    if a.value == b.value and torch.equal(a.gradient, b.gradient):
        return True
    spread = _SPREAD * objective.eps
    change = abs(a.value - b.value)
    if not change <= math.sqrt(objective.eps) * a.magnitude:
        return False
    curvatures = objective.model.diagonal().abs()
    inside = math.sqrt(a.magnitude * float((curvatures * a.x).dot(a.x)))
    if not change <= spread * (a.magnitude + inside):
        return False
    # At a minimum the terms of a slope cancel. For terms fᵢ ≥ 0 each is about √(fᵢ·fᵢ″).
    terms = a.gradient.abs() + math.sqrt(a.magnitude) * curvatures.sqrt() + curvatures * a.x.abs()
    is_close = (a.gradient - b.gradient).abs() <= spread * terms
    return bool((is_close | (a.gradient == b.gradient)).all())  # At a bound it may be infinite.
