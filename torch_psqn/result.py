"""What a run found."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from .display.convergence import plot_convergence
from .display.result_report import result_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Columns(NamedTuple):
    nit: int
    fun: float
    grad_norm: float
    radius: float
    accepted: bool
    cg_iterations: int
    seconds: float


class Iteration(_Columns):
    """The state after an iteration; number 0 is the start.

    `violation` is an attribute alone, so that an entry unpacks into seven values.
    """

    violation: float = 0.0

    def with_violation(self, violation: float) -> "Iteration":
        if violation:  # Most runs have none, and then need no dict for each entry.
            self.violation = violation
        return self


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The last accepted point, why the run ended there, and what it cost.

    Attributes:
        x: The point, shaped like `x0`.
        fun, grad_norm: The loss there, and the 2-norm of its gradient, projected on any bounds.
        success, status, message: Whether a stopping test was met, why the run ended, and details.
        nit, nfev, njev, nhev: Iterations, values, gradients and products B·v.
        method, models, preconditioner: What ran.
        history: The start, then each iteration.
        violation: The largest violation of a constraint, in its own units.
        multipliers: For each constraint a tensor λ like its value: ∇f + Σ λᵀ∇c = 0 off the bounds.
    """

    x: Any
    fun: float
    grad_norm: float
    success: bool
    status: str
    message: str
    nit: int
    nfev: int
    njev: int
    nhev: int
    method: str
    models: tuple[str, ...]
    preconditioner: str
    history: list[Iteration]
    violation: float = 0.0
    multipliers: tuple[Tensor, ...] = ()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the convergence on `ax` or on a new figure. Needs matplotlib."""
        return plot_convergence(self, ax)

    def __repr__(self) -> str:
        return result_report(self).text()

    def _repr_html_(self) -> str:
        return result_report(self).html()
