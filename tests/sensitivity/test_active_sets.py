"""Gradients through solves that end on constraints and on kinks."""

from functools import reduce

import pytest
import torch
import torch.nn.functional as F
from test_gradients import DATA, PROBE, X0, N, NumpyCosh, check_gradient, randn, solve, theta
from torch.autograd import grad
from torch.testing import assert_close

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning"),
]


def near(target):
    return lambda u: (u - target).square().sum() / 2


def constrained(t, **options):
    """A dense curved row, sides that are learnt, and bounds."""
    constraints = [
        (lambda u: ((1 + t) * u**2).sum(), 2 + t[0], 2 + t[0]),
        (lambda u: u.diff(), -0.25 + t[1:] / 9, 0.3),
    ]
    return solve(near(DATA + t), DATA, constraints=constraints, bounds=(None, 0.6 + t), **options)


def total_variation(t, **options):
    return solve(lambda u: near(DATA + t)(u) + 0.4 * t[1:].exp() @ u.diff().abs(), **options)


def learnt_model(t):
    return constrained(t, method="pbfgs")


def linear_program(t):
    rows = randn(5, 9, 2) + t[:2]
    return solve(lambda u: u @ (1 + t[2:4]), X0[:2], constraints=[(lambda u: rows @ u, None, 1)])


def repeated_rows(t):
    circle = (lambda u: u.square().sum() + t[0], 1, 1)
    return solve(near(DATA + t), DATA, constraints=[circle, circle])


def rows_in_other_units(t):
    constraints = [(lambda u: 1e-6 * (u[0] * u[1] - t[0]), 0, 0), (lambda u: 1e6 * u[2:], 0, None)]
    return solve(lambda u: 1e-5 * near(DATA + t)(u), DATA, constraints=constraints)


def gauge_under_constraints(t):
    u = solve(lambda u: near(DATA[1:] + t[1:])(u.diff()), constraints=[(torch.diff, -0.5, 0.5)])
    return u - u.mean()


def fixed_variable(t):
    bounds = [torch.where(torch.arange(N) == 0, t, side) for side in (-torch.inf, torch.inf)]
    return solve(near(DATA), bounds=bounds, constraints=[(torch.diff, -0.1, 0.1)])


def unsplit_constraint(t):
    return solve(near(DATA), constraints=[(lambda u: NumpyCosh.apply(u - t).sum(), None, N + 1)])


def learnt_dictionary(t):
    """The kink's argument is curved, and depends on what is learnt."""
    return solve(lambda u: near(DATA)(u) + 0.3 * (u[1:] * t[1:].exp() - u[:-1].sin()).abs().sum())


def l1_regression(t):
    matrix = randn(6, N, 3) + t[:, None]
    return solve(lambda w: F.l1_loss(matrix @ w, DATA + t), X0[:3])


def hinges(t):
    def loss(u):
        kinks = u.clamp(min=t) + F.relu(-u - 0.5 + t) + torch.maximum(u, u.roll(1) + t)
        return near(DATA)(u) + 0.4 * kinks.sum()

    return solve(loss)


def group_lasso(t):
    return solve(lambda u: near(DATA)(u) + 0.9 * (u - t).view(-1, 2).norm(dim=1) @ t[:6].exp())


def kinked_constraints(t):
    constraints = [(lambda u: (u - t).abs().sum(), None, 2 + t[0]), (torch.norm, None, 50)]
    return solve(near(DATA), constraints=constraints)


def largest_error(t):
    matrix = randn(6, 4, 2)
    return solve(lambda w: reduce(torch.maximum, (matrix @ w - DATA[:4] - t[:4]).abs()), X0[:2])


def minimax_fit(t):
    matrix, target = randn(6, 6 * N, 3) * t.exp().repeat(6)[:, None], (DATA + t).repeat(6)
    return solve(lambda w: (matrix @ w - target).abs().max(), X0[:3])


def largest_of_rows(t):
    def loss(u):
        rows = (u * t.exp()).view(3, 4)
        return near(DATA)(u) + rows.norm(torch.inf, dim=1).sum() - rows.amin(0).sum() / 2

    return solve(loss)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("function", [constrained, total_variation])
def test_both_back_ends(function, backend):
    check_gradient(function, backend=backend)


@pytest.mark.parametrize(
    "function",
    [
        learnt_model,
        linear_program,
        repeated_rows,
        rows_in_other_units,
        gauge_under_constraints,
        fixed_variable,
        unsplit_constraint,
        learnt_dictionary,
        l1_regression,
        hinges,
        group_lasso,
        kinked_constraints,
        largest_error,
        minimax_fit,
        largest_of_rows,
    ],
)
def test_other_kinds(function):
    check_gradient(function, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_the_lasso_has_the_slopes_of_soft_thresholding(dtype, unit):
    data, level = (unit * DATA).to(dtype).requires_grad_(), torch.tensor(0.4 * unit, dtype=dtype)
    inputs, probe = (data, level.requires_grad_()), PROBE.to(dtype)
    x = solve(lambda u: near(data)(u) + level * u.abs().sum(), X0.to(dtype))
    expected = data.sign() * (data.abs() - level).relu()
    assert_close(grad(x @ probe, inputs), grad(expected @ probe, inputs))


def test_a_face_of_solutions_has_no_gradient():
    t = theta()
    x = solve(torch.sum, X0[:2], bounds=(0, 1), constraints=[(torch.sum, 1 + t[0], None)])
    assert_close(grad(x.sum(), t, retain_graph=True)[0][0].item(), 1.0)
    with pytest.raises(RuntimeError, match=r"does not determine x0\[0\], x0\[1\]"):
        x[0].backward()


def test_a_path_that_cannot_be_followed_past_a_kink_is_refused():
    t = theta()

    def loss(inner):
        u = t.clone()
        u[1:-1] = inner
        return near(DATA)(u) + u.diff().abs().sum()

    with pytest.raises(NotImplementedError, match="smooth the kink"):
        solve(loss, X0[2:])
