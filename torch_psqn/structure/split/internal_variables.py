"""Long affine sums of the variables, kept as rows of one sparse matrix and never unrolled.

These are LANCELOT's internal variables. Elements index the extended vector [x, A x + b, 0].
"""

import numpy as np
import scipy.sparse as sp

from ..graph.nodes import Node
from ..graph.positions import Array, Positions, Run, as_array
from ..graph.pullback import Share, pull_back


class InternalVariables:
    def __init__(self, n_variables: int) -> None:
        self.n_variables = n_variables
        self._blocks: dict[int, tuple[Node, int, sp.csr_array, Array]] = {}
        self.size = 0

    def positions_of(self, node: Node, positions: Positions) -> Array:
        """Where entries of an affine node stand in the extended vector. Gaps stay."""
        if node.serial not in self._blocks:
            self._blocks[node.serial] = node, self.n_variables + self.size, *self._map_of(node)
            self.size += node.size
        entries = as_array(positions)
        return np.where(entries < 0, -1, entries + self._blocks[node.serial][1])

    def reload(self) -> None:
        for serial, (node, start, _, _) in self._blocks.items():
            self._blocks[serial] = node, start, *self._map_of(node)

    def affine_map(self) -> tuple[sp.csr_array, Array]:
        """A and b. The pattern of A is structural: it keeps entries that happen to be zero."""
        blocks = list(self._blocks.values())
        if not blocks:
            return sp.csr_array((0, self.n_variables)), np.zeros(0)
        matrix = sp.vstack([block[2] for block in blocks], format="csr")
        return matrix, np.concatenate([block[3] for block in blocks])

    def _map_of(self, node: Node) -> tuple[sp.csr_array, Array]:
        whole = Share(Run(0, 1, node.size), 1.0, np.arange(node.size))
        found = pull_back([(node, whole)], node.size)
        shares = [*found.linear, Share(np.zeros(0, int), 0.0, np.zeros(0, int))]
        weights = np.concatenate([share.weight_array() for share in shares])
        rows = np.concatenate([np.asarray(share.rows) for share in shares])
        columns = np.concatenate([as_array(share.positions) for share in shares])
        shape = node.size, self.n_variables
        return sp.coo_array((weights, (rows, columns)), shape).tocsr(), found.offset
