"""What the solver does to a vector beyond elementwise arithmetic and plain reductions."""

import math

import numpy as np
import torch
from torch import Tensor

from ..devices import widest_float

# A vector that is spread over processes has its own way with these functions.
_of_any_vector = torch.overrides.wrap_torch_function(lambda vector, *_: (vector,))


def norm(vector: Tensor) -> float:
    plain = float(torch.linalg.vector_norm(vector, dtype=widest_float(vector.device)))
    if plain < math.inf:
        return plain
    largest = vector.abs().max()
    return float(largest) * float(torch.linalg.vector_norm(vector / largest))


def is_finite(vector: Tensor) -> bool:
    return math.isfinite(vector.sum()) or bool(vector.isfinite().all())


@_of_any_vector
def probe_like(vector: Tensor, seed: int) -> Tensor:
    """Irregular entries of unit variance, the same at each call and with no use of torch's seed."""
    entries = np.random.default_rng(seed).standard_normal(len(vector))
    return torch.from_numpy(entries).to(vector.dtype).to(vector.device)


@_of_any_vector
def least_entries(vector: Tensor, limit: float, most: int) -> list[int]:
    """The places of the least entries under `limit`."""
    if not float(vector.min()) < limit:
        return []
    values, places = vector.topk(max(min(most, len(vector)), 0), largest=False)
    return [p for p, value in zip(places.tolist(), values.tolist(), strict=True) if value < limit]


@_of_any_vector
def with_entry(vector: Tensor, place: int, source: Tensor) -> Tensor:
    copy = vector.clone()
    copy[place] = source[place]
    return copy
