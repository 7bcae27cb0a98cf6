"""The levels, and the cycle that runs through them in float32."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.sparse_blocks import BlockMatrix, Blocks, GaussSeidel, scaled
from .coarsening import (
    Array,
    aggregates,
    block_diagonal,
    block_rows,
    galerkin_product,
    smoothed,
    tentative,
)
from .smoothers import Chebyshev, Smoother, spectral_radius

COARSEST_SIZE = 400
HOST = torch.device("cpu")


class Level:
    """A matrix SᵀAS whose diagonal blocks are identities, or LinAlgError if there is none."""

    def __init__(self, matrix: Blocks, native: bool) -> None:
        width, rows = matrix.blocksize[0], block_rows(matrix)
        diagonal, own = np.zeros((len(matrix.indptr) - 1, width, width)), rows == matrix.indices
        diagonal[rows[own]] = matrix.data[own]
        # Padding, and the zero columns of a tentative basis, stand apart from all else.
        diagonal += np.eye(width) * ~diagonal.any(2, keepdims=True)
        self.roots = np.linalg.cholesky(diagonal).mT
        self.scales = block_diagonal(_upper_inverses(self.roots))
        self.matrix = scaled(matrix, self.scales, native)
        self._native = native
        self._on_host = (
            GaussSeidel(self.matrix) if native else BlockMatrix(self.matrix, HOST, False)
        )
        self.radius = spectral_radius(self._on_host.multiply, matrix.shape[0])
        self.owners = aggregates(self.matrix, native)

    def smoother(self, device: torch.device) -> Smoother:
        if device != HOST:
            return Chebyshev(BlockMatrix(self.matrix, device, self._native), self.radius)
        if isinstance(self._on_host, BlockMatrix):
            return Chebyshev(self._on_host, self.radius)
        return self._on_host


class _Stage(NamedTuple):
    smoother: Smoother
    scaling: tuple[BlockMatrix, BlockMatrix]  # Sᵀ and S
    transfer: tuple[BlockMatrix, BlockMatrix] | None  # Pᵀ and P


class Hierarchy:
    """Coarse spaces that hold the `candidates` [nodes, width, k] exactly, on each aggregate."""

    def __init__(self, level: Level, candidates: Array, device: torch.device, native: bool) -> None:
        def pair(up: Blocks) -> tuple[BlockMatrix, BlockMatrix]:
            up = Blocks((up.data.astype(np.float32), up.indices, up.indptr), up.shape)
            return BlockMatrix(up.T, device, native), BlockMatrix(up, device, native)

        self._stages: list[_Stage] = []
        while True:
            stage = _Stage(level.smoother(device), pair(level.scales), None)
            if level.owners.max() < 0:
                self._stages.append(stage)
                return
            up, candidates = tentative(level.owners, level.roots @ candidates)
            up = smoothed(level.matrix, level.radius, up, native)
            coarse = galerkin_product(level.matrix, up, native)
            del level.matrix  # To make room.
            self._stages.append(stage._replace(transfer=pair(up)))
            if coarse.shape[0] <= COARSEST_SIZE:
                self._inverse_root = torch.from_numpy(_inverse_root(coarse.toarray())).to(device)
                return
            level = Level(coarse, native)

    def cycle(self, r: Tensor, depth: int = 0) -> Tensor:
        """A V-cycle from zero. It is symmetric and positive definite, and never reads a number."""
        if depth == len(self._stages):
            return self._inverse_root.T.mv(self._inverse_root.mv(r))
        smoother, scaling, transfer = self._stages[depth]
        r = scaling[0].multiply(r)
        x, residual = smoother.start(r)
        if transfer is not None:
            x += transfer[1].multiply(self.cycle(transfer[0].multiply(residual), depth + 1))
        return scaling[1].multiply(smoother.finish(r, x))


def _upper_inverses(blocks: Array) -> Array:
    """By back substitution on all at once: NumPy would call LAPACK for each."""
    inverses = np.zeros(blocks.shape)
    for row in reversed(range(blocks.shape[1])):
        inverses[:, row] = -np.einsum("nk,nkb->nb", blocks[:, row], inverses)
        inverses[:, row, row] = 1
        inverses[:, row] /= blocks[:, row, row, None]
    return inverses


def _inverse_root(matrix: Array) -> Array:
    """W with WᵀW the inverse: rounded to float32, that is still positive."""
    matrix += np.diag(~matrix.any(1))
    root = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
    if root.info != 0:
        raise np.linalg.LinAlgError("the coarsest matrix is not positive definite")
    identity = torch.eye(len(matrix), dtype=torch.float64, device=HOST)
    return torch.linalg.solve_triangular(root.L, identity, upper=False).float().numpy()
