"""Singular values and symmetric eigenvalues of small matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graph.nodes import Node
from .calls import MatrixFunction, call_on_matrices
from .registry import rule

LEFT, VALUES, RIGHT = "left", "values", "right"


class Entry(NamedTuple):
    """Entry i of vector k on one side, or value k. An eigenvector is a left one."""

    side: str
    i: int
    k: int


@dataclass(frozen=True)
class Spectral(MatrixFunction):
    """A decomposition whose second derivatives divide by the gaps between its values.

    A material at rest has equal singular values. An energy that is symmetric in them is smooth
    there all the same, so its Hessian is taken at a nearby matrix whose values are distinct.
    """

    separates: bool = False

    @property
    def triangle(self) -> str:
        """The one that an eigendecomposition reads. Empty for an SVD."""
        is_symmetric = self.function in (torch.linalg.eigh, torch.linalg.eigvalsh)
        return str(self.options[0]) if is_symmetric else ""

    def entries(self) -> list[Entry]:
        """What each output is."""
        height, width = self.shapes[0]
        rank = min(height, width)
        values = [Entry(VALUES, 0, k) for k in range(rank)]
        if self.function in (torch.linalg.svdvals, torch.linalg.eigvalsh):
            return values
        n_left, n_right = (height, width) if self.options[0] else (rank, rank)
        left = [Entry(LEFT, i, k) for i in range(height) for k in range(n_left)]
        right = [Entry(RIGHT, i, k) for k in range(n_right) for i in range(width)]
        return values + left if self.triangle else left + values + right

    def for_hessians(self) -> "Spectral":
        return replace(self, separates=True)

    def results(self, matrices: Sequence[Tensor]) -> Sequence[Tensor]:
        (matrix,) = matrices
        if self.separates:
            matrix = matrix + self._separation(matrix.detach())
        return super().results([matrix])

    def _separation(self, matrix: Tensor) -> Tensor:
        if self.triangle:
            values, left = torch.linalg.eigh(matrix, *self.options)
            right, gaps = left.mT, values.diff()
            ranks = torch.arange(values.shape[-1], device=matrix.device)
        else:
            left, values, right = torch.linalg.svd(matrix, full_matrices=False)
            gaps = -values.diff(append=torch.zeros_like(values[..., :1]))
            ranks = torch.arange(values.shape[-1], 0, -1, device=matrix.device)
        # This gap balances the error of moving against round-off in the quotients.
        scale = values.abs().amax(-1, keepdim=True)
        gap = torch.finfo(matrix.dtype).eps ** 0.5 * torch.where(scale > 0, scale, 1)
        shifts = (gaps < gap).any(-1, keepdim=True) * gap * ranks
        return left * shifts[..., None, :] @ right


@rule("_linalg_svd")
def singular_value_decomposition(
    matrix: Node, full_matrices: bool = False, compute_uv: bool = True, **_: Any
) -> list[Node]:
    # The values have a call of their own, whose gradient is finite where they repeat.
    (values,) = call_on_matrices(torch.linalg.svdvals, [matrix], kind=Spectral)
    left, _values, right = call_on_matrices(
        torch.linalg.svd, [matrix], full_matrices, kind=Spectral
    )
    return [left, values, right]


@rule("_linalg_eigh")
def eigendecomposition(matrix: Node, triangle: str = "L", compute_v: bool = True) -> list[Node]:
    (values,) = call_on_matrices(torch.linalg.eigvalsh, [matrix], triangle, kind=Spectral)
    return [values, call_on_matrices(torch.linalg.eigh, [matrix], triangle, kind=Spectral)[1]]
