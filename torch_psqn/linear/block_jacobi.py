"""The inverses of the diagonal blocks, such as the 3 x 3 block of each node of a mesh."""

import torch
from torch import Tensor

from ..kernels import backend
from ..kernels.sparse import CompressedRows, Pattern
from ..kernels.sparse_pattern import variable_runs
from .preconditioner import in_iterations

MAX_WIDTH = 12  # Holds a camera with its intrinsics, or an affine body.


class BlockJacobi:
    """A block is a run of variables with the same neighbours. All work stays on the device."""

    def __init__(self, pattern: Pattern, dtype: torch.dtype, native: bool) -> None:
        bounds = variable_runs(pattern, MAX_WIDTH, native).long()
        self._inverse = _block_diagonal(bounds, dtype, native)
        self._inverter = (
            _NativeInverter(pattern)
            if native and pattern.device.type == "cpu"
            else _TorchInverter(pattern, bounds)
        )
        entries = self._inverse.values.numel()
        self.name = "block-jacobi"
        self.cost = in_iterations(5_000 + 20 * entries, pattern)
        self.solve_cost = in_iterations(5_000 + entries + 2 * pattern.size, pattern)

    def factor(self, values: Tensor) -> bool:
        return self._inverter.invert(values, self._inverse.values)

    def solve(self, r: Tensor) -> Tensor:
        return self._inverse.multiply(r)


def _block_diagonal(bounds: Tensor, dtype: torch.dtype, native: bool) -> CompressedRows:
    widths = bounds.diff()
    block = torch.repeat_interleave(widths)
    lengths = widths[block]
    indptr = torch.cat([bounds[:1], lengths.cumsum(0)])
    indices = (bounds[block] - indptr[:-1]).repeat_interleave(lengths)
    indices += torch.arange(len(indices), device=bounds.device)
    values = torch.zeros_like(indices, dtype=dtype)
    return CompressedRows(indptr.int(), indices.int(), values, len(block), native)


class _NativeInverter:
    def __init__(self, pattern: Pattern) -> None:
        self._plan = backend.load("sparse").BlockInverse(pattern.indptr, pattern.indices, MAX_WIDTH)

    def invert(self, values: Tensor, inverse: Tensor) -> bool:
        return self._plan.invert(values.contiguous(), inverse, torch.get_num_threads())


class _TorchInverter:
    def __init__(self, pattern: Pattern, bounds: Tensor) -> None:
        widths = bounds.diff()
        offsets = widths.square().cumsum(0) - widths.square()
        # For each width, where the entries of its blocks are in the matrix and in the inverse.
        self._batches = []
        for width in widths.unique().tolist():
            chosen = widths == width
            j = torch.arange(width, device=pattern.device)
            i = j[:, None]
            rows = bounds[:-1][chosen, None, None] + torch.minimum(i, j)
            sources = pattern.diagonal[rows] + (i - j).abs()
            self._batches.append((sources, offsets[chosen, None, None] + i * width + j))

    def invert(self, values: Tensor, inverse: Tensor) -> bool:
        definite = torch.ones((), dtype=torch.bool, device=values.device)
        for sources, targets in self._batches:
            inverse[targets], pivots = _sweep(values[sources])
            definite &= ((pivots > 0) & (pivots < torch.inf)).all()
        return bool(definite)


def _sweep(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverses and the pivots, by Gauss-Jordan steps that overwrite the blocks.

    A batched Cholesky factorisation calls LAPACK once a block on the CPU, which costs far more.
    """
    pivots = blocks.new_empty(blocks.shape[:2])
    for k in range(blocks.shape[1]):
        pivots[:, k] = blocks[:, k, k]
        scaled = blocks[:, k] / pivots[:, k, None]
        blocks -= blocks[:, :, k, None] * scaled[:, None]
        blocks[:, k] = blocks[:, :, k] = scaled
        blocks[:, k, k] = -1 / pivots[:, k]
    return -blocks, pivots
