"""Blocks of a Hessian's inverse, by the cheapest way that its form allows."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..kernels.sparse import Pattern, symmetric_pattern
from ..linear import Invertible, invertible
from .hessian import Hessian
from .shifted import Definite, IndefiniteError

# A selected inverse costs about as much as this many solves, and wider blocks spoil its sparsity.
_FEW_COLUMNS = 64
_ENTRIES_AT_ONCE = 2**22


def inverse_of(hessian: Hessian, positions: Tensor, memory_budget: int) -> "Inverse":
    """Raises `IndefiniteError`, as may any solve with the result."""
    if hessian.has_only_matrices:
        pattern, values = hessian.pattern.to("cpu"), hessian.values.cpu().double()
        if positions.shape[1] <= _FEW_COLUMNS < positions.numel():
            wider, own, wanted = _with_blocks(pattern, positions, hessian.native)
            if (factor := invertible(wider, hessian.native, memory_budget)) is not None:
                values = values.new_zeros(wider.nnz).index_copy_(0, own, values)
                return _factored(hessian, positions, factor, wider, values, wanted, memory_budget)
        if (factor := invertible(pattern, hessian.native, memory_budget)) is not None:
            return _factored(hessian, positions, factor, pattern, values, None, memory_budget)
    return _Iterated(hessian, positions, memory_budget)


def _with_blocks(
    pattern: Pattern, positions: Tensor, native: bool
) -> tuple[Pattern, Tensor, Tensor]:
    """The pattern with each block filled in, and the places of the old entries and the blocks'."""
    width = positions.shape[1]
    pairs = torch.triu_indices(width, width, device="cpu")
    entries = torch.stack([pattern.rows(), pattern.indices])
    blocks = [
        (entries, torch.tensor([[0, 1]], dtype=torch.int32, device="cpu")),
        (positions.T.int(), pairs.T.int()),
    ]
    wider, (own, slots) = symmetric_pattern(pattern.size, blocks, native)
    wanted = positions.new_empty(len(positions), width, width)
    wanted[:, pairs[0], pairs[1]] = wanted[:, pairs[1], pairs[0]] = slots.T.long()
    return pattern if wider.nnz == pattern.nnz else wider, own[0].long(), wanted


class Inverse(ABC):
    def __init__(self, hessian: Hessian, positions: Tensor) -> None:
        self.hessian, self._positions = hessian, positions
        self.units = hessian.sizes().sqrt()

    @abstractmethod
    def solve_rows(self, rows: Tensor) -> Tensor:
        """On the host, with a right-hand side in each row."""

    def solve(self, r: Tensor) -> Tensor:
        return self.solve_rows(r.cpu().double()[None])[0].to(r)

    def blocks(self) -> Tensor:
        """[m, k, k] on the host, from the columns that they lie in."""
        (count, width), size = self._positions.shape, len(self.units)
        flat = self._positions.flatten()
        rows = torch.empty(count * width, width, dtype=torch.float64, device="cpu")
        for part in flat.argsort().split(max(1, _ENTRIES_AT_ONCE // max(size, width))):
            columns, column_of = flat[part].unique(return_inverse=True)
            units = rows.new_zeros(len(columns), size).scatter_(1, columns[:, None], 1)
            rows[part] = self.solve_rows(units)[column_of[:, None], self._positions[part // width]]
        blocks = rows.view(count, width, width)
        return (blocks + blocks.mT).div_(2)


class _Iterated(Inverse):
    def __init__(self, hessian: Hessian, positions: Tensor, memory_budget: int) -> None:
        super().__init__(hessian, positions)
        free = torch.ones_like(self.units, dtype=torch.bool)
        self._system = Definite(hessian, free, 0.0, memory_budget)

    def solve_rows(self, rows: Tensor) -> Tensor:
        solved = [self._system.solve(row, 1e-10) for row in rows.to(self.units)]
        return torch.stack(solved).cpu().double()


class _Factored(Inverse):
    """S⁻¹ - YᵀGY, for a sparse S. `wanted` places the blocks in Takahashi's selected inverse."""

    def __init__(
        self, hessian: Hessian, positions: Tensor, factor: Invertible, wanted: Tensor | None
    ) -> None:
        super().__init__(hessian, positions)
        self._factor, self._wanted = factor, wanted
        self._images = torch.zeros(0, len(self.units), dtype=torch.float64, device="cpu")
        self._core = self._images.new_zeros(0, 0)

    def add_low_rank(self, rows: Tensor, core: Tensor) -> bool:
        """Woodbury's formula for S + UᵀCU. Return whether that is positive definite."""
        self._images = self._factor.solve(rows)
        capacitance = core @ rows @ self._images.T
        capacitance.diagonal().add_(1)
        if not (np.linalg.eigvals(capacitance.numpy()).real > 0).all():
            return False
        self._core = torch.linalg.solve(capacitance, core)
        return True

    def solve_rows(self, rows: Tensor) -> Tensor:
        solved = self._factor.solve(rows)
        if not len(self._images):
            return solved
        return solved - rows @ self._images.T @ self._core @ self._images

    def blocks(self) -> Tensor:
        if self._wanted is None:
            return super().blocks()
        images = self._images.T[self._positions]
        correction = images @ self._core @ images.mT
        return self._factor.selected_inverse()[self._wanted] - (correction + correction.mT) / 2


def _factored(
    hessian: Hessian,
    positions: Tensor,
    factor: Invertible,
    pattern: Pattern,
    values: Tensor,
    wanted: Tensor | None,
    memory_budget: int,
) -> Inverse:
    inverse = _Factored(hessian, positions, factor, wanted)
    if hessian.low_rank is None:
        if not factor.factor(values):
            raise IndefiniteError
        return inverse
    # The long sums may be all that holds a freedom, as a penalty on the mean does. So pin the
    # variables that respond most to them, and take the pins out again in the low-rank part.
    rows, core = (torch.from_numpy(part).double() for part in hessian.low_rank)
    sizes, diagonal = inverse.units.cpu().double() ** 2, pattern.diagonal
    if factor.factor(values.index_add(0, diagonal, 1e-10 * sizes)):
        responses = (factor.solve(rows[: len(rows) // 2]) * sizes.sqrt()).numpy()
        order = scipy.linalg.qr(responses, mode="r", pivoting=True)[1]
        pins = torch.from_numpy(order[: len(responses)]).long()
        pinning = rows.new_zeros(len(pins), pattern.size).scatter_(1, pins[:, None], 1)
        rows, core = torch.cat([rows, pinning]), torch.block_diag(core, -sizes[pins].diag())
        is_factored = factor.factor(values.index_add(0, diagonal[pins], sizes[pins]))
        if is_factored and inverse.add_low_rank(rows, core):
            return inverse
    return _Iterated(hessian, positions, memory_budget)
