"""Solving with the matrix [[H, Jᵀ], [J, 0]] of the first-order conditions, on the host."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import LinearOperator, gmres
from torch import Tensor

from ..constrained.barrier.factor import indefinite_factor
from .hessian import upper_triangle
from .shifted import IndefiniteError, Shifted

# The root of the round-off, at which a factor without pivoting is the most accurate.
_REGULARISATION = 1e-8
# Of Ruiz's equilibration, each of which halves the exponents.
_PASSES = 6
_RESTART, _MOST_RESTARTS = 60, 10


class SaddleMatrix:
    """`free` marks the variables, then the rows, that take part."""

    def __init__(self, hessian: Any, jacobian: Any, free: Tensor, noise: float) -> None:
        self.entries = sp.block_array([[hessian, jacobian.T], [jacobian, None]], format="csr")
        self.n_variables, self.free, self.noise = hessian.shape[0], free, noise

    def product(self, v: Tensor) -> Tensor:
        return torch.from_numpy(self.entries @ v.numpy())

    def sizes(self) -> Tensor:
        return torch.from_numpy(self.equilibrated[1] ** 2)

    @cached_property
    def equilibrated(self) -> tuple[Any, Any]:
        """The free part with entries of at most 1, and the units in which it has them."""
        size, free = self.n_variables, self.free.numpy()
        matrix = self.entries.tocoo()
        rows, columns = matrix.coords
        values = np.where(free[rows] & free[columns], matrix.data, 0)
        # Begin with curvatures near 1, or the rows would set the units of all the variables.
        curvatures = abs(values[(rows < size) & (columns < size) & (values != 0)])
        units = np.ones(len(free))
        units[:size] = np.sqrt(np.median(curvatures)) if len(curvatures) else 1
        for number in range(_PASSES + 1):
            largest = np.zeros(len(free))
            np.maximum.at(largest, rows, abs(values) / (units[rows] * units[columns]))
            largest[largest == 0] = 1
            units *= np.sqrt(largest) if number else np.r_[np.ones(size), largest[size:]]
        values = values / (units[rows] * units[columns])
        return sp.csr_array((values, (rows, columns)), matrix.shape), units


class Saddle(Shifted):
    """GMRES with a factor of a nearby quasi-definite matrix. Raises `IndefiniteError`."""

    def __init__(self, matrix: SaddleMatrix, shift: float, native: bool, budget: int) -> None:
        self.matrix, self.free, self.shift = matrix, matrix.free, shift
        scaled, units = matrix.equilibrated
        free, signs = self.free.numpy(), np.where(np.arange(len(units)) < matrix.n_variables, 1, -1)
        # Only a stiff penalty on the rows makes up for the Hessian's negative curvature.
        shifts = np.where(signs > 0, shift, min(shift, _REGULARISATION))
        self.units, self.lift = torch.from_numpy(units), torch.from_numpy(shifts * signs * units**2)
        diagonal = signs * np.where(free, shifts.clip(_REGULARISATION), 1)
        pattern, values = upper_triangle(scaled + sp.diags_array(diagonal))
        self._factor = indefinite_factor(pattern, native, budget)
        if not self._factor.factor(values) or self._factor.negative_pivots() != (signs < 0).sum():
            raise IndefiniteError

    def solve(self, r: Tensor, tolerance: float) -> Tensor:
        def solved(scaled: Any) -> Tensor:
            return self._factor.solve(torch.from_numpy(scaled.astype(float))) * mask

        def image(y: Tensor) -> Any:
            return ((self.product(y) + self.lift * y) * mask).numpy()

        mask, y = self.free / self.units, torch.zeros_like(r)
        left = right = torch.where(self.free, r / self.units, 0).numpy()
        size = first_size = float(np.linalg.norm(right))
        if not size < np.inf:
            return r * torch.nan
        operator = LinearOperator((len(r), len(r)), lambda v: image(solved(v)), dtype=float)
        for _ in range(_MOST_RESTARTS):
            # A long step along a flat direction leaves a residual of its round-off.
            if size <= tolerance * first_size + 1e-14 * self.norm(y):
                return y
            # The factor's own round-off limits what one pass can gain.
            goal = max(tolerance * first_size / size / 2, 100 * _REGULARISATION)
            found = gmres(operator, left / size, rtol=goal, restart=_RESTART, maxiter=1)[0]
            y = y + size * solved(found)
            left = right - image(y)
            size = float(np.linalg.norm(left))
        raise IndefiniteError
