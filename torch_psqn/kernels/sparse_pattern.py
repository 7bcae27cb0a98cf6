"""The sparsity pattern of a symmetric matrix, and how to get it from elements."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from . import backend

Block = tuple[Tensor, Tensor]
_T = TypeVar("_T")
# Of an element's entries. A planar pose needs 1.6; components that do not couple would need 2.
_MOST_PADDING = 1.75
_WIDEST_PADDED = 64


@dataclass(frozen=True)
class Pattern:
    """The upper triangle by sorted rows (the lower one by columns), with the whole diagonal."""

    size: int
    indptr: Tensor  # int32 [size + 1]
    indices: Tensor  # int32 [nnz]
    diagonal: Tensor  # int64 [size]: the position of each diagonal entry
    _analyses: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def from_rows(cls, indptr: Tensor, indices: Tensor) -> "Pattern":
        return cls(len(indptr) - 1, indptr, indices, indptr[:-1].long())

    @property
    def nnz(self) -> int:
        return self.indices.numel()

    @property
    def device(self) -> torch.device:
        return self.indices.device

    def rows(self) -> Tensor:
        """Return the row of each entry, as int32."""
        return torch.repeat_interleave(self.indptr.diff(), output_size=self.nnz)

    def to(self, device: torch.device | str) -> "Pattern":
        if torch.device(device) == self.device:
            return self
        indptr, indices = self.indptr, self.indices
        return self.remember(
            torch.device(device), lambda: Pattern.from_rows(indptr.to(device), indices.to(device))
        )

    def remember(self, key: Hashable, analyse: Callable[[], _T]) -> _T:
        """Analyse once for as long as the pattern lives. The result must not depend on values."""
        if key not in self._analyses:
            self._analyses[key] = analyse()
        return self._analyses[key]


def symmetric_pattern(
    size: int, blocks: Sequence[Block], native: bool
) -> tuple[Pattern, list[Tensor]]:
    """Return the pattern of a sum of element matrices, and the slots of each block in it.

    A block is (index [k, N], pairs [p, 2]), both int32: for each pair a <= b, element e couples
    the variables index[a, e] and index[b, e]. Its slots, int32 [p, N], are the positions of those
    entries among the pattern's values. An index of `size` is a dummy, and its slot is nnz.

    If an element holds one variable at both a < b, that pair's slot is on the diagonal, where its
    value counts twice. The result is on the blocks' device; with no blocks, on the CPU.
    """
    for index, pairs in blocks:
        if index.ndim != 2 or pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError("index must have the shape [k, N], and pairs [p, 2]")
    device = blocks[0][0].device if blocks else torch.device("cpu")
    return (_native_pattern if native else _torch_pattern)(size, blocks, device)


def in_whole_nodes(size: int, index: Tensor, pairs: Tensor) -> Tensor:
    """A block's pairs, followed by those that would make its matrix a grid of full blocks.

    A pose's x and y may not couple, but with a few stored zeros they are ordered as one node.
    """
    width = len(index)
    if width > _WIDEST_PADDED or len(pairs) in (0, width * (width + 1) // 2):
        return pairs
    is_paired = np.zeros((width, width), bool)
    is_paired[tuple(pairs.numpy(force=True).T)] = True
    nodes = _nodes_of_slots(size, index.numpy(force=True))
    together = nodes[:, None] == nodes
    is_whole = np.triu(together @ (is_paired | is_paired.T) @ together)
    if is_whole.sum() > _MOST_PADDING * len(pairs):
        return pairs
    return torch.cat([pairs, torch.from_numpy(np.argwhere(is_whole & ~is_paired)).to(pairs)])


def _nodes_of_slots(size: int, index: Any) -> Any:
    """A label for each slot. Those of a node hold consecutive variables, which no element parts."""
    nodes, sample = np.arange(len(index)), index[:, index.shape[1] // 2]
    starts, links = np.ones(len(index), bool), []
    for a, b in sorted(np.argwhere(sample[:, None] + 1 == sample), key=lambda it: sample[it[0]]):
        if starts[b] and np.array_equal(np.minimum(index[a] + 1, size), index[b]):
            starts[b] = False
            links.append((a, b))
    is_start = np.zeros(size + 1, bool)
    is_start[index[starts]], is_start[size] = True, False
    for a, b in links:
        if not is_start[index[b]].any():
            nodes[b] = nodes[a]
    return nodes


def variable_runs(pattern: Pattern, max_width: int, native: bool) -> Tensor:
    """Return the int32 boundaries of the runs of variables that have the same neighbours.

    The matrix is a grid of blocks over these runs, each block either full or empty.
    """
    if native and pattern.device.type == "cpu":
        kernels = backend.load("sparse")
        return torch.from_numpy(kernels.variable_runs(pattern.indptr, pattern.indices, max_width))
    starts = _starts_a_run(pattern)
    variables = torch.arange(pattern.size + 1, device=pattern.device)
    within_run = variables - (variables * starts).cummax(0).values
    return variables[within_run % max_width == 0].int()


def _starts_a_run(pattern: Pattern) -> Tensor:
    rows, columns, lengths = pattern.rows(), pattern.indices, pattern.indptr.diff()
    starts = torch.zeros(pattern.size + 1, dtype=torch.bool, device=pattern.device)
    starts[0] = True
    # A gap in a row separates the columns on either side of it.
    gap = (rows.diff() == 0) & (columns.diff() != 1)
    starts[columns[:-1][gap] + 1] = starts[columns[1:][gap]] = True
    starts[columns[pattern.indptr[1:] - 1] + 1] = True
    # Within a run, each row is the row above less its first entry.
    starts[1:-1] |= lengths.diff() != -1
    below = torch.arange(pattern.nnz, device=pattern.device) + lengths[rows] - 1
    differs = (columns[below.clamp(max=pattern.nnz - 1)] != columns) & (columns != rows)
    starts[rows[differs] + 1] = True
    return starts


def _native_pattern(
    size: int, blocks: Sequence[Block], device: torch.device
) -> tuple[Pattern, list[Tensor]]:
    slots = [torch.empty(len(p), i.shape[1], dtype=torch.int32, device="cpu") for i, p in blocks]
    arguments = [
        (index.cpu().contiguous(), pairs.cpu().contiguous(), out, *index.shape)
        for (index, pairs), out in zip(blocks, slots, strict=True)
    ]
    indptr = torch.empty(size + 1, dtype=torch.int32, device="cpu")
    kernels = backend.load("sparse")
    indices = kernels.element_pattern(size, arguments, indptr, torch.get_num_threads())
    pattern = Pattern.from_rows(indptr, torch.from_numpy(indices))
    return pattern.to(device), [block.to(device) for block in slots]


def _torch_pattern(
    size: int, blocks: Sequence[Block], device: torch.device
) -> tuple[Pattern, list[Tensor]]:
    # An entry's key is row * stride + column. The dummy's diagonal entry sorts last: the bin.
    stride = size + 1
    diagonal = torch.arange(stride, device=device) * (stride + 1)
    keys = [diagonal]
    for index, pairs in blocks:
        _check_ranges(size, index, pairs)
        first, second = index[pairs[:, 0]].long(), index[pairs[:, 1]].long()
        row, column = torch.minimum(first, second), torch.maximum(first, second)
        keys.append(row.masked_fill_(column == size, size).mul_(stride).add_(column))
    entries, positions = torch.cat([key.flatten() for key in keys]).unique(return_inverse=True)
    indptr, *slots = positions.int().split([key.numel() for key in keys])
    pattern = Pattern.from_rows(indptr.clone(), (entries[:-1] % stride).int())
    return pattern, [flat.view(key.shape) for flat, key in zip(slots, keys[1:], strict=True)]


def _check_ranges(size: int, index: Tensor, pairs: Tensor) -> None:
    if ((index < 0) | (index > size)).any():
        raise ValueError("index must lie in [0, size]")
    a, b = pairs.unbind(1)
    if ((a < 0) | (a > b) | (b >= len(index))).any():
        raise ValueError("pairs must satisfy 0 <= a <= b < k")
