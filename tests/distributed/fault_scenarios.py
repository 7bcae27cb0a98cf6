"""What each rank of test_faults.py runs. The last rank is the one that fails."""

import itertools
import os
import signal
from datetime import timedelta
from functools import partial
from unittest import mock

import torch
import torch.distributed as dist
from rank_scenarios import Loop, is_last, share_of
from shared_losses import Sheet

from torch_psqn import PSQN
from torch_psqn.distributed.team import Team
from torch_psqn.distributed.wire import Wire

FAULTS = ["closure", "no closure", "nan", "callback", "option", "bounds", "parameters"]
STRIKES = ["exception", "ctrl-c", "ctrl-c on all"]


def error_of(function, *arguments):
    try:
        function(*arguments)
    except BaseException as caught:
        return f"{type(caught).__name__}: {caught}"


def fault(kind):
    """It fails in its second step. Then all go on."""
    armed, seen = False, []

    def callback(result):
        seen.append(result.x[0].tolist())
        if armed and kind == "callback":
            raise KeyError("in the callback")

    loop = Loop(max_iter=1, callback=callback)
    loop.step()
    armed, closure, group = is_last(), loop.closure, dict(loop.optimizer.param_groups[0])
    load = loop.sheet.load
    if armed:
        closure = {"closure": lambda: 1 / 0, "no closure": None}.get(kind, closure)
        if kind == "nan":
            loop.sheet.load = load * torch.nan
        changes = {"option": {"gtol": 0.5}, "bounds": {"bounds": (-9, 9)}}
        loop.optimizer.param_groups[0].update(changes.get(kind, {}))
        loop.u.data[0, 0] += 1e-12 * (kind == "parameters")
    before, error = loop.u.tolist(), error_of(loop.optimizer.step, closure)
    after, armed, loop.sheet.load = loop.u.tolist(), False, load
    found = {"error": error, "u": after, "is_accepted": after in [before, *seen]}
    loop.optimizer.state_dict()
    loop.optimizer.param_groups[0].update(group)
    if kind == "parameters":
        dist.broadcast(loop.u.data, 0)
    return {**found, "later": loop.finish()}


def strike(kind, stride=23):
    """A step of two iterations is struck at one exchange after another, on one optimizer."""
    loop = Loop(side=14, max_iter=2, preconditioner="cholesky")
    # An exception comes between two exchanges, and a signal within one.
    place = (Team, "_call_roll") if kind == "exception" else (Wire, "_transfer")
    real, struck = getattr(*place), []
    for moment in itertools.count(0, stride):
        calls, start = itertools.count(), 0.001 * moment

        def striking(*arguments, calls=calls, moment=moment):
            if next(calls) == moment and (is_last() or kind == "ctrl-c on all"):
                if kind == "exception":
                    raise MemoryError("struck")
                signal.raise_signal(signal.SIGINT)
            return real(*arguments)

        loop.u.data.fill_(start)
        before = float(loop.sheet.loss(loop.u))
        with mock.patch.object(*place, striking):
            error = error_of(loop.step)
        if error is None:
            return {"struck": struck, "later": loop.finish()}
        struck.append((error, loop.u.tolist(), float(loop.sheet.loss(loop.u)) - before))


def death():
    seen = []

    def callback(result):
        seen.append(result.x[0].tolist())
        if is_last() and result.nit == 2:
            os._exit(0)

    loop = Loop("pbfgs", callback=callback)
    return {"error": error_of(loop.step), "is_accepted": loop.u.tolist() == seen[1]}


def hang():
    """It stays in its callback until the other rank has given up."""
    impatient = dist.new_group(timeout=timedelta(seconds=2))
    sheet, seen, has_waited = Sheet(), [], False
    u = sheet.start.clone().requires_grad_()

    def callback(result):
        nonlocal has_waited
        seen.append(result.x[0].tolist())
        if is_last():
            has_waited = True
            dist.barrier()

    optimizer = PSQN([u], callback=callback, process_group=impatient)
    error = error_of(optimizer.step, lambda: sheet.loss(u, share_of(sheet)))
    if not has_waited:
        dist.barrier()
    return {"error": error, "is_accepted": u.tolist() in [sheet.start.tolist(), *seen]}


SCENARIOS = {
    **{kind: partial(fault, kind) for kind in FAULTS},
    **{kind: partial(strike, kind) for kind in STRIKES},
    "hang": hang,
    "death": death,
}
FOR_THREE = ["closure", "callback", "parameters", "death"]
RUNS = [(2, SCENARIOS), (3, {name: SCENARIOS[name] for name in FOR_THREE})]
