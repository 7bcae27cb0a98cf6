"""Whole solves end on a device as they do on the CPU."""

from functools import partial

import pytest
import torch
from on_both import assert_alike, sheet, string
from small_workloads import WORKLOADS, moved

from torch_psqn import PSQN, minimize
from torch_psqn.operators.selection import METHODS

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("error")


def solve_on_both(workload, device):
    expected = minimize(workload.loss, workload.start, f_target=workload.target)
    found = minimize(*moved(workload, device), f_target=workload.target, backend="native")
    assert_alike(found, expected, device, abs=workload.target or 0)
    return found


@pytest.mark.parametrize("name", WORKLOADS)
def test_a_workload_with_cudss(name, device, cudss, tmp_path):
    assert solve_on_both(WORKLOADS[name](tmp_path), device).preconditioner != "sparse-ldlt"


@pytest.mark.parametrize("name", WORKLOADS)
def test_a_workload_without_cudss(name, device, tmp_path):
    solve_on_both(WORKLOADS[name](tmp_path), device)


def test_cudss_analyses_a_run_once(stand_in, device, cudss):
    result = minimize(string, torch.zeros(1000, dtype=F64, device=device))
    assert (result.preconditioner, result.success) == ("cudss", True)
    assert result.nhev < 30
    assert cudss["plan"] == 1 < cudss["factorize"]


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("method", METHODS)
def test_a_method_within_bounds(method, backend, device):
    def loss(x):
        return (10 * (x[1:] - x[:-1].sin()) ** 2 + (1 - x[:-1]) ** 2).sum()

    start = torch.zeros(12, dtype=F64)
    options = {"bounds": (None, 0.7), "backend": backend, "gatol": 1e-5}
    expected = minimize(loss, start, method, **options)
    assert_alike(minimize(loss, start.to(device), method, **options), expected, device)


@pytest.mark.parametrize("preconditioner", ["jacobi", "block-jacobi", "cholesky", "multigrid"])
def test_a_preconditioner(preconditioner, device):
    start = torch.zeros(20, 20, dtype=F64)
    found, expected = (
        minimize(sheet, start.to(where), preconditioner=preconditioner) for where in (device, "cpu")
    )
    assert_alike(found, expected, device)


@pytest.mark.parametrize("has_cudss", [True, False])
def test_the_synchronisations_of_an_iteration(has_cudss, request, nvmath, device, counting):
    if has_cudss:
        request.getfixturevalue("cudss")
    totals = []
    for max_iter in (2, 6):
        u = torch.zeros(1000, dtype=F64, device=device, requires_grad=True)
        with counting() as counts:
            PSQN([u], max_iter=max_iter).step(partial(string, u))
        totals.append(counts)
    early, late = totals
    assert late.kernels > early.kernels
    each = {name: (total - vars(early)[name]) / 4 for name, total in vars(late).items()}
    print(f"An iteration takes {each}")
    assert each["synchronisations"] <= 25
    assert each["launches"] <= 200
