"""The matrix of a step's linear system: B, damped, on the variables that are free to move."""

from typing import NamedTuple

from torch import Tensor

from .protocols import Curvature
from .scaling import Scaling


class System(NamedTuple):
    """B + diag(shift), without the rows and columns that are `held`."""

    model: Curvature
    scaling: Scaling
    shift: Tensor | None = None
    held: Tensor | None = None

    def product(self, v: Tensor) -> Tensor:
        image = self.model.product(v)
        return self.on_free(image if self.shift is None else image.addcmul_(self.shift, v))

    def on_free(self, v: Tensor) -> Tensor:
        return v if self.held is None else v.masked_fill(self.held, 0)

    def diagonal(self) -> Tensor:
        """Positive, even where the matrix's own is not."""
        curvatures = self.scaling.curvatures
        return curvatures if self.shift is None else curvatures + self.shift

    def matrix(self) -> Tensor:
        """Values on the model's pattern. A held variable keeps a diagonal entry alone."""
        pattern, values = self.model.pattern(), self.model.matrix()
        if self.shift is not None:
            values = values.index_add(0, pattern.diagonal, self.shift)
        if self.held is not None:
            values = values.masked_fill(self.held[pattern.rows()] | self.held[pattern.indices], 0)
            values.index_add_(0, pattern.diagonal, self.diagonal() * self.held)
        return values
