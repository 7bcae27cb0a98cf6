"""What each rank of test_ranks.py runs. It notes what happened, and the tests judge.

python rank_scenarios.py FOLDER RANK SIZE
"""

import copy
import io
import os
import pickle
import signal
import sys
import time
import traceback
import warnings
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from shared_losses import PROBLEMS, Fit, Sheet

from torch_psqn import PSQN, minimize
from torch_psqn.distributed.team import Topic

METHODS = ["auto", "pbfgs", "plse"]
MORE_METHODS = ["newton", "gauss-newton", "pcs", "lbfgs-tr"]


def is_last():
    return dist.get_rank() == dist.get_world_size() - 1


def share_of(problem, size=None):
    """Uneven shares, among the first `size` ranks."""
    rank, size = dist.get_rank(), size or dist.get_world_size()
    return slice(*(problem.n_terms * k * k // size**2 for k in (rank, rank + 1)))


def outcome(result):
    fields = {name: getattr(result, name) for name in ("fun", "status", "nit", "nhev", "method")}
    x = result.x[0] if isinstance(result.x, tuple) else result.x
    fields["evaluations"] = result.nfev + result.njev
    return {**fields, "x": x.tolist(), "preconditioner": result.preconditioner}


def solve(problem, loss=None, **options):
    loss = loss or partial(problem.loss, share=share_of(problem))
    return outcome(minimize(loss, problem.start, process_group=dist.group.WORLD, **options))


class Loop:
    """An optimizer on this rank's share of a sheet."""

    def __init__(self, method="auto", **options):
        self.sheet, self.points = Sheet(), []
        self.u, self.share = self.sheet.start.requires_grad_(), share_of(self.sheet)
        self.optimizer = PSQN([self.u], method, process_group=dist.group.WORLD, **options)

    def closure(self):
        self.optimizer.zero_grad()
        loss = self.sheet.loss(self.u, self.share)
        loss.backward()
        return loss

    def step(self):
        self.optimizer.step(self.closure)
        return outcome(self.optimizer.result)

    def finish(self):
        self.optimizer.param_groups[0]["max_iter"] = 1000
        return self.step()


def odd_share(kind, method):
    """The last rank's share is of another kind than the others'."""
    sheet = Sheet()
    is_empty = kind in ("number", "constant", "sum of nothing")
    share = share_of(sheet, dist.get_world_size() - is_empty)

    def loss(u):
        if not is_last() or kind == "sum of nothing":
            return sheet.loss(u, share)
        if kind == "unsplit":
            return sheet.loss(torch.fft.ifft(torch.fft.fft(u)).real, share)
        if kind == "changing":  # Its terms are regrouped as the nodes move.
            terms = torch.arange(sheet.n_terms)[share]
            has_moved = u[terms % len(u), 0] > 0.1
            return sheet.loss(u, terms[has_moved]) + sheet.loss(u, terms[~has_moved])
        return 0 if kind == "number" else torch.zeros(())

    return solve(sheet, loss, method=method)


def squares_on_one_rank():
    def loss(p):
        return (p - 1).cosh().sum() if is_last() else (p - 1).square().sum()

    return solve(Fit(), loss, method="gauss-newton")


def changed_alone():
    loop = Loop(max_iter=100)
    loop.share = slice(0, 0) if is_last() else loop.share
    loop.u.data.fill_(0.1)
    loop.optimizer.param_groups[0]["max_iter"] = 1
    loop.step()
    loop.share = share_of(loop.sheet)
    loop.sheet.load *= 1 + is_last()
    loop.finish()
    loop.sheet.load /= 1 + is_last()
    return loop.finish()


def late_alone():
    def callback(result):
        time.sleep(0.3 * (result.nit == 2))

    options = {"callback": callback, "max_time": 0.3} if is_last() else {"max_time": 1e3}
    return solve(Sheet(), method="pbfgs", **options)


def stopped_alone():
    return solve(Sheet(), callback=(lambda result: result.nit == 2) if is_last() else None)


def uneven_threads():
    torch.set_num_threads(1 + is_last())
    found = solve(Sheet())
    is_restored = torch.get_num_threads() == 1 + is_last()
    torch.set_num_threads(1)
    return {**found, "is_restored": is_restored}


def all_reduces():
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as counted:
        return {
            **solve(Sheet(12, stiffness=10), preconditioner="jacobi"),
            "calls": counted.call_count,
        }


def resumed(method, how):
    def run(how):
        loop = Loop(method, max_iter=2)
        for _ in range(3):
            if how == "state_dict":
                torch.save(loop.optimizer.state_dict(), file := io.BytesIO())
                loop.optimizer = PSQN([loop.u], process_group=dist.group.WORLD)
                file.seek(0)
                loop.optimizer.load_state_dict(torch.load(file, weights_only=True))
            elif how:
                loop = (
                    copy.deepcopy(loop) if how == "deepcopy" else pickle.loads(pickle.dumps(loop))
                )
            found = loop.step()
        return found

    return run(how), run(None)


def restored_unevenly(how):
    loop = Loop("pbfgs", max_iter=2)
    loop.step()
    states = [loop.optimizer.state_dict()]
    if how == "from rank 0":
        dist.broadcast_object_list(states)
    if how == "from rank 0" or is_last():
        loop.optimizer.load_state_dict(states[0])
    return loop.finish()


def fault(kind):
    """The last rank fails in its second step. Then all go on."""
    armed, seen = False, []

    def callback(result):
        seen.append(result.x[0].tolist())
        if armed and kind == "callback":
            raise KeyError("in the callback")

    loop = Loop(
        "lbfgs-tr" if kind == "ctrl-c at a gradient" else "auto", max_iter=1, callback=callback
    )
    loop.step()
    armed, closure, group = is_last(), loop.closure, dict(loop.optimizer.param_groups[0])
    all_reduce, all_gather_object, calls, load = (
        dist.all_reduce,
        dist.all_gather_object,
        [],
        loop.sheet.load,
    )

    def interrupting(message, **options):
        """As Ctrl-C does while a rank waits: the exception comes just after the collective."""
        topic = int(message[1]) % 8
        all_reduce(message, **options)
        calls.append(topic)
        if topic and calls.count(topic) == 1:
            name = Topic(topic).name.lower()
            if (armed and kind == f"ctrl-c at a {name}") or (kind, name) == (
                "ctrl-c on all",
                "value",
            ):
                raise KeyboardInterrupt

    def signalling(*args, **kwargs):
        if armed and kind == "ctrl-c at the opening" and not calls:
            signal.raise_signal(signal.SIGINT)
        all_gather_object(*args, **kwargs)

    if armed:
        closure = {"closure": lambda: 1 / 0, "no closure": None}.get(kind, closure)
        if kind == "nan":
            loop.sheet.load = load * torch.nan
        changes = {"option": {"gtol": 0.5}, "bounds": {"bounds": (-9, 9)}}
        loop.optimizer.param_groups[0].update(changes.get(kind, {}))
        loop.u.data[0, 0] += 1e-12 * (kind == "parameters")
    before, error = loop.u.tolist(), None
    try:
        with mock.patch.multiple(dist, all_reduce=interrupting, all_gather_object=signalling):
            loop.optimizer.step(closure)
    except BaseException as caught:
        error = f"{type(caught).__name__}: {caught}"
    after, armed, loop.sheet.load = loop.u.tolist(), False, load
    found = {"error": error, "u": after, "is_accepted": after in [before, *seen]}
    loop.optimizer.state_dict()
    loop.optimizer.param_groups[0].update(group)
    if kind == "parameters":
        dist.broadcast(loop.u.data, 0)
    return {**found, "later": loop.finish()}


def refusal(kind):
    sheet, options = Sheet(7 + (kind == "shapes" and is_last())), {}
    if kind == "cholesky":
        options = {"preconditioner": "cholesky"}
    elif kind == "misspelt":
        options = {"method": "pbgfs" if is_last() else "pbfgs"}
    elif kind == "no squares":
        options = {"method": "gauss-newton"}
    losses = {"all empty": lambda u: torch.ones(()), "no squares": lambda u: u.cosh().sum()}
    try:
        return solve(sheet, losses.get(kind), **options)
    except (ValueError, RuntimeError) as error:
        return str(error)


def death():
    seen = []

    def callback(result):
        seen.append(result.x[0].tolist())
        if is_last() and result.nit == 2:
            os._exit(0)

    loop = Loop("pbfgs", callback=callback)
    try:
        loop.step()
    except RuntimeError as error:
        return {"error": str(error), "is_accepted": loop.u.tolist() == seen[1]}


SHARES = ["number", "constant", "sum of nothing", "unsplit", "changing"]
INTERRUPTS = [
    *(f"ctrl-c at a {topic}" for topic in ("matrix", "product", "value", "gradient")),
    *("ctrl-c at the opening", "ctrl-c on all"),
]
FAULTS = ["closure", "no closure", "nan", "callback", "option", "bounds", "parameters"]
SCENARIOS = {
    **{
        f"{name} {method}": lambda make=make, method=method: solve(make(), method=method)
        for name, make in PROBLEMS.items()
        for method in METHODS + (MORE_METHODS if name == "fit" else [])
    },
    **{f"{kind} {m}": partial(odd_share, kind, m) for kind in SHARES for m in ("auto", "pbfgs")},
    "unsplit newton": partial(odd_share, "unsplit", "newton"),
    "bounded": lambda: solve(Sheet(), bounds=(None, 0.2)),
    "float32": lambda: solve(Sheet(dtype=torch.float32)),
    "block-jacobi": lambda: solve(Sheet(), preconditioner="block-jacobi"),
    "large": lambda: solve(Sheet(24)),
    "mixed back ends": lambda: solve(Sheet(), backend="torch" if is_last() else "auto"),
    **{
        scenario.__name__: scenario
        for scenario in (
            *(squares_on_one_rank, changed_alone, late_alone, stopped_alone),
            *(uneven_threads, all_reduces),
        )
    },
    **{f"resumed {m}": partial(resumed, m, "state_dict") for m in [*METHODS, "lbfgs-tr"]},
    **{f"resumed {how}": partial(resumed, "pbfgs", how) for how in ("deepcopy", "pickle")},
    **{f"restored {how}": partial(restored_unevenly, how) for how in ("alone", "from rank 0")},
    **{f"fault {kind}": partial(fault, kind) for kind in (*FAULTS, *INTERRUPTS)},
    **{
        f"refusal {kind}": partial(refusal, kind)
        for kind in ("shapes", "cholesky", "misspelt", "no squares", "all empty")
    },
    "death": death,
}
# Three ranks on two cores are slow, so they run a selection.
FOR_THREE = [
    *(f"{name} {method}" for name in ("sheet", "fit") for method in METHODS),
    *(f"{kind} auto" for kind in ("survey", *SHARES)),
    *("late_alone", "stopped_alone", "fault closure", "fault callback", "fault parameters"),
    "death",
]


def main(folder, rank, size):
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), size)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=size, timeout=timedelta(seconds=120)
    )
    with (folder / f"{rank}.pickle").open("wb", buffering=0) as file:
        for name in SCENARIOS if size == 2 else FOR_THREE:
            try:
                found = SCENARIOS[name]()
            except Exception:
                found = traceback.format_exc()
            pickle.dump((name, found), file)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
