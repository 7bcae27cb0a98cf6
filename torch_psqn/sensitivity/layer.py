"""A finished solve as a layer: its result, joined to all that its problem depends on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..closure.limits import box_of
from ..closure.start import Start
from ..closure.warning import warn
from ..constrained.minimiser import ConstrainedMinimiser
from ..constraint import Constraint
from ..devices import widened
from ..elements.split_loss import SplitLoss
from ..elements.whole import WholeElement, by_autograd
from ..run.run import Run
from ..solver.bounds import Box
from .graphs import Scalar
from .hessian import Hessian
from .implicit import Embedding, Solution, adjoint_at, without_adjoint
from .lagrangian import Lagrangian
from .mixed import gradient_with_graph
from .optimum import Optimum, Stationarity, settle
from .parts import at_no_minimum
from .shifted import irregular

_HOPELESS = ("non_finite", "unbounded", "infeasible")


def differentiable_solution(
    loss: Callable[..., Tensor], constraints: list[Constraint], start: Start, bounds: Any, run: Run
) -> Tensor:
    """The flat point at which `run` ended, with a `grad_fn`."""
    solver, status = run.driver.started, run.stop.status
    x, function = solver.point.x, start.of_flat(loss)
    with torch.enable_grad():
        if status in _HOPELESS:
            return Solution.apply(function(x.detach().requires_grad_()), x, without_adjoint(status))
        box = box_of(start.limits(bounds, keep_graph=True) or [], start.variables)
    embedding, is_comparable = None, True
    if isinstance(solver, ConstrainedMinimiser):
        function = lagrangian = Lagrangian(loss, constraints, start, run, solver)
        optimum, point, embedding = lagrangian.optimum, lagrangian.point, lagrangian.embedding
        free, pushes_down = lagrangian.free, lagrangian.pushes_down
        is_comparable = not lagrangian.has_new_variables
    else:
        optimum, free, pushes_down = _stationary(function, box, run)
        point = optimum.point.to(x.dtype)
    _warn_of_doubts(optimum, status)
    is_hessian = partial(_is_product, optimum, embedding) if is_comparable else _is_finite
    if run.objective.tracker.has_detached_parts and is_comparable:
        _check_detached(function, point, is_hessian)
    with torch.enable_grad():
        residual = gradient_with_graph(function, point, is_hessian)
        if box is not None:
            is_nearer_low = torch.where(box.is_fixed, pushes_down, x - box.low <= box.high - x)
            held = x - torch.where(is_nearer_low, box.low, box.high)
            residual = torch.cat([torch.where(free, residual[: len(x)], held), residual[len(x) :]])
        return Solution.apply(residual, x, adjoint_at(optimum, embedding, start.variables))


def _stationary(function: Scalar, box: Box | None, run: Run) -> tuple[Optimum, Tensor, Tensor]:
    """With no constraints. Also the variables that no bound holds, and the gradient's signs."""
    x = run.driver.started.point.x
    loss = _own_partition(run.objective.tracker.loss, function, x)
    free = pushes_down = torch.ones_like(x, dtype=torch.bool)
    if box is not None:
        gradient = loss.gradient(x)
        free, pushes_down = ~box.is_held(x, -gradient), gradient >= 0
        box = Box(*(widened(side.detach()) for side in box))
    budget, may_move = run.options.memory_budget, run.stop.status == "converged"
    optimum = settle(Stationarity(loss, box, free, budget), widened(x), may_move=may_move)
    hessian = optimum.system.matrix
    assert isinstance(hessian, Hessian)
    if optimum.is_damped and (failed := at_no_minimum(hessian, free, budget)) is not None:
        # The shift that these need would spoil the gradients of all the others.
        rest = Stationarity(loss, box, free & ~failed, budget)
        optimum = settle(rest, widened(x), may_move=may_move)._replace(left_out=failed)
        names = run.closure.variables.names_of(failed.nonzero()[:, 0].tolist())
        warn(f"No gradient flows through {names}, which are at no minimum.", RuntimeWarning)
    return optimum, free, pushes_down


def _own_partition(loss: SplitLoss, function: Scalar, x: Tensor) -> SplitLoss:
    """A loss that did not split gets leaves of its own, so that its graphs stay valid."""
    if loss.structure is not None or loss.whole is None:
        return loss
    return SplitLoss(WholeElement(by_autograd(function), loss.whole.variables), x, loss.native)


def _is_product(
    optimum: Optimum, embedding: Embedding | None, v: Tensor, image: Tensor, tolerance: float = 0
) -> bool:
    """Whether `image` is what the elements make of the Hessian times `v`."""
    system = optimum.system
    tolerance = tolerance or max(torch.finfo(v.dtype).eps, system.matrix.noise) ** (1 / 3)
    v, image = (part.to(system.units.device).to(system.units.dtype) for part in (v, image))
    if embedding is not None:
        (places, scales), zeros = embedding, torch.zeros_like(system.units)
        v = zeros.index_copy(0, places, v * scales[0] / scales)
        image = system.product(v).index_copy(0, places, image * scales)
    error = torch.where(system.free, image - system.product(v), 0) / system.units
    return bool(error.norm() <= tolerance * (v * system.units).norm())


def _is_finite(_: Tensor, image: Tensor) -> bool:
    return bool(image.isfinite().all())


def _check_detached(function: Scalar, point: Tensor, is_hessian: Callable[..., bool]) -> None:
    """A detached shift, as in a logsumexp, changes no gradient. Detached weights do."""
    probe = irregular(point)
    step = torch.finfo(point.dtype).eps ** (1 / 3) * (float(point.abs().max()) or 1)
    ahead, behind = (by_autograd(function)(point + s * probe).gradient() for s in (step, -step))
    if not is_hessian(probe, (ahead - behind) / (2 * step), 1e-2):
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
