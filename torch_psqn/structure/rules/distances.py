"""Distances between points."""

from typing import Any

import numpy as np

from ..graph.nodes import Node
from ..graph.shaping import gather, unsqueeze
from .reductions import norm
from .registry import rule


@rule("dist")
def distance(a: Node, b: Node, p: float = 2) -> Node:
    return norm(a - b, p)


@rule("_pdist_forward")
def distances_within(points: Node, p: float = 2) -> Node:
    count, width = points.shape
    a, b = (
        gather(points, rows[:, None] * width + np.arange(width))
        for rows in np.triu_indices(count, 1)
    )
    return norm(a - b, p, -1)


@rule("_cdist_forward", "_euclidean_dist")
def distances_between(a: Node, b: Node, p: float = 2, *_: Any) -> Node:
    return norm(unsqueeze(a, -2) - unsqueeze(b, -3), p, -1)
