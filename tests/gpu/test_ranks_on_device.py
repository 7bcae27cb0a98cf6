"""Two ranks, each with its part of a mesh on a stand-in of its own."""

import sys
from functools import cache, partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from torch_psqn import minimize

sys.path.append(str(Path(__file__).parents[1] / "distributed"))
from forked_ranks import notes_of
from shared_losses import Sheet

PRECONDITIONERS = ["jacobi", "cholesky", "multigrid"]
BOUNDS = None, 0.7


@cache
def own_stand_in():
    import stand_in_device
    import stand_in_kernels

    stand_in_kernels.install(stand_in_device.DEVICE)
    sys.modules["nvmath"] = None
    return stand_in_device.DEVICE


def solve(preconditioner):
    sheet, device = Sheet(14), own_stand_in()
    vars(sheet).update({k: v.to(device) for k, v in vars(sheet).items() if torch.is_tensor(v)})
    half = slice(*(k * sheet.n_terms // 2 for k in (dist.get_rank(), dist.get_rank() + 1)))
    options = {"preconditioner": preconditioner, "process_group": dist.group.WORLD}
    result = minimize(partial(sheet.loss, share=half), sheet.start, bounds=BOUNDS, **options)
    return result.status, result.x.device == device, result.x.cpu().tolist()


RUNS = [(2, {name: partial(solve, name) for name in PRECONDITIONERS})]


@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_ranks_agree_though_their_sums_come_in_any_order(stand_in, name):
    first, second = notes_of(sys.modules[__name__])[name, 2]
    assert first[:2] == ("converged", True), first
    assert first == second
    alone = minimize(Sheet(14).loss, Sheet(14).start, bounds=BOUNDS).x
    torch.testing.assert_close(alone.new_tensor(first[2]), alone, atol=1e-6, rtol=0)
