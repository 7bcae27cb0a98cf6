"""What a preconditioner does, and the unit of its costs."""

from typing import Protocol

from torch import Tensor

from ..kernels.sparse import Pattern


class Preconditioner(Protocol):
    """An approximate or exact inverse of a positive definite matrix on a fixed pattern.

    The costs are in iterations of plain CG, and are estimated from the pattern alone, so that
    whatever is decided by them repeats from run to run.
    """

    name: str
    cost: float  # of one `factor`
    solve_cost: float  # of one `solve`

    def factor(self, values: Tensor) -> bool:
        """Take new values of the upper triangle, without keeping a reference to them.

        Return False if they prove not to be positive definite. Do not call `solve` then, until
        another `factor` has succeeded.
        """

    def solve(self, r: Tensor) -> Tensor:
        """Return the inverse times `r`, as a new tensor."""


class Invertible(Preconditioner, Protocol):
    """An exact factorisation, whose `solve` also takes a right-hand side in each row."""

    def selected_inverse(self) -> Tensor:
        """Return the entries of the inverse on the pattern. Takes as much memory as the factor."""


def in_iterations(work: float, pattern: Pattern) -> float:
    """Convert work to iterations of plain CG on the pattern.

    A unit of work is one stored entry of a matrix-vector product, about a nanosecond. The weights
    of all work estimates in this package were fitted to meshes, pose graphs and bundle adjustments
    on two cores, and hold to a factor of about two.
    """
    return work / (40_000 + pattern.nnz + 5 * pattern.size)


def host_slowness(pattern: Pattern) -> float:
    """By how much more work on the host counts, beside an iteration on the pattern's device.

    Not measured: a GPU is taken to launch as slowly as Python, and to have ten times the bandwidth.
    """
    if pattern.device.type == "cpu":
        return 1.0
    traffic = pattern.nnz + 5 * pattern.size
    return (40_000 + traffic) / (40_000 + traffic / 10)
