"""The product in float32 with a matrix on a grid, whose entries lie on a few diagonals."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import backend
from .sparse_pattern import Pattern

# Below this, the calls cost more than the arithmetic.
_LEAST_SIZE = 5_000


def stencil_product(
    pattern: Pattern, values: Tensor, shift: Tensor, scales: Tensor
) -> Callable[[Tensor], Tensor] | None:
    """With S(A + diag(shift))S, for S = diag(scales). None unless it is a large grid on the CPU."""
    if pattern.size < _LEAST_SIZE or pattern.device.type != "cpu":
        return None
    kernels, threads = backend.load("sparse"), torch.get_num_threads()
    plan = pattern.remember("stencil", lambda: kernels.Stencil.of(pattern.indptr, pattern.indices))
    if plan is None:
        return None
    bands = values.new_empty(plan.band_entries, dtype=torch.float32)
    plan.fill(values.contiguous(), shift.contiguous(), scales.contiguous(), bands, threads)

    def multiply(vector: Tensor) -> Tensor:
        product = torch.empty_like(vector)
        plan.multiply(bands, vector, product, threads)
        return product

    return multiply
