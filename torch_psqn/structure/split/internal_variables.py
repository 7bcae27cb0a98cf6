"""Long sums, kept as entries of the extended vector and never written out.

Affine ones are LANCELOT's internal variables, rows of one sparse matrix: elements index
[x, A x + b, 0]. For those that are not affine, see `long_sums.py`.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..graph.budget import MAX_ENTRIES
from ..graph.nodes import Degree, Largest, Summed
from ..graph.positions import Array, Positions, Run, as_array
from ..graph.pullback import Pullback, Share, pull_back

# Nonlinear addends in one element. A lone sum gains nothing from the kernels' lanes, so has fewer.
LONGEST_WRITTEN_OUT, _LONGEST_ALONE = 256, 64


class Block(NamedTuple):
    """A node whose entries stand in the extended vector from `start` on."""

    node: Summed | Largest
    start: int

    @property
    def length(self) -> int:
        """A nonlinear node's entries are followed by as many factors for their terms."""
        return self.node.size * (1 if self.node.degree == Degree.AFFINE else 2)

    def pull_back(self) -> Pullback:
        node = self.node
        if isinstance(node, Largest):
            rows = np.arange(node.source.size) // node.width
            entries = Share(Run(0, 1, node.source.size), 1.0, rows)
            return Pullback(np.zeros(node.size), [], [(node.source, entries)])
        sums = Share(Run(0, 1, node.size), 1.0, np.arange(node.size) if node.size > 1 else None)
        return pull_back([(node, sums)], node.size)


class InternalVariables:
    def __init__(self, n_variables: int) -> None:
        self.n_variables = n_variables
        self.blocks: list[Block] = []
        self.size = 0
        self._starts: dict[int, int] = {}
        self._maps: dict[int, tuple[sp.csr_array, Array]] = {}

    def takes(self, node: Summed | Largest) -> bool:
        if node.degree == Degree.AFFINE:
            return True
        is_long = node.width > (LONGEST_WRITTEN_OUT if node.size > 1 else _LONGEST_ALONE)
        return (is_long or isinstance(node, Largest)) and node.source.size <= MAX_ENTRIES

    def positions_of(self, node: Summed | Largest, positions: Positions) -> Array:
        """Where entries of a node stand in the extended vector. Gaps stay."""
        if node.serial not in self._starts:
            block = Block(node, self.n_variables + self.size)
            self.blocks.append(block)
            self._starts[node.serial] = block.start
            self.size += block.length
        entries = as_array(positions)
        return np.where(entries < 0, -1, entries + self._starts[node.serial])

    def reload(self) -> None:
        for block in self.blocks:
            if block.node.degree == Degree.AFFINE:
                self.load(block, block.pull_back())

    def load(self, block: Block, found: Pullback) -> None:
        """Take the affine part of a block."""
        shares = [*found.linear, Share(np.zeros(0, int), 0.0)]
        weights = np.concatenate([share.weight_array() for share in shares])
        rows = np.concatenate([share.row_array() for share in shares])
        columns = np.concatenate([as_array(share.positions) for share in shares])
        matrix = sp.coo_array((weights, (rows, columns)), (block.length, self.n_variables))
        offset = np.concatenate([found.offset, np.ones(block.length - block.node.size)])
        self._maps[block.start] = matrix.tocsr(), offset

    def affine_map(self) -> tuple[sp.csr_array, Array]:
        """A and b. The pattern of A is structural: it keeps entries that happen to be zero."""
        if not self.blocks:
            return sp.csr_array((0, self.n_variables)), np.zeros(0)
        matrices, offsets = zip(*(self._maps[block.start] for block in self.blocks), strict=True)
        return sp.vstack(matrices, format="csr"), np.concatenate(offsets)

    def count_variables(self, entries: Array) -> int:
        """About how many variables some distinct entries of the extended vector read."""
        total = int((entries < self.n_variables).sum())
        for node, start in self.blocks:
            n_read = int(((entries >= start) & (entries < start + node.size)).sum())
            total += n_read * node.width if isinstance(node, Summed) else 0
        return min(total, self.n_variables)
