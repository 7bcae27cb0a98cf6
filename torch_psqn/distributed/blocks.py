"""Diagonal blocks that every rank can name without knowing the others' elements."""

import torch
from torch import Tensor

from ..closure.variables import Variables
from ..kernels.sparse import Pattern
from ..linear.block_jacobi import MAX_WIDTH

# Up to this many variables, the whole matrix fits in one message.
WIDEST_WHOLE = 64


class Blocks:
    """A block for each short row of a parameter, such as a node or a camera; or one for all."""

    def __init__(self, variables: Variables) -> None:
        size = sum(variables.sizes)
        self.is_whole = size <= WIDEST_WHOLE
        widths = []
        for tensor, count in zip(variables.tensors, variables.sizes, strict=True):
            row = count // max(len(tensor), 1) if tensor.ndim > 1 else count
            width = row if 0 < row <= MAX_WIDTH else 1
            widths.append(torch.full((count // width,), width, device=variables.device))
        found = widths[0].new_tensor([size]) if self.is_whole else torch.cat(widths)
        self._ends = found.cumsum(0).repeat_interleave(found)
        rows = torch.arange(size, device=variables.device)
        lengths = self._ends - rows
        indptr = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
        indices = (rows - indptr[:-1]).repeat_interleave(lengths)
        indices += torch.arange(len(indices), device=variables.device)
        self.pattern = Pattern.from_rows(indptr.int(), indices.int())

    def places(self, other: Pattern) -> tuple[Tensor, Tensor]:
        """Which entries of another pattern lie in the blocks, and where on this one."""
        rows, columns = other.rows(), other.indices
        inside = (columns < self._ends[rows]).nonzero().flatten()
        return inside, self.pattern.diagonal[rows[inside]] + (columns - rows)[inside]
