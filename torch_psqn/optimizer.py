"""`PSQN`: the solver as a `torch.optim.Optimizer`."""

import copy
import inspect
import numbers
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import checkpoint, param_groups
from .closure import Closure
from .objective import ClosureObjective
from .options import DEFAULT_MEMORY_BUDGET, Options, refuse_unknown
from .result import Result
from .run import Callback, Journal, Run
from .tracking import warn
from .variables import Variables

_KEPT_ITERATIONS = 1000


class PSQN(torch.optim.Optimizer):
    """Minimise a sum of many small terms, with the closure that `torch.optim.LBFGS` takes.

    `max_iter`, `max_eval` and `max_time` hold for each call of `step`. `result` is the `Result` so
    far, or None before the first step. docs/reference.md describes the options.
    """

    def __init__(
        self,
        params: ParamsT,
        method: str = "auto",
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: str | None = None,
        *,
        lr: float | Tensor = 1.0,
        max_time: float | None = None,
        gtol: float | None = None,
        gatol: float | None = None,
        f_target: float | None = None,
        bounds: Any = None,
        memory: int | None = None,
        initial: str = "scaled",
        preconditioner: str | None = "auto",
        backend: str = "auto",
        memory_budget: int = DEFAULT_MEMORY_BUDGET,
        callback: Callback | None = None,
        progress: bool = False,
        **unknown: Any,
    ) -> None:
        if isinstance(method, numbers.Real | Tensor):  # LBFGS takes `lr` in this place.
            lr, method = method, "auto"
        given = locals()
        names = list(inspect.signature(PSQN).parameters)[1:-1]
        refuse_unknown("PSQN", unknown, names)
        self.callback = callback
        self._forget(Journal(deque(maxlen=_KEPT_ITERATIONS)), None)
        super().__init__(params, {name: given[name] for name in names if name != "callback"})

    def _forget(self, journal: Journal, saved: checkpoint.State | None) -> None:
        self._journal, self._saved = journal, saved
        self._run: Run | None = None
        self._closure: Closure | None = None
        self._key: object = None
        self._has_warned = False

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            param_groups.admit(self.param_groups, self.defaults)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    @property
    def result(self) -> Result | None:
        return self._run.result() if self._run is not None and self._run.has_result else None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Minimise the closure as it is now. Return its loss at the start of the call."""
        if not callable(closure):
            raise TypeError(
                "PSQN.step needs a closure that computes and returns the loss, as LBFGS does: "
                "call optimizer.step(closure)."
            )
        options = param_groups.options_of(self.param_groups)
        with torch.no_grad():
            variables = Variables(param_groups.trainable(self.param_groups))
            box = param_groups.box_of_groups(self.param_groups, variables)
            run, bound = self._run_for(variables, options)
            bound.function, x = closure, variables.read()
            try:
                run.begin(x, box, options)
                loss = bound.returned
                self._restore(run, options)
                run.refuse_non_finite_start()
            except BaseException:
                variables.write(x)
                raise
            try:
                run.iterate(self.callback and self._call_back)
            finally:
                self._publish()
                bound.release()
        if run.stop.status in ("stalled", "unbounded", "non_finite") and not self._has_warned:
            self._has_warned = True
            warn(f"PSQN did not converge. {run.stop.message}", RuntimeWarning)
        self._has_warned &= run.stop.status not in ("converged", "target")
        return loss

    def _run_for(self, variables: Variables, options: Options) -> tuple[Run, Closure]:
        """The run so far, unless the variables or the kind of model are others now."""
        key = options.design, [(id(t), t.shape, t.dtype, t.device) for t in variables.tensors]
        if self._run is None or self._closure is None or key != self._key:
            self._closure = Closure(lambda: None, variables)
            counts = self._journal.counts
            objective = ClosureObjective(self._closure, options, counts, follows_detached=False)
            self._run = Run(objective, self._journal, lambda x: tuple(variables.split(x)))
            self._key = key
        return self._run, self._closure

    def _restore(self, run: Run, options: Options) -> None:
        saved, self._saved = self._saved, None
        if saved is not None:
            checkpoint.restore_run(run, saved, options)

    def _publish(self) -> None:
        """Leave the last accepted point and its gradient in the parameters."""
        assert self._run is not None and self._run.solver is not None and self._closure is not None
        variables, point = self._closure.variables, self._run.solver.point
        variables.write(point.x)
        for tensor, gradient in zip(
            variables.tensors, variables.split(point.gradient), strict=True
        ):
            tensor.grad = gradient

    def _call_back(self, result: Result) -> Any:
        assert self.callback is not None
        self._publish()
        return self.callback(result)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _packed(self) -> checkpoint.State:
        run = self._saved or (self._run and checkpoint.save_run(self._run))
        return copy.deepcopy(checkpoint.pack(self._parameters(), self._journal, run))

    def state_dict(self) -> dict[str, Any]:
        # Beside "state", not in it: torch casts what it finds there to the parameters' dtype.
        packed = self._packed()
        return {
            **super().state_dict(),
            "format_version": packed.pop("format_version"),
            "psqn": packed,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        packed = state_dict.get("psqn") and {**state_dict, **state_dict["psqn"]}
        found = checkpoint.unpack(copy.deepcopy(packed), self._parameters(), _KEPT_ITERATIONS)
        super().load_state_dict(state_dict)
        self._forget(*found)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "callback": self.callback, "psqn": self._packed()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "psqn"})
        if "psqn" in state:  # `load_state_dict` comes through here too, without it.
            self._forget(*checkpoint.unpack(state["psqn"], self._parameters(), _KEPT_ITERATIONS))
