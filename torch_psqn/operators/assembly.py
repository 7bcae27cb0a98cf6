"""Element matrices summed into one sparse matrix over z, whose pattern never changes."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..elements.interface import Assembler, Curvature, Elements
from ..elements.split_loss import SplitLoss
from ..kernels.sparse import Pattern, SymmetricMatrix, symmetric_pattern
from ..kernels.sparse_pattern import in_whole_nodes
from .dense import DenseOperator


class Assembly:
    def __init__(
        self,
        loss: SplitLoss,
        groups: Sequence[Elements],
        dense: Sequence[tuple[Tensor, DenseOperator]] = (),
    ) -> None:
        blocks = [(elements.index, elements.pairs) for elements in groups]
        for index, _ in dense:
            pairs = torch.triu_indices(*index.shape[1:] * 2, dtype=torch.int32, device=loss.device)
            blocks.append((index.T.contiguous(), pairs.T.contiguous()))

        def analyse() -> tuple[Pattern, list[Tensor], dict[tuple[int, Curvature], Assembler]]:
            whole = [(index, in_whole_nodes(loss.size, index, pairs)) for index, pairs in blocks]
            pattern, slots = symmetric_pattern(loss.size, whole, loss.native)
            used = [some[: len(pairs)] for some, (_, pairs) in zip(slots, blocks, strict=True)]
            return pattern, used, {}

        is_lasting = not dense and list(groups) == loss.groups
        analysis = loss.remember("assembly", analyse) if is_lasting else analyse()
        pattern, slots, self._assemblers = analysis
        self.pattern = pattern.to(loss.device)
        self._groups = list(zip(groups, slots, strict=False))
        self._dense = []
        parts = zip(dense, blocks[len(groups) :], slots[len(groups) :], strict=True)
        for (index, operator), (_, pairs), where in parts:
            rows, columns = pairs.T
            halves = torch.where(rows == columns, 0.5, 1).to(loss.dtype)
            upper = (rows * index.shape[1] + columns).long()
            self._dense.append((operator, upper, halves, where.T.flatten()))
        self._matrix = SymmetricMatrix(self.pattern, loss.dtype, loss.native)
        # The last one takes the unused slots' entries.
        self._sums = torch.zeros(self.pattern.nnz + 1, dtype=loss.dtype, device=loss.device)
        self.values = self._sums[:-1]

    def assemble(self, z: Tensor, curvatures: Sequence[Curvature]) -> None:
        """Overwrite `values`: the page faults of a new buffer cost as much as filling it."""
        values = self._sums.zero_()
        for place, curvature in enumerate(curvatures):
            elements, slots = self._groups[place]
            if len(slots):
                key = place, curvature
                if key not in self._assemblers:
                    self._assemblers[key] = elements.assembler(curvature, slots, len(values))
                self._assemblers[key](z, values)
        for operator, upper, halves, slots in self._dense:
            entries = operator.matrices.flatten(1).gather(
                1, upper.expand(len(operator.matrices), -1)
            )
            values.index_add_(0, slots, entries.mul_(halves).view(-1))
        diagonal = self.pattern.diagonal
        values.index_add_(0, diagonal, values.index_select(0, diagonal))
        # Curvature may be infinite where the loss is fine, as for x ** 1.5 at 0.
        if not (values.is_cpu and math.isfinite(self.values.sum())):
            self.values.nan_to_num_(0, 0, 0)
        self._matrix.borrow(self.values)

    def multiply(self, v: Tensor) -> Tensor:
        return self._matrix.multiply(v)


class ElementHessians:
    """Those of a group at z, before they are summed."""

    def __init__(self, elements: Elements, z: Tensor) -> None:
        self._elements, self._z = elements, z
        self.index, self.pairs = elements.index, elements.pairs

    def entries(self, chosen: Tensor) -> Tensor:
        part = self._elements.subset(chosen)
        if part.is_symbolic:
            return part.runner(part.derivatives.halved("exact", part.group.pairs))(self._z)
        rows, columns = self.pairs.T
        return part.matrices(self._z, "exact")[:, rows, columns]
