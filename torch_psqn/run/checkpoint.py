"""A run as plain data, which `torch.load(..., weights_only=True)` opens.

docs/training-loops.md describes the format. A change to it, to the state of the solver or of an
operator, or to the order of a partition's elements needs a new version and a migration in `unpack`.
"""

import importlib.metadata
import logging
from collections import deque
from dataclasses import asdict, fields
from functools import cache
from itertools import chain, repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..closure.fingerprint import is_same_layout, layout_of, ops_of, wiring_of
from ..closure.objective import Counts
from ..constrained.minimiser import KIND, ConstrainedMinimiser
from ..distributed.saving import saved_part
from ..distributed.spread import Spread
from ..options import Options
from ..result import Iteration, Result
from ..solver.bounds import Box
from ..solver.protocols import Point
from .journal import Journal
from .run import Run

FORMAT_VERSION = 2
State = dict[str, Any]
_log = logging.getLogger("torch_psqn")


def plain(data: Any) -> Any:
    """A copy of nested data in builtin types and tensors alone."""
    if isinstance(data, Spread):
        data = saved_part(data)
    if isinstance(data, dict):
        return {key: plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return (list if isinstance(data, list) else tuple)(map(plain, data))
    if isinstance(data, np.ndarray):
        return torch.from_numpy(data.copy())
    if isinstance(data, np.generic):
        return data.item()
    return data.detach().clone() if isinstance(data, Tensor) else data


def pack(parameters: list[Tensor], journal: Journal, run: Run | None) -> State:
    result = journal.result
    names = [field.name for field in fields(Result) if field.name != "history"]
    state = {
        "shapes": [list(parameter.shape) for parameter in parameters],
        "history": list(journal.history),
        "violations": [entry.violation for entry in journal.history],
        "counts": asdict(journal.counts),
        "nit": journal.nit,
        "seconds": journal.seconds,
        "result": result and {name: getattr(result, name) for name in names},
        "run": journal.saved or (run and _saved(run, parameters)),
    }
    return {"format_version": FORMAT_VERSION, "psqn": plain(state)}


def unpack(packed: State, parameters: list[Tensor], kept: int) -> Journal:
    """Check a state against the parameters. `kept` is the longest history."""
    if "format_version" not in packed or "psqn" not in packed:
        raise ValueError(
            "this state_dict has no PSQN format version, so it comes from another optimizer. "
            "Start PSQN without it."
        )
    if packed["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"this state_dict has format version {packed['format_version']}, but this torch_psqn "
            f"reads up to version {FORMAT_VERSION}. Upgrade torch_psqn to open a newer format."
        )
    state, shapes = plain(packed["psqn"]), [list(parameter.shape) for parameter in parameters]
    if state["shapes"] != shapes:
        raise ValueError(
            f"this state_dict is of another problem: its parameters have shapes {state['shapes']}, "
            f"and this optimizer's have {shapes}. Load it into an optimizer of the same parameters."
        )
    entries = zip(state["history"], chain(state.get("violations", ()), repeat(0.0)), strict=False)
    history = deque((Iteration(*entry).with_violation(v) for entry, v in entries), kept)
    result = state["result"] and Result(**state["result"], history=list(history))
    counts = Counts(**state["counts"])
    return Journal(history, counts, state["nit"], state["seconds"], result, state["run"])


def _saved(run: Run, parameters: list[Tensor]) -> State | None:
    solver = run.driver.solver
    if solver is None or (run.team is not None and run.team.has_failed):
        return None
    return {
        **_identity(run, parameters),
        "options": asdict(run.options),
        "point": solver.point,
        "box": solver.box,
        "model": run.objective.own_model.state_dict(),
        "solver": solver.state_dict() if run.driver.is_intact else None,
    }


def resume(run: Run, parameters: list[Tensor]) -> None:
    """Give a run that has just begun what a loaded one knew, as far as it still applies.

    It keeps what the saved run would have kept on meeting this closure, and so takes its path.
    """
    saved = run.journal.saved
    if saved is None:
        return
    solver, now, old = run.driver.started, _identity(run, parameters), Options(**saved["options"])
    is_same_task = saved["variables"] == now["variables"] and old.design == run.options.design
    # Another release may record other ops for the same closure, so it goes by the layout alone.
    is_comparable = saved["writer"] == now["writer"]
    has_other_ops = is_comparable and saved["ops"] != now["ops"]
    if is_same_task and has_other_ops and saved["ops"] and now["ops"]:
        run.journal.saved = None
        raise ValueError(
            "the loaded state_dict is of another problem: the closure computes other terms than "
            "the saved one did. Load the matching state, or step again to go on without it."
        )
    fits = is_same_task and is_same_layout(now["layout"], saved["layout"])
    run.objective.load_model(saved["model"] if fits else None)
    saved = run.objective.as_loaded(saved)
    is_rewired = is_comparable and saved["wiring"] != now["wiring"]
    if run.objective.anywhere(not fits or is_rewired or saved["solver"] is None):
        _log.info("the problem has changed since the state_dict was saved")
    elif saved["solver"].get("kind") == KIND:
        if not isinstance(solver, ConstrainedMinimiser) and not saved["solver"]["has_rows"]:
            run.driver.take_interior_point(solver.point, solver.box, saved["solver"]["reach"])
        if isinstance(run.driver.solver, ConstrainedMinimiser):
            run.driver.solver.load_state_dict(saved["solver"])
    elif not isinstance(solver, ConstrainedMinimiser):
        x, value, magnitude, gradient = saved["point"]
        device = solver.point.x.device
        old_point = Point(x.to(device), value, magnitude, gradient.to(device))
        old_box = saved["box"] and Box(*(side.to(device) for side in saved["box"]))
        run.driver.restore(saved["solver"], old_point, old_box, old)
    run.journal.saved = None


def _identity(run: Run, parameters: list[Tensor]) -> State:
    model, variables, team = run.objective.own_model, run.closure.variables, run.team
    places = {id(parameter): place for place, parameter in enumerate(parameters)}
    return {
        "writer": [_release(), str(torch.__version__), team.rank if team else 0],
        "variables": {
            "places": [places.get(id(tensor)) for tensor in variables.given],
            "dtype": str(variables.dtype),
            "ranks": team.size if team else None,
        },
        # The ops of a closure that branches say nothing of its identity.
        "ops": None if run.objective.tracker.is_local else ops_of(model.loss),
        "wiring": wiring_of(model.loss),
        "layout": layout_of(model),
    }


@cache
def _release() -> str:
    try:
        return importlib.metadata.version("torch-psqn")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
