"""CG with the diagonal as its preconditioner."""

import math
from collections.abc import Callable

from torch import Tensor

from ..kernels.stencil import stencil_product
from .system import System
from .truncated_cg import Progress, Solution, truncated_cg

# CG in float32 keeps its rate up to a condition number of about 10⁵, and so this many iterations.
_MOST_ITERATIONS, _LEAST_TOLERANCE = 300, 1e-4


def jacobi_cg(
    system: System,
    gradient: Tensor,
    radius: float,
    tolerance: float,
    has_patience: Callable[[Progress], bool] = lambda _: True,
    native: bool = False,
) -> Solution:
    """With `native`, a loose solve on a grid is first tried in float32, at a third of the cost."""
    wasted = 0
    if native and radius == math.inf and tolerance >= _LEAST_TOLERANCE:
        rough = _on_a_grid(system, gradient, tolerance, has_patience)
        if rough is not None:
            if rough.ending != "indefinite" and rough.iterations < _MOST_ITERATIONS:
                return rough
            wasted = rough.iterations
    solution = truncated_cg(
        system.product,
        gradient,
        radius=radius,
        tolerance=tolerance,
        has_patience=has_patience,
        precondition=system.diagonal().reciprocal().mul,
    )
    return solution._replace(iterations=wasted + solution.iterations)


def _on_a_grid(
    system: System, gradient: Tensor, tolerance: float, has_patience: Callable[[Progress], bool]
) -> Solution | None:
    """Scaled to a unit diagonal and a unit gradient, any system is within the range of float32."""
    model = system.model
    if system.shift is None or model.matrix_work != 0 or not model.has_exact_matrix:
        return None
    scales = system.on_free(system.diagonal().rsqrt())
    multiply = stencil_product(model.pattern(), model.matrix(), system.shift, scales)
    if multiply is None:
        return None
    scaled = gradient * scales
    if not 0 < (unit := float(scaled.abs().max())) < math.inf:
        return None

    def product(v: Tensor) -> Tensor:
        model.count_product()
        return multiply(v)

    solution = truncated_cg(
        product,
        scaled.div_(unit).float(),
        tolerance=tolerance,
        has_patience=lambda it: it.iterations < _MOST_ITERATIONS and has_patience(it),
        precondition=lambda r: r,
    )
    step = scales.mul_(solution.step).mul_(unit)
    return solution._replace(step=step, decrease=solution.decrease * unit * unit)
