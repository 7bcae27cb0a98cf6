"""Convexity of elements, inferred from their programs."""

import numpy as np

from .group import Group
from .positions import Array


def convex_elements(group: Group) -> Array:
    """For each element, whether it is proved convex."""
    return np.zeros(group.n_elements, bool)
