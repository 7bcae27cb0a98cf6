"""`PSQN`: the solver as a `torch.optim.Optimizer`."""

import copy
import inspect
import numbers
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .closure import param_groups
from .closure.calling import Closure
from .closure.charts import variables_of
from .closure.modes import solver_modes
from .closure.variables import Variables
from .closure.warning import warn
from .constraint import constraints_of
from .distributed.team import team_of
from .options import DEFAULT_MEMORY_BUDGET, Options, check_callback, refuse_unknown
from .result import Result
from .run import checkpoint
from .run.journal import Journal
from .run.run import Callback, Run
from .solver.bounds import Box

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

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
        maximize: bool = False,
        max_time: float | None = None,
        gtol: float | None = None,
        gatol: float | None = None,
        f_target: float | None = None,
        bounds: Any = None,
        constraints: Any = None,
        ctol: float | None = None,
        memory: int | None = None,
        initial: str = "scaled",
        preconditioner: str | None = "auto",
        backend: str = "auto",
        region: str = "auto",
        memory_budget: int = DEFAULT_MEMORY_BUDGET,
        callback: Callback | None = None,
        progress: bool = False,
        process_group: "ProcessGroup | None" = None,
        global_indices: Any = None,
        **unknown: Any,
    ) -> None:
        if isinstance(method, numbers.Real | Tensor):  # LBFGS takes `lr` in this place.
            lr, method = method, "auto"
        given = locals()
        names = list(inspect.signature(PSQN).parameters)[1:-1]
        refuse_unknown("PSQN", unknown, names)
        check_callback(callback)
        self._callback, self._team = callback, team_of(process_group, global_indices)
        self._constraints = constraints_of(constraints)
        self._start_from(Journal(deque(maxlen=_KEPT_ITERATIONS)))
        kept = (name for name in names if name not in param_groups.UNGROUPED)
        super().__init__(params, {name: given[name] for name in kept})

    def _start_from(self, journal: Journal) -> None:
        self._journal = journal
        self._run: Run | None = None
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
        return self._journal.result

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Minimise the closure as it is now. Return its loss at the start of the call."""
        with self._team or nullcontext(), solver_modes() as as_caller:
            if not callable(closure):
                raise TypeError(
                    "PSQN.step needs a closure that computes and returns the loss, as LBFGS does. "
                    "Pass the function itself: optimizer.step(closure)."
                )
            options = param_groups.options_of(self.param_groups)
            variables = variables_of(param_groups.trainable(self.param_groups))
            box = param_groups.box_of_groups(self.param_groups, variables)
            if self._team is not None:
                self._team.parameters = self._parameters()
            run = self._run_for(variables, options)
            with run.closure.bound_to(closure):
                loss = self._begin(run, box, options)
                try:
                    run.iterate(None if self._callback is None else as_caller(self._call_back))
                    self._publish()
                except BaseException as error:
                    if self._team is not None:
                        self._team.tell(error)  # The point is in parts, which the ranks must join.
                    self._publish()  # Ctrl-C may have struck in the middle of the first try.
                    raise
        self._warn_if_stuck(run)
        return loss

    def _run_for(self, variables: Variables, options: Options) -> Run:
        """The run so far, unless the variables or the kind of model are others now."""
        key = options.design, [(id(t), t.shape, t.dtype, t.device) for t in variables.given]
        if self._run is None or key != self._key:
            run = Run(
                Closure(lambda: None, variables),
                options,
                self._journal,
                self._team,
                shaped=lambda x: tuple(variables.points(x)),
                follows_detached=False,
                quiet=self._run is not None and self._run.objective.tracker.is_quiet,
            )
            run.driver.constraints = self._constraints
            self._run, self._key = run, key
        return self._run

    def _begin(self, run: Run, box: Box | None, options: Options) -> Any:
        """Return what the closure did. A failure leaves the parameters as they were found."""
        variables = run.closure.variables
        x, gradients = variables.read(), [tensor.grad for tensor in variables.given]
        try:
            run.begin(box, options, must_be_finite=True)
            checkpoint.resume(run, self._parameters())
            return run.closure.first_returned
        except BaseException:
            variables.write(x)
            variables.set_gradients(gradients)
            raise

    def _publish(self) -> None:
        """Leave the last accepted point in the parameters, with its gradient and its result."""
        assert self._run is not None
        variables = self._run.closure.variables
        point = self._run.objective.as_given(self._run.driver.started.point)
        variables.write(point.x)
        variables.set_gradients(variables.gradients(point.gradient))
        result = self._journal.result = self._run.result()
        # Code written for LBFGS reads these two.
        self.state[self._parameters()[0]].update(n_iter=result.nit, func_evals=result.nfev)

    def _call_back(self, result: Result) -> Any:
        assert self._callback is not None
        self._publish()
        return self._callback(result)

    def _warn_if_stuck(self, run: Run) -> None:
        """The end of one step's budget is not the end of the run, and gets no warning."""
        if run.stop.status in ("converged", "target"):
            self._has_warned = False
        elif (
            run.stop.status in ("stalled", "unbounded", "non_finite", "infeasible")
            and not self._has_warned
        ):
            self._has_warned = True
            warn(f"PSQN did not converge. {run.stop.message}", RuntimeWarning)

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _packed(self) -> checkpoint.State:
        return checkpoint.pack(self._parameters(), self._journal, self._run)

    def state_dict(self) -> dict[str, Any]:
        # Beside "state", not in it: torch casts what it finds there to the parameters' dtype.
        def add_run(_: object, state: checkpoint.State) -> checkpoint.State:
            return {**checkpoint.plain(state), **self._packed()}

        # As hooks, this and the loading come where the user's own hooks expect them.
        with self.register_state_dict_post_hook(add_run, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        opened: list[Journal] = []

        def check(_: object, state: checkpoint.State) -> None:
            opened.append(checkpoint.unpack(state, self._parameters(), _KEPT_ITERATIONS))

        def adopt(_: object) -> None:
            self._start_from(opened[0])

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # Pickle finds a function by its name. One that has none is left behind, as hooks are.
        has_name = "<" not in getattr(self._callback, "__qualname__", "")
        own: dict[str, Any] = {
            "_callback": self._callback if has_name else None,
            "_team": self._team,
        }
        own["_constraints"] = self._constraints
        return {**super().__getstate__(), **own, "packed": self._packed()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "packed"})
        if "packed" in state:  # `load_state_dict` comes through here too, without it.
            journal = checkpoint.unpack(state["packed"], self._parameters(), _KEPT_ITERATIONS)
            self._start_from(journal)
            self._constraints = state.get("_constraints", [])
        for group in self.param_groups:  # An older release may have had fewer options.
            for name in self.defaults.keys() - group.keys() - {"differentiable"}:
                group[name] = self.defaults[name]

    def __deepcopy__(self, memo: dict[int, Any]) -> "PSQN":
        twin = memo[id(self)] = type(self).__new__(type(self))
        state = copy.deepcopy({**self.__getstate__(), "_callback": None}, memo)
        twin.__setstate__({**state, "_callback": self._callback})
        return twin
