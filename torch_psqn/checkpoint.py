"""A run as plain data, which `torch.load(..., weights_only=True)` opens.

Format 1 is a dict of `format_version`, `shapes` (of all parameters), `journal` and `run`. The last
is None before the first step. A change to any of them needs a new version and a migration here.
"""

import hashlib
from collections import deque
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from .objective import Counts, is_same_point
from .options import Options
from .result import Iteration
from .run import Journal, Run
from .solver.bounds import Box
from .solver.objective import Point

FORMAT_VERSION = 1
State = dict[str, Any]


def pack(parameters: Iterable[Tensor], journal: Journal, run: State | None) -> State:
    return {
        "format_version": FORMAT_VERSION,
        "shapes": [list(parameter.shape) for parameter in parameters],
        "journal": {
            "history": [tuple(entry) for entry in journal.history],
            "counts": asdict(journal.counts),
            "nit": journal.nit,
            "seconds": journal.seconds,
        },
        "run": run,
    }


def unpack(state: Any, parameters: Iterable[Tensor], kept: int) -> tuple[Journal, State | None]:
    """Check a state against the parameters. `kept` is the longest history."""
    if not isinstance(state, dict) or "format_version" not in state:
        raise ValueError(
            "this state_dict has no PSQN format version, so it comes from another optimizer. "
            "Start PSQN without it."
        )
    if state["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"this state_dict has format version {state['format_version']}, but this torch_psqn "
            f"reads up to version {FORMAT_VERSION}. Upgrade torch_psqn to open a newer format."
        )
    shapes = [list(parameter.shape) for parameter in parameters]
    if state["shapes"] != shapes:
        raise ValueError(
            f"this state_dict is of another problem: its parameters have shapes {state['shapes']}, "
            f"and this optimizer's have {shapes}. Load it into an optimizer of the same parameters."
        )
    saved = state["journal"]
    history = deque((Iteration(*entry) for entry in saved["history"]), kept)
    return Journal(history, Counts(**saved["counts"]), saved["nit"], saved["seconds"]), state["run"]


def save_run(run: Run) -> State | None:
    solver = run.solver
    if solver is None or not run.is_intact:
        return None
    return {
        **_identity(run),
        "options": asdict(solver.options),
        "point": tuple(solver.point),
        "box": solver.box and tuple(solver.box),
        "model": run.objective.model.state_dict(),
        "solver": solver.state_dict(),
    }


def restore_run(run: Run, saved: State, options: Options) -> None:
    """Give a run that has just begun what an earlier one knew, as far as it still applies."""
    solver, identity = run.solver, _identity(run)
    assert solver is not None
    if saved["formulas"] != identity["formulas"] and saved["variables"] == identity["variables"]:
        raise ValueError(
            "the loaded state_dict is of another problem: the closure computes other terms than "
            "the saved one did. Load the matching state, or step again to go on without it."
        )
    old = Options(**saved["options"])
    if any(saved[key] != identity[key] for key in identity) or old.design != options.design:
        return
    point, box, device = solver.point, solver.box, solver.point.x.device
    old_point = Point(*(_moved(part, device) for part in saved["point"]))
    run.objective.model.load_state_dict(saved["model"])
    solver.options = old
    solver.load_state_dict(saved["solver"])
    solver.box = saved["box"] and Box(*(side.to(device) for side in saved["box"]))
    solver.follow(point, box, options, is_changed=not is_same_point(point, old_point))


def _moved(part: Any, device: torch.device) -> Any:
    return part.to(device) if isinstance(part, Tensor) else part


def _identity(run: Run) -> State:
    """Digests of what the terms compute, and of the variables on which they act."""
    assert run.solver is not None
    loss = run.objective.model.loss
    formulas, indices = hashlib.sha256(), hashlib.sha256()
    for elements in loss.groups:
        formulas.update(repr([row[:2] for row in elements.group.formula.rows]).encode())
        indices.update(elements.group.index.tobytes())
    indices.update(loss.internal.indices.tobytes())
    return {
        "variables": [loss.n_variables, str(loss.dtype)],
        "formulas": formulas.hexdigest(),
        "indices": indices.hexdigest(),
        "models": list(run.objective.model.kinds),
    }
