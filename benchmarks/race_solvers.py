"""The solvers of the race. Each takes a workload and says whether it reached the target."""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from workloads import Workload

import torch_psqn

Solver = Callable[[Workload], bool]
FlatLoss = Callable[[Tensor], Tensor]
FlatSolver = Callable[[FlatLoss, Tensor], None]


class _Reached(BaseException):
    """Not an Exception, so that no solver's error handling swallows it."""


def _psqn(work: Workload) -> bool:
    result = torch_psqn.minimize(work.loss, work.start, f_target=work.target, gtol=0)
    # The loss itself judges the answer. Its round-off differs from that of the elements' sum.
    return work.loss(*result.x).item() <= work.target + 1e-11 * abs(work.target)


def psqn_in_a_loop(work: Workload) -> bool:
    """As one writes it for LBFGS. The target is tested only between steps."""
    parameters = [x.clone().requires_grad_() for x in work.start]
    optimizer = torch_psqn.PSQN(parameters)

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = work.loss(*parameters)
        value.backward()
        return value

    while True:
        optimizer.step(closure)
        if (is_reached := closure().item() <= work.target) or optimizer.result.success:
            return is_reached


def _peer(solve: FlatSolver) -> Solver:
    """Stop a peer as soon as it evaluates any point that meets the target."""

    def run(work: Workload) -> bool:
        sizes = [x.numel() for x in work.start]

        def loss(flat: Tensor) -> Tensor:
            parts = zip(flat.split(sizes), work.start, strict=True)
            value = work.loss(*(part.view(x.shape) for part, x in parts))
            if value.item() <= work.target:
                raise _Reached
            return value

        try:
            solve(loss, torch.cat([x.flatten() for x in work.start]))
        except _Reached:
            return True
        return False

    return run


def _torch_lbfgs(loss: FlatLoss, x: Tensor) -> None:
    optimizer = torch.optim.LBFGS(
        [x.requires_grad_()],
        max_iter=10**6,
        max_eval=10**7,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=10,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss(x)
        value.backward()
        return value

    optimizer.step(closure)


def _scipy_lbfgsb(loss: FlatLoss, x: Tensor) -> None:
    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = torch.autograd.functional.vjp(loss, torch.tensor(point))
        return value.item(), gradient.numpy()

    limits = {"maxiter": 10**6, "maxfun": 10**7, "ftol": 0, "gtol": 0}
    scipy.optimize.minimize(
        value_and_gradient, x.numpy(), jac=True, method="L-BFGS-B", options=limits
    )


def _pytorch_minimize(method: str) -> FlatSolver:
    def solve(loss: FlatLoss, x: Tensor) -> None:
        import torchmin

        torchmin.minimize(loss, x, method=method, tol=1e-30, max_iter=10**6)

    return solve


PYTORCH_MINIMIZE = ("newton-cg", "trust-ncg")
SOLVERS: dict[str, Solver] = {
    "psqn": _psqn,
    "torch-lbfgs": _peer(_torch_lbfgs),
    "scipy-lbfgsb": _peer(_scipy_lbfgsb),
    **{method: _peer(_pytorch_minimize(method)) for method in PYTORCH_MINIMIZE},
}
