import numpy as np
import pytest
import scipy.optimize
import torch
from sample_losses import F64, convex_chain, obstacle, rosenbrock, seeded

from torch_psqn import PSQN, minimize
from torch_psqn.operators.selection import METHODS


def by_scipy(loss, start, low, high):
    def both(point):
        value, gradient = torch.autograd.functional.vjp(loss, torch.tensor(point))
        return value.item(), gradient.numpy()

    bounds, limits = scipy.optimize.Bounds(low, high), {"ftol": 0, "gtol": 1e-10}
    found = scipy.optimize.minimize(both, start, jac=True, bounds=bounds, options=limits)
    return torch.tensor(found.x)


def convex_problem(seed, n=40):
    i, j = torch.from_numpy(np.random.default_rng(seed).integers(n, size=(2, 3 * n)))
    gaps, pull = seeded(3 * n, seed=seed), 2 * seeded(n, seed=seed + 1)
    low = -seeded(n, seed=seed + 2).abs()
    high = low + seeded(n, seed=seed + 3).abs()
    low[::5], high[1::5], high[2] = -torch.inf, torch.inf, low[2]

    def loss(x):
        return (x[i] - x[j] - gaps).square().sum() + (x - pull).cosh().sum()

    return loss, seeded(n, seed=seed + 4), low, high


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", METHODS)
def test_convex_problems_agree_with_lbfgsb(method, seed):
    loss, start, low, high = convex_problem(seed)
    seen = []
    result = minimize(loss, start, method, bounds=(low, high), callback=lambda r: seen.append(r.x))
    assert result.success
    assert all(((low <= x) & (x <= high)).all() for x in seen)
    assert result.x[2] == low[2]
    torch.testing.assert_close(result.x, by_scipy(loss, start, low, high), atol=1e-5, rtol=0)


@pytest.mark.parametrize("preconditioner", ["auto", "none", "jacobi", "cholesky"])
def test_an_obstacle_problem_agrees_with_lbfgsb(preconditioner):
    loss, start, dome = obstacle()
    result = minimize(loss, start, bounds=(dome, None), preconditioner=preconditioner)
    assert result.success
    assert result.grad_norm < 1e-7
    assert 10 < (result.x == dome).sum() < len(dome) / 2
    torch.testing.assert_close(result.x, by_scipy(loss, start, dome, np.inf), atol=1e-6, rtol=0)


def test_the_gradient_test_is_on_the_projected_gradient():
    result = minimize(convex_chain, seeded(20), bounds=(0.5, 0.9), gatol=1e-9)
    assert (result.status, result.grad_norm <= 1e-9) == ("converged", True)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda x: x[0] - x[1], [0, 5]),
        (lambda x: -(x - 2).square().sum(), [0, 5]),
        (lambda x: (x.sqrt() + x).sum(), [0, 0]),
    ],
)
def test_minima_in_corners(loss, expected):
    result = minimize(loss, [1.0, 3.0], bounds=(0, 5))
    assert result.success
    assert result.x.tolist() == expected


def test_all_variables_fixed():
    result = minimize(rosenbrock, seeded(4), bounds=(0.5, 0.5))
    assert (result.success, result.nit, result.x.tolist()) == (True, 0, [0.5] * 4)


def test_each_group_has_its_own_bounds():
    a, b = (torch.zeros(3, dtype=F64, requires_grad=True) for _ in range(2))
    optimizer = PSQN([{"params": [a], "bounds": (None, 0.25)}, {"params": [b]}])
    optimizer.step(lambda: (a - 1).square().sum() + (b - a).square().sum() + (b - 1).square().sum())
    assert a.tolist() == [0.25] * 3
    assert b.tolist() == pytest.approx([0.625] * 3)
