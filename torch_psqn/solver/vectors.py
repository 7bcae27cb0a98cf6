"""Measures of a vector that survive very large entries."""

import math

import torch
from torch import Tensor

from ..devices import widest_float


def norm(vector: Tensor) -> float:
    plain = float(torch.linalg.vector_norm(vector, dtype=widest_float(vector.device)))
    if plain < math.inf:
        return plain
    largest = vector.abs().max()
    return float(largest) * float(torch.linalg.vector_norm(vector / largest))


def is_finite(vector: Tensor) -> bool:
    return math.isfinite(vector.sum()) or bool(vector.isfinite().all())
