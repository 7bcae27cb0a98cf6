"""The inverse of the diagonal."""

import torch
from torch import Tensor

from ..kernels.sparse import Pattern
from .preconditioner import in_iterations


class Jacobi:
    def __init__(self, pattern: Pattern, dtype: torch.dtype) -> None:
        self.name = "jacobi"
        self.cost = in_iterations(20_000 + 5 * pattern.size, pattern)
        self.solve_cost = in_iterations(2_000 + pattern.size, pattern)
        self._positions = pattern.diagonal
        self._diagonal = torch.ones(pattern.size, dtype=dtype, device=pattern.device)

    def factor(self, values: Tensor) -> bool:
        self._diagonal = values.index_select(0, self._positions)
        return bool(((self._diagonal > 0) & (self._diagonal < torch.inf)).all())

    def solve(self, r: Tensor) -> Tensor:
        return r / self._diagonal
