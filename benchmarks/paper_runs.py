"""One solver on one problem, with the settings and the stopping test of the paper's section 7."""

import math
import sys
import time
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from unittest.mock import patch

import torch

from torch_psqn import minimize, problems
from torch_psqn.operators.dense import DenseOperator

RESULTS = Path(__file__).parent / "results"
IMAGES = Path(__file__).parents[1] / "docs" / "images"
TOLERANCE = 1e-6
MAX_EVALUATIONS = 50_000
PEER, PAIRS = "torch-lbfgs", 5
WITH_RESETS = "pbfgs-reset"


def warm_up(methods: list[str]) -> None:
    """Keep imports and other costs of a first call out of the timings."""
    torch.set_num_threads(1)
    for method in methods:
        run("limit", 36, method, 3, 60)


def run(name: str, n: int, method: str, max_iter: int, cap: float) -> dict:
    """The CPU time includes partitioning. Plain autograd judges whether the answer passes."""
    problem = problems.get(name, n)
    value, norm = _value_and_norm(problem, problem.x0)
    goal = TOLERANCE * max(norm, 1)
    began = time.process_time()
    if not math.isfinite(value + norm):
        x, counts = problem.x0, {"status": "non_finite", "nit": 0, "nfev": 1, "nhev": 0}
    elif method == PEER:
        x, counts = _torch_lbfgs(problem, goal, value, max_iter, time.perf_counter() + cap)
    else:
        try:
            x, counts = _psqn(problem, method, max_iter, cap)
        except Exception as error:  # One failure must not cost the other runs.
            print(f"{method} on {name}, n = {n}: {error!r}", file=sys.stderr)
            x, counts = problem.x0, {"status": "error", "nit": 0, "nfev": 0, "nhev": 0}
    seconds = time.process_time() - began
    value, norm = _value_and_norm(problem, x)
    # The allowance is for the two gradients' different round-off.
    solved = counts["status"] == "converged" and norm <= 1.01 * goal
    outcome = {"solved": solved, "seconds": seconds, "fun": value, "grad_norm": norm}
    return {"name": name, "n": len(x), "method": method, **counts, **outcome}


def _value_and_norm(problem: problems.Problem, x: torch.Tensor) -> tuple[float, float]:
    gradient, value = torch.func.grad_and_value(problem.loss)(x.detach())
    return float(value), float(gradient.norm())


def _resetting() -> AbstractContextManager:
    """PBFGS as in PartitionedStructures.jl, with two rules that the paper does not spell out.

    An element skips its update unless sᵀy exceeds the machine's epsilon, and returns to the
    identity at its fifth skip in a row.
    """
    plain, skips = DenseOperator.update, {}

    def update(operator: DenseOperator, step: torch.Tensor, y: torch.Tensor) -> None:
        is_curved = (operator._gather(step) * y).sum(1) > torch.finfo(y.dtype).eps
        plain(operator, step, y * is_curved[:, None])
        count = torch.where(is_curved, 0, skips.get(operator, 0) + 1)
        operator.matrices[count == 5] = torch.eye(y.shape[1], dtype=y.dtype)
        skips[operator] = count % 5

    return patch.object(DenseOperator, "update", update)


def _psqn(
    problem: problems.Problem, method: str, max_iter: int, cap: float
) -> tuple[torch.Tensor, dict]:
    settings = {} if method == "auto" else {"initial": "identity", "preconditioner": "none"}
    rules = _resetting() if method == WITH_RESETS else nullcontext()
    with warnings.catch_warnings(action="ignore"), rules:
        result = minimize(
            problem.loss,
            problem.x0,
            "pbfgs" if method == WITH_RESETS else method,
            gtol=TOLERANCE,
            gatol=TOLERANCE,
            max_eval=MAX_EVALUATIONS,
            max_iter=max_iter,
            max_time=cap,
            **settings,
        )
    return result.x, {key: getattr(result, key) for key in ("status", "nit", "nfev", "nhev")}


class _StopError(Exception):
    """Leaves LBFGS's step, which has no callback. The argument is the status."""


def _torch_lbfgs(
    problem: problems.Problem, goal: float, first_value: float, max_iter: int, deadline: float
) -> tuple[torch.Tensor, dict]:
    """It stops at the first point that passes the test, even in the middle of a line search."""
    x = problem.x0.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [x],
        max_iter=max_iter,
        max_eval=MAX_EVALUATIONS,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=PAIRS,
        line_search_fn="strong_wolfe",
    )
    evaluations = 0

    def closure() -> torch.Tensor:
        nonlocal evaluations
        evaluations += 1
        optimizer.zero_grad()
        loss = problem.loss(x)
        loss.backward()
        if x.grad.norm() <= goal and loss <= first_value:
            raise _StopError("converged")
        if time.perf_counter() > deadline:
            raise _StopError("max_time")
        return loss

    try:
        optimizer.step(closure)
        status = "max_iter" if optimizer.state[x]["n_iter"] == max_iter else "stalled"
        status = "max_eval" if evaluations >= MAX_EVALUATIONS else status
    except _StopError as stop:
        (status,) = stop.args
    nit = optimizer.state[x]["n_iter"]
    return x.detach(), {"status": status, "nit": nit, "nfev": evaluations, "nhev": 0}
