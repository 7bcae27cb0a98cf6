"""What the solver needs to know of a loss, and of the model B of its Hessian."""

from typing import NamedTuple, Protocol

from torch import Tensor

from ..kernels.sparse import Pattern

# `matrix_work` per variable above which a matrix with internal variables is not worth forming.
DENSEST_MATRIX = 2000


class Point(NamedTuple):
    x: Tensor
    value: float
    magnitude: float  # The sum of the terms' absolute values, which sets the round-off.
    gradient: Tensor


class Curvature(Protocol):
    """The model B at the current point."""

    @property
    def is_learnt(self) -> bool:
        """Whether a part of it is quasi-Newton."""

    @property
    def can_switch(self) -> bool:
        """Whether `prefer_exact` has any effect."""

    @property
    def starts_exact(self) -> bool:
        """Whether to try exact Hessians before their convex stand-ins."""

    @property
    def matrix_work(self) -> float | None:
        """Multiplications that `matrix` needs beyond assembly; None if there is no matrix."""

    @property
    def omits_sums(self) -> bool:
        """Whether `matrix` lacks a part of low rank, and so may be indefinite where B is not."""

    @property
    def is_invertible(self) -> bool:
        """Whether `inverse` may succeed."""

    def product(self, v: Tensor) -> Tensor: ...

    def diagonal(self) -> Tensor: ...

    def pattern(self) -> Pattern: ...

    def matrix(self) -> Tensor:
        """The values on `pattern` of B, or of a matrix close to it, until the model moves."""

    def inverse(self, r: Tensor) -> Tensor | None:
        """B⁻¹r, or None unless B is positive definite."""

    def prefer_exact(self, exact: bool) -> None:
        """Use exact Hessians in place of Gauss-Newton or convexified matrices, or go back."""


class Objective(Protocol):
    """Points are never changed in place."""

    @property
    def model(self) -> Curvature: ...

    @property
    def eps(self) -> float:
        """The relative round-off of the variables and of the loss."""

    @property
    def native(self) -> bool:
        """Whether the compiled kernels may be used."""

    def representable(self, x: Tensor) -> Tensor:
        """`x` as the parameters would hold it."""

    def value(self, x: Tensor) -> tuple[float, float]:
        """The loss and its magnitude."""

    def gradient(self, x: Tensor) -> Tensor: ...

    def advance(self, point: Point) -> Point:
        """Bring the model to an accepted point. Return the point as the loss now sees it."""
