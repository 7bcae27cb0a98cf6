"""`minimize`: solve in one call."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .box import box_of, limits_of
from .closure import Closure
from .objective import ClosureObjective
from .options import DEFAULT_MEMORY_BUDGET, Options, refuse_unknown
from .result import Result
from .run import Callback, Journal, Run
from .start import Start
from .tracking import warn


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
    memory: int = 5,
    initial: str = "scaled",
    preconditioner: str | None = "auto",
    backend: str = "auto",
    memory_budget: int = DEFAULT_MEMORY_BUDGET,
    callback: Callback | None = None,
    progress: bool = False,
    **unknown: Any,
) -> Result:
    """Minimise `loss(x0)`, or `loss(*x0)` for a tuple. `x0` is left alone.

    docs/reference.md describes the options.
    """
    refuse_unknown("minimize", unknown, list(inspect.signature(minimize).parameters)[2:-1])
    options = Options.of(locals())
    with torch.inference_mode(False), torch.no_grad():
        start = Start(x0)
        variables, journal = start.variables, Journal()
        box = box_of(limits_of(bounds, variables.tensors) or [], variables)
        closure = Closure(start.bind(loss), variables)
        objective = ClosureObjective(closure, options, journal.counts, follows_detached=True)
        run = Run(objective, journal, start.shaped)
        run.begin(variables.read(), box, options)
        run.iterate(callback)
        result = run.result()
    if not result.success and result.status != "callback":
        warn(f"minimize did not converge. {result.message}", RuntimeWarning)
    return result
