"""One solver on one problem, with the settings and the stopping test of the paper's section 7."""

import math
import sys
import time
import warnings
from pathlib import Path

import torch

from torch_psqn import minimize, problems

RESULTS = Path(__file__).parent / "results"
IMAGES = Path(__file__).parents[1] / "docs" / "images"
TOLERANCE = 1e-6
MAX_EVALUATIONS = 50_000
# The pairs that torch.optim.LBFGS keeps: the paper's number, and torch's default.
TORCH_HISTORIES = {"torch-lbfgs-5": 5, "torch-lbfgs-100": 100}


def warm_up(methods: list[str]) -> None:
    """Keep imports and other costs of a first call out of the timings."""
    torch.set_num_threads(1)
    for method in methods:
        run("limit", 36, method, 0.1)


def run(name: str, n: int, method: str, cap: float) -> dict:
    """The time includes partitioning. Plain autograd judges whether the answer passes the test."""
    problem = problems.get(name, n)
    value, norm = _value_and_norm(problem, problem.x0)
    goal = TOLERANCE * max(norm, 1)
    began = time.perf_counter()
    if not math.isfinite(value + norm):
        x, counts = problem.x0, {"status": "non_finite", "nit": 0, "nfev": 1, "nhev": 0}
    elif method in TORCH_HISTORIES:
        x, counts = _torch_lbfgs(problem, TORCH_HISTORIES[method], goal, value, began + cap)
    else:
        try:
            x, counts = _psqn(problem, method, cap)
        except Exception as error:  # One failure must not cost the other runs.
            print(f"{method} on {name}, n = {n}: {error!r}", file=sys.stderr)
            x, counts = problem.x0, {"status": "error", "nit": 0, "nfev": 0, "nhev": 0}
    seconds = time.perf_counter() - began
    value, norm = _value_and_norm(problem, x)
    # The allowance is for the two gradients' different round-off.
    solved = counts["status"] == "converged" and norm <= 1.01 * goal and seconds <= cap
    outcome = {"solved": solved, "seconds": seconds, "fun": value, "grad_norm": norm}
    return {"name": name, "n": len(x), "method": method, **counts, **outcome}


def _value_and_norm(problem: problems.Problem, x: torch.Tensor) -> tuple[float, float]:
    gradient, value = torch.func.grad_and_value(problem.loss)(x.detach())
    return float(value), float(gradient.norm())


def _psqn(problem: problems.Problem, method: str, cap: float) -> tuple[torch.Tensor, dict]:
    settings = {} if method == "auto" else {"initial": "identity", "preconditioner": "none"}
    with warnings.catch_warnings(action="ignore"):
        result = minimize(
            problem.loss,
            problem.x0,
            method,
            gtol=TOLERANCE,
            gatol=TOLERANCE,
            max_eval=MAX_EVALUATIONS,
            max_iter=MAX_EVALUATIONS,
            max_time=cap,
            **settings,
        )
    return result.x, {key: getattr(result, key) for key in ("status", "nit", "nfev", "nhev")}


class _StopError(Exception):
    """Leaves LBFGS's step, which has no callback. The argument is the status."""


def _torch_lbfgs(
    problem: problems.Problem, history: int, goal: float, first_value: float, deadline: float
) -> tuple[torch.Tensor, dict]:
    """It stops at the first point that passes the test, even in the middle of a line search."""
    x = problem.x0.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [x],
        max_iter=MAX_EVALUATIONS,
        max_eval=MAX_EVALUATIONS,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=history,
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
        status = "max_eval" if evaluations >= MAX_EVALUATIONS else "stalled"
    except _StopError as stop:
        (status,) = stop.args
    nit = optimizer.state[x]["n_iter"]
    return x.detach(), {"status": status, "nit": nit, "nfev": evaluations, "nhev": 0}
