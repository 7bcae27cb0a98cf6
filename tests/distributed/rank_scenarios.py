"""What each rank of test_ranks.py runs. It notes what happened, and the tests judge."""

import copy
import io
import logging
import pickle
import time
import warnings
from functools import partial
from types import SimpleNamespace
from unittest import mock

import torch
import torch.distributed as dist
from make_released_ranks import FILE, half_of
from make_released_ranks import RUNS as RELEASED
from shared_losses import PROBLEMS, FarReading, Fit, Sheet

from torch_psqn import PSQN, minimize

METHODS = ["auto", "pbfgs", "plse"]
SOLVES = [
    *((name, "auto") for name in PROBLEMS),
    ("sheet", "pbfgs"),
    *(("fit", method) for method in ("plse", "newton", "gauss-newton", "pcs", "lbfgs-tr")),
]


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

    def __init__(self, method="auto", side=7, **options):
        self.sheet = Sheet(side, stiffness=0.1 if side == 7 else 10)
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


def odd_cut(kind, preconditioner):
    """What a mesh cut into compact parts never shows a preconditioner."""
    sheet = Sheet(14, stiffness=10)
    shares = {
        "empty": share_of(sheet, dist.get_world_size() - 1),
        "scattered": slice(dist.get_rank(), None, dist.get_world_size()),
    }
    options = {"bounded": {"bounds": (None, 0.7)}, "no kernels": {"backend": "torch"}}
    loss = partial(sheet.loss, share=shares.get(kind, share_of(sheet)))
    return solve(sheet, loss, preconditioner=preconditioner, **options.get(kind, {}))


def far_reading(kind):
    chain = FarReading(kind)
    return solve(chain, partial(chain.loss, share=chain.halves[dist.get_rank()]))


def kinks_on_one_rank():
    def loss(p):
        return (p - 1).square().sum() + (p.diff().abs().sum() if is_last() else 0)

    with warnings.catch_warnings(record=True, action="always") as caught:
        solve(Fit(), loss, max_iter=1)
    return str(caught[0].message)


def as_on_nccl():
    """Its messages go in batches, which gloo can send too."""
    with mock.patch.object(dist, "get_backend_config", return_value="cuda:nccl"):
        return odd_cut("", "multigrid")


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


def resumed(method, how, **options):
    def run(how):
        loop = Loop(method, max_iter=2, **options)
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


def from_the_release(name):
    (make, options), saved = RELEASED[name], torch.load(FILE, weights_only=True)
    problem, saved = make(), saved[dist.get_rank()][name]
    x = saved["x"].requires_grad_()
    optimizer = PSQN([x], process_group=dist.group.WORLD, **options)
    optimizer.load_state_dict(saved["state"])
    optimizer.param_groups[0]["max_iter"] = 1000
    with mock.patch.object(logging.getLogger("torch_psqn"), "info") as logged:
        optimizer.step(lambda: problem.loss(x, half_of(problem)))
    is_dropped = "has changed" in str(logged.mock_calls)
    first = [entry.nit for entry in optimizer.result.history[:4]]
    return {**outcome(optimizer.result), "first": first, "is_dropped": is_dropped}


def pickled_by_the_release():
    saved = torch.load(FILE, weights_only=True)[dist.get_rank()]["auto"]
    optimizer, problem = pickle.loads(bytes(saved["pickle"].tolist())), RELEASED["auto"][0]()
    (x,) = optimizer.param_groups[0]["params"]
    optimizer.param_groups[0]["max_iter"] = 1000
    optimizer.step(lambda: problem.loss(x, half_of(problem)))
    return outcome(optimizer.result)


def refusal(kind):
    sheet, options = Sheet(7 + (kind == "shapes" and is_last())), {}
    if kind == "misspelt":
        options = {"method": "pbgfs" if is_last() else "pbfgs"}
    elif kind == "no squares":
        options = {"method": "gauss-newton"}
    elif kind == "constraints" and is_last():
        options = {"constraints": [(torch.sum, 0, 1)]}
    elif kind == "differentiable":
        options = {"differentiable": True}
    elif kind == "manifold":
        sheet.start.manifold = SimpleNamespace(ndim=1, proju=lambda x, u: u, retr=torch.add)
    losses = {"all empty": lambda u: torch.ones(()), "no squares": lambda u: u.cosh().sum()}
    try:
        return solve(sheet, losses.get(kind), **options)
    except (ValueError, RuntimeError) as error:
        return str(error)


SHARES = ["number", "constant", "sum of nothing", "unsplit", "changing"]
REFUSALS = {
    "shapes": "differ in their parameter shapes",
    "misspelt": "Did you mean 'pbfgs'",
    "no squares": "no least-squares terms",
    "all empty": "does not depend on the parameters",
    "constraints": "constraints cannot be used with a process_group",
    "differentiable": "differentiable=True does not work with process_group",
    "manifold": "cannot be used with parameters on a manifold",
}
ODD_SHARES = [
    *((kind, "auto") for kind in SHARES),
    *((kind, "pbfgs") for kind in ("constant", "unsplit", "changing")),
    ("unsplit", "newton"),
]
ODD_CUTS = [
    (kind, name)
    for kind in ("empty", "scattered", "bounded", "no kernels")
    for name in ("cholesky", "multigrid")
]
PRECONDITIONERS = {
    "cholesky": "two-level",
    "multigrid": "multigrid",
    "block-jacobi": "block-jacobi",
    "jacobi": "jacobi",
    "none": "none",
}
SCENARIOS = {
    **{f"{name} {m}": partial(solve, PROBLEMS[name](), method=m) for name, m in SOLVES},
    **{f"{kind} {m}": partial(odd_share, kind, m) for kind, m in ODD_SHARES},
    **{kind: partial(far_reading, kind) for kind in FarReading.KINDS},
    "bounded": lambda: solve(Sheet(), bounds=(None, 0.2)),
    "float32": lambda: solve(Sheet(dtype=torch.float32)),
    **{
        name: partial(solve, Sheet(14, stiffness=10), preconditioner=name)
        for name in PRECONDITIONERS
    },
    **{" ".join(pair): partial(odd_cut, *pair) for pair in ODD_CUTS},
    "mixed back ends": lambda: solve(Sheet(), backend="torch" if is_last() else "auto"),
    **{
        scenario.__name__: scenario
        for scenario in (
            *(squares_on_one_rank, changed_alone, late_alone, stopped_alone),
            *(uneven_threads, as_on_nccl, kinks_on_one_rank, pickled_by_the_release),
        )
    },
    **{f"resumed {m}": partial(resumed, m, "state_dict") for m in [*METHODS, "lbfgs-tr"]},
    **{f"resumed {how}": partial(resumed, "pbfgs", how) for how in ("deepcopy", "pickle")},
    **{f"restored {how}": partial(restored_unevenly, how) for how in ("alone", "from rank 0")},
    "resumed two-level": partial(
        resumed, "auto", "state_dict", side=14, preconditioner="cholesky", bounds=(None, 0.7)
    ),
    **{f"released {name}": partial(from_the_release, name) for name in RELEASED},
    **{f"refusal {kind}": partial(refusal, kind) for kind in REFUSALS},
}
# Three ranks on two cores are slow, so they run a selection.
FOR_THREE = [
    *(f"{kind} auto" for kind in ("fit", "survey", "constant", "unsplit", "changing")),
    *("late_alone", "stopped_alone", "cholesky", "multigrid"),
]
RUNS = [(2, SCENARIOS), (3, {name: SCENARIOS[name] for name in FOR_THREE})]
