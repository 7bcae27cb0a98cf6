"""Losses with convex kinks reach their optimum, and smooth ones keep their solver."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from programs import F64, randn, tensor
from scipy.optimize import linprog

from torch_psqn import minimize
from torch_psqn.run.driver import Driver

Y = 2 * randn(0, 12)
ROWS = Y.view(4, 3)


def shrunk(y, by, length=torch.abs):
    return y * (1 - by / length(y)).clamp_min(0)


def ramp(below, above, at=0.0):
    """The proximal point of Y under slopes `below` and `above` that meet `at`."""
    return Y - (Y - at).clamp(below, above)


# A penalty, and the x that minimises it plus ½‖x - Y‖².
PROXIMAL = {
    "abs": (lambda x: x.abs().sum(), ramp(-1, 1)),
    "norm 1": (lambda x: x.norm(1), ramp(-1, 1)),
    "l1_loss": (lambda x: 12 * F.l1_loss(x, 1 + 0 * Y), ramp(-1, 1, 1)),
    "weighted": (lambda x: (Y > 0).double() @ x.abs(), ramp(0, 1)),
    "relu": (lambda x: x.relu().sum(), ramp(0, 1)),
    "leaky_relu": (lambda x: F.leaky_relu(x, 0.2).sum(), ramp(0.2, 1)),
    "clamp": (lambda x: (1 - x).clamp(min=0).sum(), ramp(-1, 0, 1)),
    "concave clamp": (lambda x: -x.clamp(max=1).sum(), ramp(-1, 0, 1)),
    "maximum": (lambda x: torch.maximum(0.3 * x, -0.7 * x).sum(), ramp(-0.7, 0.3)),
    "minimum": (lambda x: -torch.minimum(x, -x).sum(), ramp(-1, 1)),
    "where": (lambda x: torch.where(x > 0, 0.3 * x, -0.7 * x).sum(), ramp(-0.7, 0.3)),
    "nested": (
        lambda x: (x.abs() - 1).relu().sum(),
        Y.sign() * (Y.abs() - (Y.abs() - 1).clamp(0, 1)),
    ),
    "beside a squared hinge": (lambda x: (x.abs() + (x - 99).relu() ** 2).sum(), ramp(-1, 1)),
    "groups": (
        lambda x: 3 * x.view(4, 3).norm(dim=1).sum(),
        shrunk(ROWS, 3, lambda y: y.norm(dim=1, keepdim=True)).flatten(),
    ),
    "one norm": (lambda x: 99 * x.norm(), 0 * Y),
    "norm and abs": (lambda x: x.norm() + x.norm(1), shrunk(ramp(-1, 1), 1, torch.norm)),
    "largest": (
        lambda x: 1e-3 * x.abs().max(),
        Y.clamp(-Y.abs().max() + 1e-3, Y.abs().max() - 1e-3),
    ),
    "largest of all": (lambda x: 99 * x.norm(torch.inf), 0 * Y),
    "largest of rows": (lambda x: 99 * x.view(4, 3).abs().max(1).values.sum(), 0 * Y),
}


@pytest.mark.parametrize("name", PROXIMAL)
def test_proximal_points(name):
    penalty, expected = PROXIMAL[name]

    def loss(x):
        return (x - Y).square().sum() / 2 + penalty(x)

    result = minimize(loss, torch.ones_like(Y))
    assert result.success and (result.violation, result.multipliers) == (0, ())
    assert result.fun == pytest.approx(float(loss(result.x)), rel=1e-12)
    assert result.fun == pytest.approx(float(loss(expected)), rel=2e-8)
    torch.testing.assert_close(result.x, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("dtype", "backend"), [(F64, "auto"), (F64, "torch"), (torch.float32, "auto")]
)
def test_least_absolute_deviations_in_a_box(unit, dtype, backend):
    matrix, y = randn(1, 40, 20), randn(2, 40)
    both = np.hstack([matrix, np.eye(40), -np.eye(40)])
    box = [(-0.3, 0.3)] * 20 + [(0, None)] * 80
    best = linprog([0] * 20 + [1] * 80, A_eq=both, b_eq=y.numpy(), bounds=box).fun
    matrix, y, bounds = matrix.to(dtype), unit * y.to(dtype), (-0.3 * unit, 0.3 * unit)
    result = minimize(
        lambda x: (matrix @ x - y).abs().sum(), 0 * y[:20], bounds=bounds, backend=backend
    )
    assert result.success and result.fun / unit == pytest.approx(
        best, rel=1e-7 if dtype == F64 else 1e-5
    )


@pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning")
@pytest.mark.parametrize("rows", [12, 200])
def test_the_largest_deviation(rows):
    matrix, y = randn(1, rows, 3), randn(2, rows)
    sides = np.hstack([np.vstack([matrix, -matrix]), -np.ones((2 * rows, 1))])
    best = linprog([0, 0, 0, 1], sides, np.hstack([y, -y]), bounds=(None, None)).fun
    result = minimize(lambda x: (matrix @ x - y).abs().max(), 0 * y[:3])
    assert result.success and result.fun == pytest.approx(best, rel=1e-7)


def test_a_median_that_lies_on_a_point():
    points = tensor([[0, 0], [1, 0.1], [-1, 0.1]])
    result = minimize(lambda x: (points - x).norm(dim=1).sum(), tensor([0.5, 0.5]))
    assert result.success and float(result.x.abs().max()) < 1e-7


def test_a_variable_that_a_bound_holds_ends_on_it():
    result = minimize(
        lambda x: (x - Y).square().sum() / 2 + x.abs().sum(), 0 * Y, bounds=(None, 0.5)
    )
    assert result.success and torch.equal(result.x == 0.5, ramp(-1, 1) > 0.5)


def test_kinks_of_nonlinear_residuals():
    t = torch.linspace(0, 2, 30, dtype=F64)
    y = 2 * (-1.5 * t).exp() + (torch.arange(30) % 7 == 3)
    result = minimize(lambda p: F.l1_loss(p[0] * (p[1] * t).exp(), y), [1.0, 0.0])
    assert result.success
    torch.testing.assert_close(result.x, tensor([2, -1.5]))


def test_kinks_in_constraints():
    radius = float(ramp(-1, 1).abs().sum())
    result = minimize(
        lambda x: (x - Y).square().sum() / 2, Y, constraints=[(lambda x: x.norm(1), None, radius)]
    )
    assert result.success and float(result.multipliers[0]) == pytest.approx(1)
    torch.testing.assert_close(result.x, ramp(-1, 1), atol=1e-5, rtol=0)


def huber_by_clamp(x):
    inner = x.abs().clamp(max=1)
    return inner**2 / 2 + (x.abs() - inner)


SMOOTH = {
    "huber": lambda x: F.huber_loss(x, 0 * Y),
    "smooth_l1": lambda x: F.smooth_l1_loss(x, 0 * Y),
    "huber by where": lambda x: torch.where(x.abs() < 1, x**2 / 2, x.abs() - 0.5).sum(),
    "huber by clamp": lambda x: huber_by_clamp(x).sum(),
    "squared hinge": lambda x: x.relu().square().sum(),
    "logits": lambda x: F.binary_cross_entropy_with_logits(x, (Y > 0).double()),
    "softplus by hand": lambda x: (x.relu() + (-x.abs()).exp().log1p()).sum(),
    "charbonnier": lambda x: (x**2 + 1e-2).sqrt().sum(),
    "lengths": lambda x: 0.1 * x.view(4, 3).norm(dim=1).sum(),
    "concave": lambda x: -0.1 * x.abs().sum(),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_losses_keep_their_solver(name, monkeypatch):
    monkeypatch.setattr(Driver, "take_interior_point", None)
    assert minimize(lambda x: (x - Y).square().sum() + SMOOTH[name](x), Y + 1).success
