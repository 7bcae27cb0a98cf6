"""What each rank of test_meshes.py runs: meshes of which it holds only a part."""

import runpy
from functools import partial
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from fault_scenarios import error_of
from rank_scenarios import is_last

from torch_psqn import PSQN, minimize
from torch_psqn.distributed import shared_preconditioning
from torch_psqn.distributed.multigrid import preconditioner as multigrid
from torch_psqn.distributed.wire import Wire

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "distributed.py"))
film, cube = BENCHMARK["film"], BENCHMARK["cube"]


def part_of(mesh, cells):
    return mesh(cells, dist.get_rank(), dist.get_world_size())


def noted(result, numbers):
    fields = {name: getattr(result, name) for name in ("fun", "status", "nit", "preconditioner")}
    return {**fields, "products": result.nhev / result.nit, "numbers": numbers, "x": result.x}


def solve(mesh, cells, **options):
    (numbers, start, loss), transfer, sent = part_of(mesh, cells), Wire._transfer, []

    def counting(wire, out, into):
        sent.extend(part.nbytes for part in out.values())
        transfer(wire, out, into)

    with mock.patch.object(Wire, "_transfer", counting):
        result = minimize(
            loss, start, process_group=dist.group.WORLD, global_indices=numbers, **options
        )
    return {**noted(result, numbers), "bytes": sum(sent) / max(result.nhev, 1)}


def in_all_levels(mesh, cells, preconditioner):
    """A small mesh gets the levels of a large one."""
    with mock.patch.object(multigrid, "_GATHERED_ENTRIES", 0):
        return solve(mesh, cells, preconditioner=preconditioner)


def after_slow_multigrid():
    limits = {"_FEWEST_MULTIGRID_ENTRIES": 0, "_MULTIGRID_ITERATIONS": 1}
    with mock.patch.multiple(shared_preconditioning, **limits):
        return solve(film, 40)


def shuffled():
    """Each rank lists its variables in an order of its own, by numbers with gaps."""
    numbers, start, loss = part_of(cube, 5)
    order = torch.randperm(len(numbers), generator=torch.Generator().manual_seed(dist.get_rank()))
    result = minimize(
        lambda x: loss(x["u"][order.argsort()]),
        {"u": start[order]},
        process_group=dist.group.WORLD,
        global_indices={"u": 10**12 + 7 * numbers[order]},
        preconditioner="multigrid",
    )
    return {**noted(result, numbers[order]), "x": result.x["u"]}


def bounded_on_one_rank():
    numbers = part_of(film, 24)[0]
    return solve(film, 24, bounds=(floor_of(numbers), None) if is_last() else None)


def floor_of(numbers):
    """Under some of the last rank's heights, in a film of 24 cells a side."""
    return torch.where(numbers >= 15 * 25, -1 / 16, -torch.inf).double()


def watched_by_one_rank():
    """With the whole x0, and too many variables for every point to be gathered anyway."""
    _, start, loss = BENCHMARK["with_all_variables"](film, 70, dist.get_rank(), 2)
    seen = []
    callback = seen.append if is_last() else None
    result = minimize(loss, start, process_group=dist.group.WORLD, callback=callback)
    return {**noted(result, film(70, 0, 1)[0]), "seen": [len(entry.x) for entry in seen]}


class Pulled:
    """A film, a level that all ranks hold whole, and two spare variables on the last rank."""

    def __init__(self, **options):
        self.numbers, start, self.area = part_of(film, 24)
        spare = torch.arange(2 * is_last())
        values = start, start.new_zeros(()), spare.double(), start.new_ones(3)
        self.parameters = [value.requires_grad_() for value in values]
        self.parameters[-1].requires_grad_(False)
        self.options = {
            "process_group": dist.group.WORLD,
            "global_indices": [self.numbers, None, spare, None],
            **options,
        }
        self.optimizer = PSQN(self.parameters, **self.options)

    def step(self):
        heights, level, spare, _ = self.parameters
        self.optimizer.step(
            lambda: self.area(heights) + (level - 2).cosh() + (spare - level).square().sum()
        )
        return self.optimizer.result


def several_parameters():
    pulled = Pulled()
    result, (heights, level, spare, _) = pulled.step(), pulled.parameters
    found = {"x": heights.detach(), "level": level.item(), "spare": spare.tolist()}
    return {**noted(result, pulled.numbers), **found, "slope": float(heights.grad.abs().max())}


def resumed(preconditioner):
    def run(is_reloaded):
        pulled = Pulled(max_iter=2, preconditioner=preconditioner)
        pulled.step()
        if is_reloaded:
            state = pulled.optimizer.state_dict()
            pulled.optimizer = PSQN(pulled.parameters, **pulled.options)
            pulled.optimizer.load_state_dict(state)
        result = pulled.step()
        return result.x[0].tolist(), result.nhev

    return run(True), run(False)


MISTAKES = {
    "twice": (lambda n, x: (n.clamp_max(n[-2]), x), "twice"),
    "negative": (lambda n, x: (-n, x), "must not be negative"),
    "floats": (lambda n, x: (n.double(), x), "must be integers"),
    "short": (lambda n, x: (n[1:], x), "do not fit"),
    "too many": (lambda n, x: ([n, n], x), "2 entries for 1 parameters"),
    "none": (lambda n, x: (None, x), "differ in their use of global_indices"),
    "other copies": (lambda n, x: (n, x + 1), "differ in their parameters, at 3 entries"),
}


def mistake(kind):
    numbers, start, loss = part_of(film, 4)
    if is_last():
        numbers, start = MISTAKES[kind][0](numbers, start)
    options = {"process_group": dist.group.WORLD, "global_indices": numbers}
    return error_of(partial(minimize, loss, start, **options))


STRONG = ["cholesky", "multigrid"]
SCENARIOS = {
    "film": partial(in_all_levels, film, 40, "cholesky"),
    "cube": partial(in_all_levels, cube, 8, "multigrid"),
    **{f"film of {cells}": partial(solve, film, cells) for cells in (70, 140)},
    "after_slow_multigrid": after_slow_multigrid,
    "lbfgs-tr": partial(solve, film, 6, method="lbfgs-tr"),
    **{
        scenario.__name__: scenario
        for scenario in (shuffled, bounded_on_one_rank, watched_by_one_rank, several_parameters)
    },
    **{f"resumed {name}": partial(resumed, name) for name in STRONG},
    **{kind: partial(mistake, kind) for kind in MISTAKES},
}
# With the same share a rank.
FOR_FOUR = {
    "film": partial(in_all_levels, film, 57, "cholesky"),
    "cube": partial(in_all_levels, cube, 10, "multigrid"),
}
RUNS = [(2, SCENARIOS), (4, FOR_FOUR)]
