"""Solving with a Hessian that may be singular, through a small shift of its diagonal."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..linear import Jacobi, factorisation
from ..solver.truncated_cg import Operator, truncated_cg
from .hessian import Hessian

# In units of an entry's round-off: what the sums of an assembly and a factorisation may leave of
# an eigenvalue that is zero. Below this, relative to the diagonal, a direction counts as flat.
FLAT = 32
# Well above round-off, and well below the 5/9 by which a Newton step on x⁴ changes its curvature.
SETTLED = 0.1
# A tolerance for steps and tests, which an exact factor meets with no iteration.
ROUGH = 1e-4


class IndefiniteError(Exception):
    """The shift is too small."""


def shifts(least: float, growth: float = 100) -> Iterator[float]:
    """Beyond 1 they are squared: a tiny diagonal may stand beside entries of any size."""
    while least < 1e150:
        yield least
        least *= max(growth, least)


def irregular(like: Tensor) -> Tensor:
    """A vector that no structure is orthogonal to. It leaves the user's generators alone."""
    entries = np.random.default_rng(0).standard_normal(len(like))
    return torch.tensor(entries, dtype=like.dtype, device=like.device)


def leading(direction: Tensor) -> list[int]:
    """The positions that take a real part in a direction."""
    sizes = direction.abs()
    return (sizes > 1e-3 * sizes.max()).nonzero()[:, 0].tolist()


def dominant(operator: Operator, units: Tensor, passes: int) -> tuple[Tensor, float]:
    """The power method: a unit vector in `units`, and by how much `operator` last stretched it."""
    direction, growth = irregular(units), 0.0
    direction /= direction.norm()
    for _ in range(passes):
        image = operator(direction / units) * units
        if not 0 < (growth := float(image.norm())) < torch.inf:
            break
        direction = image / growth
    return direction, growth


class Matrix(Protocol):
    noise: float

    def product(self, v: Tensor) -> Tensor: ...

    def sizes(self) -> Tensor: ...


class Shifted(ABC):
    """K + diag(`lift`), for a symmetric K on the `free` entries.

    `units` are the roots of K's diagonal, or stand in for them.
    """

    matrix: Matrix
    shift: float
    lift: Tensor
    free: Tensor
    units: Tensor

    def product(self, v: Tensor) -> Tensor:
        """With K itself, in all rows."""
        return self.matrix.product(v)

    @abstractmethod
    def solve(self, r: Tensor, tolerance: float) -> Tensor:
        """Ignores the entries that are not free, and gives 0 there."""

    def pseudo_solve(self, r: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """Return K⁺r, and a vector that holds the part of `r` in flat directions.

        A solve with the lift on the right scales an eigenvector by shift / (eigenvalue + shift).
        So it keeps flat directions and little else, as in iterated Tikhonov regularisation.
        """
        y = self.solve(r, tolerance)
        flat = self.solve(self.lift * y, tolerance)
        left = self.lift * flat
        for _ in range(20):
            if not (kept := self.norm(flat)) > (size := self.norm(y)) / 4:
                break
            y = y - flat / max(1, kept / size)  # Round-off may leave the eigenvalue negative.
            flat = self.solve(self.lift * y, tolerance)
        before = self.norm(y)
        while (size := self.norm(flat)) < before / 2:  # Undo the shift's effect on soft directions.
            y, before = y + flat, size
            if size**2 <= tolerance * self.norm(y) ** 2:
                break
            flat = self.solve(self.lift * flat, tolerance)
        return y, left

    def flat_part(self, left: Tensor, negligible: float) -> Tensor | None:
        """Purify the second result of `pseudo_solve`. None if its 1-norm proves negligible."""
        before = torch.inf
        while (size := float((left / self.units).abs().sum())) > negligible:
            if size > 0.7 * before:
                return left / self.units
            left, before = self.lift * self.solve(left, ROUGH), size
        return None

    def follow(self, matrix: Matrix, shift: float) -> bool:
        """Take another matrix and shift with the same factor, if no curvature changes much."""
        lift = self.lift.sign() * self.lift.abs().minimum(shift * self.units**2)

        def change(v: Tensor) -> Tensor:
            v = v * self.free
            return self.solve(matrix.product(v) - self.product(v) + (lift - self.lift) * v, ROUGH)

        with suppress(IndefiniteError):
            if dominant(change, self.units, 3)[1] <= SETTLED:
                self.matrix, self.shift, self.lift = matrix, shift, lift
                return True
        return False

    def lowest_direction(self, passes: int) -> Tensor:
        """By inverse iteration."""
        return dominant(lambda v: self.solve(self.lift * v, ROUGH), self.units, passes)[0]

    def norm(self, y: Tensor) -> float:
        return float((y * self.units).norm())


class Definite(Shifted):
    """CG on a Hessian, with a factor of its sparse part. Raises `IndefiniteError`."""

    def __init__(self, hessian: Hessian, free: Tensor, shift: float, memory_budget: int) -> None:
        self.matrix, self.free, self.shift = hessian, free, shift
        sizes, pattern = hessian.sizes(), hessian.pattern
        self.units, self.lift = sizes.sqrt(), shift * sizes
        factor = factorisation(pattern, hessian.dtype, hessian.native, memory_budget)
        self._is_exact = hessian.is_complete and factor is not None
        self._factor = factor or Jacobi(pattern, hessian.dtype)
        values = hessian.approximation()
        if not free.all():
            values = values * (free[pattern.rows()] & free[pattern.indices])
        # A part of the matrix proves nothing of the whole, so lift it further and let CG judge.
        for lifted in [shift] if self._is_exact else shifts(max(shift, 1e-8)):
            diagonal = torch.where(free, lifted * sizes, sizes)
            if self._factor.factor(values.index_add(0, pattern.diagonal, diagonal)):
                return
        raise IndefiniteError

    def solve(self, r: Tensor, tolerance: float) -> Tensor:
        r = torch.where(self.free, r, 0)
        if self._is_exact and tolerance >= ROUGH:
            return self._factor.solve(r)
        if not 0 < (size := float((r / self.units).abs().max())) < torch.inf:
            return r * size
        solution = truncated_cg(
            lambda v: torch.where(self.free, self.product(v) + self.lift * v, 0),
            r / -size,
            tolerance=max(tolerance, self.matrix.noise),
            precondition=self._factor.solve,
            expect_exact=self._is_exact,
        )
        if solution.ending != "solved":
            raise IndefiniteError
        return solution.step * size
