import math

import pytest
import torch

from torch_psqn.solver.truncated_cg import truncated_cg

F64 = torch.float64


def string(size, shift):
    ones = torch.ones(size, dtype=F64)
    return torch.diag(ones * (2 + shift)) - torch.diag(ones[1:], 1) - torch.diag(ones[1:], -1)


def solve(matrix, gradient, device, inverse=None, **options):
    matrix, products = matrix.to(device), []
    if inverse is not None:
        options |= {"precondition": inverse.to(device).mv, "expect_exact": True}
    found = truncated_cg(
        lambda v: products.append(1) or matrix.mv(v), gradient.to(device), **options
    )
    return found, len(products)


CASES = {
    "solved": (0.5, {}, "solved"),
    "solved within a radius": (0.5, {"radius": 1e3}, "solved"),
    "boundary at once": (0.5, {"radius": 1e-3}, "boundary"),
    "boundary later": (0.01, {"radius": 30}, "boundary"),
    "indefinite": (-0.1, {}, "indefinite"),
    "abandoned": (0.0, {"has_patience": lambda it: it.iterations < 7}, "abandoned"),
    "exact factor": (0.5, {"inverse": string(60, 0.5).inverse()}, "solved"),
    "stale factor": (0.5, {"inverse": string(60, 0.7).inverse()}, "solved"),
}


@pytest.mark.parametrize("case", CASES)
def test_it_ends_as_on_the_cpu_within_twice_the_products(device, case):
    shift, options, ending = CASES[case]
    problem = string(60, shift), torch.arange(60, dtype=F64).square().sin()
    (expected, needed), (found, made) = (
        solve(*problem, where, tolerance=1e-8, **options) for where in ("cpu", device)
    )
    assert (found.ending, found.iterations) == (ending, expected.iterations)
    assert found.decrease == pytest.approx(expected.decrease)
    torch.testing.assert_close(found.step.cpu(), expected.step)
    if ending == "indefinite":
        torch.testing.assert_close(found.downhill[0].cpu(), expected.downhill[0])
    assert made <= 2 * needed


@pytest.mark.parametrize("expect_exact", [False, True])
def test_no_length_of_solve_wastes_more_than_half(device, expect_exact):
    problem = string(200, 0), torch.arange(200, dtype=F64).square().sin()
    for needed in (1, 2, 3, 5, 7, 11, 15, 23, 31):
        options = {"has_patience": lambda it, needed=needed: it.iterations < needed}
        found, made = solve(*problem, device, tolerance=1e-8, expect_exact=expect_exact, **options)
        assert found.iterations == needed <= made <= 2 * needed


@pytest.mark.parametrize("gradient", [0.0, 1.0])
def test_the_nans_past_an_exact_end_do_not_reach_the_step(device, gradient):
    found, _ = solve(2 * torch.eye(4), torch.full((4,), gradient), device, tolerance=0.1)
    assert (found.ending, found.step.tolist()) == ("solved", [-gradient / 2] * 4)


@pytest.mark.parametrize("radius", [1e6, math.inf])
def test_it_synchronises_at_most_once_in_ten_iterations(device, counting, radius):
    matrix, gradient = string(100, 0).to(device), torch.arange(100.0).double().sqrt().to(device)
    with counting() as counts:
        found = truncated_cg(matrix.mv, gradient, radius=radius, tolerance=1e-8)
    assert found.ending == "solved"
    assert 0 < counts.synchronisations <= found.iterations / 10


def test_without_running_ahead_no_product_is_wasted(device):
    problem = string(60, 0.5), torch.arange(60, dtype=F64).square().sin()
    found, made = solve(*problem, device, tolerance=1e-8, runs_ahead=False)
    assert made == found.iterations
