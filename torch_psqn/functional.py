"""`minimize`: solve in one call."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .closure.calling import Closure
from .closure.limits import box_of
from .closure.modes import solver_modes
from .closure.reuse import Loan
from .closure.start import Start
from .closure.warning import warn
from .constrained.minimiser import ConstrainedMinimiser
from .constraint import constraints_of
from .distributed.team import team_of
from .options import DEFAULT_MEMORY_BUDGET, Options, check_callback, refuse_unknown
from .result import Result
from .run.journal import Journal
from .run.run import Callback, Run
from .sensitivity.layer import differentiable_solution

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def minimize(
    loss: Callable[..., Tensor],
    x0: Any,
    method: str = "auto",
    *,
    max_iter: int = 10_000,
    max_eval: int | None = None,
    max_time: float | None = None,
    gtol: float | None = None,
    gatol: float | None = None,
    f_target: float | None = None,
    bounds: Any = None,
    differentiable: bool = False,
    constraints: Any = None,
    ctol: float | None = None,
    region: str = "auto",
    memory: int = 5,
    initial: str = "scaled",
    preconditioner: str | None = "auto",
    backend: str = "auto",
    memory_budget: int = DEFAULT_MEMORY_BUDGET,
    callback: Callback | None = None,
    progress: bool = False,
    process_group: "ProcessGroup | None" = None,
    global_indices: Any = None,
    **unknown: Any,
) -> Result:
    """Minimise `loss(x0)`, or `loss(*x0)` for a tuple. `x0` is left alone.

    docs/reference.md describes the options.
    """
    given = locals()
    if unknown:
        refuse_unknown("minimize", unknown, list(inspect.signature(minimize).parameters)[2:-1])
    team = team_of(process_group, global_indices)
    needs_graph = differentiable and torch.is_grad_enabled()
    with team or nullcontext(), solver_modes() as as_caller:
        options = Options.of(given)
        check_callback(callback)
        if differentiable and team is not None:
            raise NotImplementedError(
                "differentiable=True does not work with process_group. Solve in one process."
            )
        start = Start(x0)
        if team is not None:
            team.global_indices = start.by_tensor(global_indices)
        box = box_of(start.limits(bounds) or [], start.variables)
        loan = Loan(options.memory_budget)
        closure = Closure(start.bind(loss), start.variables, loan.split)
        run = Run(closure, options, Journal(), team, shaped=start.shaped, follows_detached=True)
        rows = constraints_of(constraints)
        run.driver.constraints = [
            c._replace(fun=wraps(c.fun, updated=())(start.bind(c.fun))) for c in rows
        ]
        run.begin(box, options, must_be_finite=False)
        run.iterate(None if callback is None else as_caller(callback))
        result = run.result()
        if needs_graph:
            x = differentiable_solution(loss, rows, start, bounds, run)
            with torch.enable_grad():
                result = replace(result, x=start.shaped(x))
        if isinstance(run.driver.solver, ConstrainedMinimiser):
            loan.add_bytes(run.driver.solver.source.keep())
        loan.give_back()
    if not result.success and result.status != "callback":
        warn(f"minimize did not converge. {result.message}", RuntimeWarning)
    return result
