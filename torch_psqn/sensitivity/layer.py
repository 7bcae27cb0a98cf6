"""A finished solve as a layer: its result, joined to all that its problem depends on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..closure.limits import box_of
from ..closure.start import Start
from ..closure.warning import warn
from ..devices import widened
from ..elements.split_loss import SplitLoss
from ..elements.whole import WholeElement, by_autograd
from ..run.run import Run
from ..solver.bounds import Box
from .graphs import Scalar
from .implicit import Solution, adjoint_at, without_adjoint
from .mixed import gradient_with_graph
from .optimum import Optimum, Stationarity, settle
from .shifted import irregular

_HOPELESS = ("non_finite", "unbounded", "infeasible")


def differentiable_solution(
    loss: Callable[..., Tensor], start: Start, bounds: Any, run: Run
) -> Tensor:
    """The flat point at which `run` ended, with a `grad_fn`."""
    variables, tracker = start.variables, run.objective.tracker
    x, status, memory_budget = run.started.point.x, run.stop.status, run.options.memory_budget
    if status in _HOPELESS:
        with torch.enable_grad():
            return Solution.apply(x.detach().requires_grad_(), x, without_adjoint(status))

    function = start.of_flat(loss)
    with torch.enable_grad():
        box = box_of(start.limits(bounds, keep_graph=True) or [], variables)
    split = _own_partition(tracker.loss, function, x)
    free, at_low = _sides(box, x, split)
    wide_box = box and Box(*(widened(side.detach()) for side in box))
    conditions = Stationarity(split, wide_box, free, memory_budget)
    optimum = settle(conditions, widened(x), may_move=status == "converged")
    _warn_of_doubts(optimum, status)
    point = optimum.point.to(x.dtype)
    if tracker.has_detached_parts:
        _check_detached(function, point, optimum)
    with torch.enable_grad():
        residual = gradient_with_graph(function, point, partial(_is_product, optimum))
        if box is not None:
            residual = torch.where(free, residual, x - torch.where(at_low, box.low, box.high))
        return Solution.apply(residual, x, adjoint_at(optimum, x, variables))


def _own_partition(loss: SplitLoss, function: Scalar, x: Tensor) -> SplitLoss:
    """A loss that did not split gets leaves of its own, so that its graphs stay valid."""
    if loss.structure is not None or loss.whole is None:
        return loss
    return SplitLoss(WholeElement(by_autograd(function), loss.whole.variables), x, loss.native)


def _sides(box: Box | None, x: Tensor, loss: SplitLoss) -> tuple[Tensor, Tensor]:
    """Which variables are free, and which of the others follow their lower bound."""
    if box is None:
        free = torch.ones_like(x, dtype=torch.bool)
        return free, ~free
    gradient = loss.gradient(x)
    return ~box.is_held(x, -gradient), torch.where(box.is_fixed, gradient >= 0, x <= box.low)


def _is_product(optimum: Optimum, v: Tensor, image: Tensor, tolerance: float = 0) -> bool:
    system = optimum.system
    expected = system.product(widened(v))
    error = torch.where(system.free, image - expected, 0) / system.units
    tolerance = tolerance or max(torch.finfo(v.dtype).eps, system.matrix.noise) ** (1 / 3)
    return bool(error.norm() <= tolerance * (v * system.units).norm())


def _check_detached(function: Scalar, point: Tensor, optimum: Optimum) -> None:
    """A detached shift, as in a logsumexp, changes no gradient. Detached weights do."""
    probe = irregular(point) * optimum.system.free
    step = torch.finfo(point.dtype).eps ** (1 / 3) * (float(point.abs().max()) or 1)
    ahead, behind = (by_autograd(function)(point + s * probe).gradient() for s in (step, -step))
    if not _is_product(optimum, probe, (ahead - behind) / (2 * step), 1e-2):
        warn(
            "The loss uses detached functions of the variables. Gradients through the solution "
            "treat them as constants, so they are not those of the whole solve.",
            RuntimeWarning,
        )


def _warn_of_doubts(optimum: Optimum, status: str) -> None:
    if status != "converged":
        cause = f"the solve ended as {status!r}, and they hold only at a minimum"
    elif optimum.doubt is not None:
        cause = optimum.doubt
    else:
        return
    warn(f"Gradients through this solution may be wrong: {cause}.", RuntimeWarning)
