"""What takes the rough part out of the error on one level. The diagonal blocks are identities."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...kernels.sparse_blocks import BlockMatrix

_LANCZOS_STEPS = 8


class Smoother(Protocol):
    def start(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """A rough solution of Ax = r, and its residual."""

    def finish(self, r: Tensor, x: Tensor) -> Tensor:
        """Improve x in place, by the transpose of `start`."""


class Chebyshev:
    """Of the fourth kind (Lottes, 2023), which needs no lower bound. It is made of products alone.

    At degree 2 the error polynomial is 1 - 4t + 3.2t², which stays below 1 up to t = 1.25.
    """

    def __init__(self, matrix: BlockMatrix, radius: float) -> None:
        self._multiply, self._radius = matrix.multiply, radius

    def start(self, r: Tensor) -> tuple[Tensor, Tensor]:
        x = self._polynomial(r)
        return x, r - self._multiply(x)

    def finish(self, r: Tensor, x: Tensor) -> Tensor:
        return x.add_(self._polynomial(r - self._multiply(x)))

    def _polynomial(self, r: Tensor) -> Tensor:
        return self._multiply(r).mul_(-3.2 / self._radius**2).add_(r, alpha=4 / self._radius)


def spectral_radius(multiply: Callable[[Tensor], Tensor], size: int) -> float:
    """By Lanczos's method, with a tenth more, as that comes from below."""
    vector = torch.from_numpy(np.random.default_rng(0).random(size, np.float32) - 0.5)
    diagonal: list[float] = []
    previous, beside = torch.zeros_like(vector), [float(vector.norm())]
    while len(diagonal) < _LANCZOS_STEPS and beside[-1] > 1e-4:
        vector /= beside[-1]
        image = multiply(vector).sub_(previous, alpha=beside[-1])
        diagonal.append(float(image.dot(vector)))
        previous, vector = vector, image.sub_(vector, alpha=diagonal[-1])
        beside.append(float(vector.norm()))
    if not np.isfinite(beside).all():
        raise np.linalg.LinAlgError("an entry is far larger than the diagonal")
    return 1.1 * max(float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1]), 1.0)
