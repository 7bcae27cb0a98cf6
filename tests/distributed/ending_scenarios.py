"""What each rank of test_rank_endings.py runs: starts from which a run might end too soon."""

from functools import partial

import torch
import torch.distributed as dist
from rank_scenarios import is_last

from torch_psqn import PSQN, minimize

SIZE, F64 = 12, torch.float64


def solve(loss, start=0.0, **options):
    """A chain, of which the ranks hold the two halves. They share one variable."""
    numbers = torch.arange(SIZE // 2, SIZE) if is_last() else torch.arange(SIZE // 2 + 1)
    x0 = torch.full(numbers.shape, start, dtype=F64)
    result = minimize(loss, x0, process_group=dist.group.WORLD, global_indices=numbers, **options)
    return {name: getattr(result, name) for name in ("status", "fun", "message", "nhev", "nfev")}


def well(x):
    """It has no slope at 0, and only the last rank's last variable can descend from there."""
    return x[:-1].cosh().sum() + ((x[-1] ** 2 - 1) ** 2 if is_last() else x[-1] ** 2)


def unsplit_well(x):
    return well(torch.fft.ifft(torch.fft.fft(x)).real if is_last() else x)


def slope_to_nowhere(x):
    return 1 + (x[:-1] - 1).square().sum() + (-x[-1]).exp() * is_last()


def root_at_its_bound(x):
    """The slope at 0 is NaN, and the minimum lies inside."""
    return (x - 1).square().sum() if not is_last() else (x.sqrt() * x - x).sum()


def not_a_number(x):
    return x.square().sum() + (x[-1] - int(is_last())).sqrt()


def saved_by_one_rank():
    """In each iteration, also once the true Hessian has taken over from a learnt one."""
    x = torch.zeros(SIZE, dtype=F64, requires_grad=True)
    callback = (lambda _: optimizer.state_dict()) if is_last() else None
    optimizer = PSQN([x], "pbfgs", 100, callback=callback, process_group=dist.group.WORLD)
    optimizer.step(lambda: well(x) if is_last() else 0)
    return {"status": optimizer.result.status, "fun": optimizer.result.fun}


SADDLES = {
    **{name: partial(solve, well, method=name) for name in ("auto", "pbfgs", "lbfgs-tr")},
    "multigrid": partial(solve, well, preconditioner="multigrid"),
    "unsplit": partial(solve, unsplit_well),
    "saved": saved_by_one_rank,
}
SCENARIOS = {
    **SADDLES,
    "run off": partial(solve, slope_to_nowhere),
    "blind bound": partial(solve, root_at_its_bound, bounds=(0, None)),
    "nan": partial(solve, not_a_number),
}
RUNS = [(2, SCENARIOS)]
