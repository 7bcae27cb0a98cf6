"""What a solver offers, and what it needs to know of a loss and of its model B."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..kernels.sparse import Pattern
from ..linear import Cells
from .bounds import Box

# `matrix_work` per variable above which a matrix with internal variables is not worth forming.
DENSEST_MATRIX = 2000


class Point(NamedTuple):
    x: Tensor
    value: float
    magnitude: float  # The sum of the terms' absolute values, which sets the round-off.
    gradient: Tensor


class Stop(NamedTuple):
    status: str
    message: str


# The loss has changed its structure, and needs another kind of solver.
OUTGROWN = Stop("running", "The loss has outgrown its solver.")


class Report(NamedTuple):
    radius: float
    accepted: bool
    cg_iterations: int


class Tolerances(NamedTuple):
    gtol: float | None
    gatol: float | None
    f_target: float | None
    tolerance_grad: float | None
    tolerance_change: float | None
    ctol: float | None = None

    @property
    def uses_default_test(self) -> bool:
        return self.gtol is None and self.gatol is None


class Minimiser(Protocol):
    """`point` is the last accepted one. `stop` is set once there is nothing more to do."""

    point: Point
    grad_norm: float
    box: Box | None
    stop: Stop | None

    @property
    def preconditioner(self) -> str: ...

    def follow(
        self, point: Point, box: Box | None, tolerances: Tolerances, *, is_changed: bool
    ) -> None:
        """Go on from where the last call ended, unless the loss, point or bounds have changed."""

    def iterate(self, evaluations: float) -> Report:
        """One iteration, with at most so many evaluations of the loss."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: dict[str, Any]) -> None: ...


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
    def has_exact_matrix(self) -> bool:
        """Whether `matrix` is all of B."""

    @property
    def is_invertible(self) -> bool:
        """Whether `inverse` may succeed."""

    def product(self, v: Tensor) -> Tensor: ...

    def count_product(self) -> None:
        """Note a product that was made with `matrix`."""

    def diagonal(self) -> Tensor: ...

    def pattern(self) -> Pattern: ...

    def matrix(self) -> Tensor:
        """The values on `pattern` of B, or of a matrix close to it, until the model moves."""

    def cells(self) -> Sequence[Cells]:
        """The elements here, from which multigrid learns the shape of a mesh."""

    def inverse(self, r: Tensor) -> Tensor | None:
        """B⁻¹r, or None unless B is positive definite."""

    def prefer_exact(self, exact: bool) -> None:
        """Use exact Hessians in place of Gauss-Newton or convexified matrices, or go back."""


class Misfits(Protocol):
    """How the elements fared over a step, by variable."""

    @property
    def count(self) -> int:
        """Of the parts that share no variable."""

    def caution(self, x: Tensor) -> Tensor:
        """Its elements' loss, over the squared length in which they stay linear."""

    def shares(self, x: Tensor, step: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
        """How much higher its elements end than predicted, and their sᵀBs/2."""

    def is_worse(self, x: Tensor, end: Tensor, noise: float) -> Tensor:
        """Whether its part ends higher than it began."""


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

    @property
    def may_change(self) -> bool:
        """Whether `advance` may answer with other constants or terms."""

    def exact_model(self) -> Curvature | None:
        """A model whose matrix is the Hessian, after `prefer_exact`; None if that is too costly."""

    def hessian_product(self, v: Tensor) -> Tensor | None:
        """At the accepted point. None if only differences of gradients can give it."""

    def misfits(self) -> Misfits | None:
        """None unless all of the loss is in elements that can be judged alone."""

    def count_point(self) -> None:
        """Note a value and a gradient that were computed elsewhere."""

    def note_non_finite(self, x: Tensor) -> None:
        """A trial failed there. Should the run stall, that is likely to be why."""

    def names_of(self, positions: Sequence[int]) -> str: ...

    def representable(self, x: Tensor) -> Tensor:
        """`x` as the parameters would hold it."""

    def value(self, x: Tensor) -> tuple[float, float]:
        """The loss and its magnitude."""

    def gradient(self, x: Tensor) -> Tensor: ...

    def advance(self, point: Point) -> Point:
        """Bring the model to an accepted point. Return the point as the loss now sees it."""
