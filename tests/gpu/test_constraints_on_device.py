"""Constrained programs, and losses with kinks, end on a device as they do on the CPU."""

import pytest
import torch
from on_both import assert_alike, string

from torch_psqn import Constraint, minimize

F64 = torch.float64
pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning"),
]


def hanging(u):
    area, slopes = Constraint(torch.mean, -0.05, -0.05), (torch.diff, -0.01, None)
    return string, u, {"constraints": [area, slopes], "bounds": (-0.065, None)}


def on_circles(u):
    aims = torch.arange(len(u), dtype=u.dtype, device=u.device).sin().view(-1, 2)
    radii = (aims[:, 0] + 2) / 2
    circles = Constraint(lambda p: p.square().sum(1), radii, radii)
    return lambda p: (p - aims).cosh().sum(), aims + 0.3, {"constraints": [circles]}


def learnt(u):
    loss, start, options = on_circles(u)
    return loss, start, options | {"method": "pbfgs"}


def unsplit(u):
    largest = Constraint(lambda x: x.cummax(0).values[-1:], None, 0.5)
    aims = torch.linspace(0, 0.51, len(u), dtype=u.dtype, device=u.device)
    return lambda x: (x - aims).square().sum(), aims / 2, {"constraints": [largest]}


def with_kinks(u):
    seen = torch.arange(len(u), dtype=u.dtype, device=u.device).div(5).sin().view(-1, 2)

    def loss(x):
        return (x - seen).square().sum() + x.diff(dim=0).abs().sum() + x.relu().sum() / 4

    return loss, seen.clone(), {}


def solve(problem, device, dtype=F64, **more):
    loss, start, options = problem(torch.zeros(30, dtype=dtype, device=device))
    return minimize(loss, start, **options, **more)


@pytest.mark.parametrize("problem", [hanging, on_circles, learnt, unsplit, with_kinks])
def test_a_program(problem, device):
    found, expected = solve(problem, device), solve(problem, "cpu")
    assert_alike(found, expected, device)
    assert found.violation <= 1e-8
    for there, here in zip(found.multipliers, expected.multipliers, strict=True):
        torch.testing.assert_close(there, here.to(device), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("problem", [hanging, unsplit, with_kinks])
def test_without_float64_and_under_a_default_device(problem, stand_in, device):
    stand_in.has_float64 = False
    with device:
        found = solve(problem, device, torch.float32, backend="torch")
    assert_alike(found, solve(problem, "cpu", torch.float32), device, rel=1e-4, abs=1e-6)
