"""What the dense solver needs to know of the parts of a loss."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from ..protocols import Point


class Expansion(NamedTuple):
    """The parts' values and derivatives: views of one table, with a row for each part."""

    value: Tensor
    magnitude: Tensor  # The sum of the terms' absolute values.
    gradient: Tensor
    steepness: Tensor  # [P, n]: the squared slopes of the residuals or predictions, summed,
    bends: Tensor  # and their squared curvatures. Both are 0 where they are not known.
    halves: Tensor  # [P, 1 or 2, n, n]: U + Uᵀ is the Hessian, and then its Gauss-Newton stand-in.

    @classmethod
    def of(cls, table: Tensor, n: int) -> "Expansion":
        halves = table[:, 2 + 3 * n :].unflatten(1, (-1, n, n))
        return cls._make((table[:, 0], table[:, 1], *table[:, 2 : 2 + 3 * n].split(n, 1), halves))

    def matrices(self) -> tuple[Tensor, Tensor]:
        """The Hessians and their stand-ins, which are the Hessians where there are no others."""
        # Curvature may be infinite where the loss is fine, as for x ** 1.5 at 0.
        both = (self.halves + self.halves.mT).nan_to_num_(0, 0, 0)
        return both[:, 0], both[:, -1]


class Parts(Protocol):
    """P parts that share no variable, each padded to n variables. `x` is the flat vector."""

    index: Tensor  # [P, n]: places in the flat vector; its length for padding.
    gained: float  # Since the start. The solver keeps it current where Hessians are costly.
    accuracy: float  # The relative error of an entry of the matrices.
    hessian_cost: int | None  # In runs of the closure; None if each trial brings true Hessians.

    @property
    def offset(self) -> float:
        """The loss, less the sum of all parts."""

    def expand(self, point: Point, is_first: bool) -> Tensor:
        """The table of an `Expansion` at the accepted point."""

    def carry_over(self, point: Point, last: Tensor) -> Tensor:
        """The same for a loss that has changed. Costly Hessians are those of the `last` table."""

    def try_out(self, x: Tensor, last: Callable[[], Tensor], last_x: Tensor) -> Tensor:
        """The table at a trial point. Costly Hessians are estimated from the `last` table."""

    def products(self, x: Tensor, here: Tensor, v: Tensor, exact: bool) -> Tensor:
        """The matrices times `v` [P, n], without the digits that forming them loses."""

    def rounding(self, x: Tensor) -> Tensor:
        """A bound on the rounding error of each value, or 0 where none is known."""

    def subset(self, chosen: Tensor) -> "Parts": ...
