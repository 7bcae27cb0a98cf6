"""Long sums of nonlinear terms inside a nonlinear function: LANCELOT's group separability.

Such a sum s = Σ fᵢ is an entry of the extended vector, and the fᵢ are elements like any other.
Each is multiplied by a second entry, which is 1 while s is computed and then ∂loss/∂s. So the
elements' matrices add up to the Hessian over the extended vector, as they do for affine sums.
"""

import numpy as np

from ..graph.nodes import Constant, Largest, UnsplittableError
from ..graph.positions import Array, as_array
from .families import Family, FamilyFinder
from .group import Group
from .internal_variables import Block, InternalVariables

# So few sums add only a low rank to the Hessian, however many variables they share.
_FEW_SUMS = 32
# More of them fill it. Past this many entries, a layer of a network is at work.
_MOST_FILLED = 30_000_000
# Each is a pass of its own, in Python.
MOST_LONG_SUMS = 200


class LongSum:
    """The terms of a block. Those of a `Largest` are its candidates, and no part of the loss."""

    def __init__(self, block: Block, internal: InternalVariables) -> None:
        self.block, self._internal = block, internal
        self.is_largest = isinstance(block.node, Largest)
        self.size = block.node.size
        self.groups: list[Group] = []
        self.families: list[Family] = []
        self._weights: list[Constant] = []
        found, finder = block.pull_back(), FamilyFinder(internal)
        internal.load(block, found)
        for node, share in found.terms:
            self._weights.append(Constant(share.weights))
            factors = block.start + self.size + share.row_array()
            self.families += finder.find(node, share.positions, self._weights[-1], factors)
        if self.size > _FEW_SUMS:
            self._check_cost()

    def reload(self) -> None:
        found = self.block.pull_back()
        self._internal.load(self.block, found)
        for weights, (_, share) in zip(self._weights, found.terms, strict=True):
            weights.load(share.weights)

    def owners(self, group: Group) -> Array:
        """Which entry of the block each element belongs to."""
        factors = group.index - (self.block.start + self.size)
        return factors[(factors[:, 0] >= 0) & (factors[:, 0] < self.size)][0]

    def _check_cost(self) -> None:
        """Judge many sums by the first."""
        read = []
        for expander, row, factor in self.families:
            assert factor is not None
            rows = expander.program.rows
            is_first = as_array(expander.slots[rows[rows[factor].args[0]].detail])
            is_first = is_first == self.block.start + self.size
            slots = (expander.slots[rows[leaf].detail] for leaf in expander.sizes.support(row))
            read += [as_array(at)[is_first] for at in slots]
        entries = np.unique(np.concatenate([np.zeros(0, int), *read]))
        width = self._internal.count_variables(entries[entries >= 0])
        if self.size * width**2 > _MOST_FILLED:
            reason = f"makes {self.size} long sums of {width} variables each"
            raise UnsplittableError(reason, self.block.node)
