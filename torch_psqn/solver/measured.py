"""The true Hessian as a model with no matrix, for a loss whose own model is learnt."""

import math

import torch
from torch import Tensor

from ..kernels.sparse import Pattern
from .bounds import Box
from .differences import true_product, without_constant
from .protocols import Objective, Point
from .vectors import probe_like

# Each sweep halves the logarithm of the rows' spread, so eight bring 10⁴⁸ within the band.
_SWEEPS, _PROBES = 8, 3
# Rows within this factor are left alone: three probes estimate a norm no better.
_BAND = 30.0
_LARGEST_CHANGE = 1e12


class Measured:
    is_learnt = can_switch = starts_exact = omits_sums = has_exact_matrix = is_invertible = False
    matrix_work = None

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._point: Point | None = None
        self._diagonal: Tensor | None = None

    def stand_at(self, point: Point, box: Box | None, gained: float) -> None:
        if point is not self._point:
            self._diagonal = None
        self._point, self._box, self._gained = point, box, gained

    def product(self, v: Tensor) -> Tensor:
        assert self._point is not None
        point = without_constant(self._point, self._gained, self._objective.eps)
        return true_product(self._objective, self._box, point, v)

    def diagonal(self) -> Tensor:
        if self._diagonal is None:
            self._diagonal = self._equilibrated()
        return self._diagonal

    def _equilibrated(self) -> Tensor:
        """A D that gives D^-½ H D^-½ rows of like norms, whatever the units of the variables.

        This is Ruiz's (2001) iteration, on norms from random products (Bradley and Murray, 2011).
        """
        assert self._point is not None
        x, limits = self._point.x, torch.finfo(self._point.x.dtype)
        # Slopes scale with the units too. Differences would not even see the rows of small ones.
        slopes, _ = _relative(self._point.gradient.abs().nan_to_num(0, 0))
        is_wild = (slopes > _BAND**2) | ((slopes < _BAND**-2) & (slopes > 0))
        diagonal = torch.where(is_wild, slopes.square(), 1).clamp(limits.tiny**0.5, limits.max**0.5)
        for sweep in range(_SWEEPS):
            units, rows = diagonal.rsqrt(), torch.zeros_like(x)
            for seed in range(_PROBES):
                probe = units * probe_like(x, _PROBES * sweep + seed)
                probe = probe if self._box is None else probe.masked_fill(self._box.is_fixed, 0)
                rows = rows + (units * self.product(probe)).abs() / _PROBES
            is_seen, (rows, typical) = rows > 0, _relative(rows)
            is_off = (rows > _BAND) | (rows < 1 / _BAND)
            change = torch.where(is_off, rows.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE), 1)
            diagonal = (diagonal * change * typical).clamp(limits.tiny**0.5, limits.max**0.5)
            if not (is_off & (is_seen | (sweep < 2))).any():
                break
        return diagonal.masked_fill(~is_seen, 0)

    def prefer_exact(self, exact: bool) -> None:
        """It is exact."""

    def count_product(self) -> None:
        raise NotImplementedError("there is no matrix")

    def cells(self) -> tuple[()]:
        return ()

    def inverse(self, r: Tensor) -> None:
        """It has none."""

    def pattern(self) -> Pattern:
        raise TypeError("a measured Hessian has no matrix")

    def matrix(self) -> Tensor:
        raise TypeError("a measured Hessian has no matrix")


def _relative(sizes: Tensor) -> tuple[Tensor, float]:
    """Over the geometric mean of those that are not 0, and that mean."""
    logs = torch.where(sizes > 0, sizes.log(), 0)
    typical = math.exp(float(logs.sum()) / max(float((sizes > 0).sum()), 1))
    return sizes / typical, typical
