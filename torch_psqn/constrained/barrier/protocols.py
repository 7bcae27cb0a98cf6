"""What the interior-point method needs to know of a program. All is in float64."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from ...kernels.sparse import Pattern


class Values(NamedTuple):
    value: float
    magnitude: float  # The sum of the terms' absolute values, which sets the round-off.
    rows: Tensor


class Slopes(NamedTuple):
    gradient: Tensor
    jacobian: Tensor  # The entries at `jacobian_rows` and `jacobian_columns`.


class LowRank(NamedTuple):
    """The pattern of `rank` sparse vectors: the vector and the variable of each entry."""

    rank: int
    owners: Tensor
    variables: Tensor


class Hessian(NamedTuple):
    """The values on a pattern, plus Σ sign · vector · vectorᵀ on a `LowRank`.

    `convex` gives it with learnt elements made convex: one wrong guess must not shift them all.
    """

    values: Tensor
    vectors: Tensor | None = None
    signs: Tensor | None = None
    convex: "Callable[[], Hessian] | None" = None


class Cones(NamedTuple):
    """v[heads[k]] is at least the length of v[tails[owners == k]]."""

    heads: Tensor
    tails: Tensor
    owners: Tensor


class HessianLayout(Protocol):
    pattern: Pattern
    low_rank: LowRank | None
    is_curved: Tensor  # For each variable, whether it may have an entry.
    is_exact: bool


class SmoothProgram(Protocol):
    size: int
    n_rows: int
    native: bool
    row_low: Tensor
    row_high: Tensor
    jacobian_rows: Tensor
    jacobian_columns: Tensor
    cones: Cones | None

    @property
    def curvature(self) -> HessianLayout: ...

    def values(self, v: Tensor) -> Values: ...

    def slopes(self, v: Tensor) -> Slopes: ...

    def hessian(self, v: Tensor, scale: float, multipliers: Tensor) -> Hessian:
        """Of scale · f + multipliers · c."""
