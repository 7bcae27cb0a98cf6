"""A run says that it converged only where the true Hessian agrees."""

import pytest
import torch
from sample_losses import F64, seeded
from test_small_fits import unsplit

from torch_psqn import minimize

pytestmark = pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning")
WRAPS = [lambda x: x, unsplit]


def wells(x):
    return (x**2 - 1).square().sum() + 0.1 * x.diff().square().sum()


@pytest.mark.parametrize("method", ["auto", "newton", "pbfgs", "lbfgs-tr"])
@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("n", [3, 60])
def test_a_maximum_with_no_slope_is_left(n, wrap, method):
    result = minimize(lambda x: wells(wrap(x)), torch.zeros(n, dtype=F64), method)
    assert result.success
    assert torch.linalg.eigvalsh(torch.func.hessian(wells)(result.x))[0] > 0


@pytest.mark.parametrize("n", [10, 400])
def test_a_straight_column_buckles(n):
    def energy(angles):
        bending = n * torch.cat([angles[:1], angles.diff()]).square().sum() / 2
        return bending + 4 * angles.cos().mean()

    result = minimize(energy, torch.zeros(n, dtype=F64))
    assert result.success
    assert result.x[-1].abs() > 1.5


@pytest.mark.parametrize("n", [4, 80])
def test_negative_curvature_leads_off_a_bound(n):
    def loss(x):
        return 0.01 * x.diff().square().sum() - x.square().sum()

    result = minimize(loss, torch.zeros(n, dtype=F64), bounds=(0, 1))
    assert (result.success, result.fun) == (True, pytest.approx(-n))


def test_a_product_of_two_matrices_leaves_the_origin():
    target = seeded(30, 1) * seeded(25)
    start = torch.zeros(30, 1, dtype=F64), torch.zeros(1, 25, dtype=F64)
    result = minimize(lambda u, v: (u * v - target).square().sum(), start)
    assert result.success and result.fun < 1e-20


@pytest.mark.parametrize("method", ["pbfgs", "plbfgs", "lbfgs-tr"])
def test_a_learnt_model_does_not_certify_the_end(method):
    def loss(x):
        return 1 + (x[:-1] - 1).square().sum() + (1e-10 * x[-1] - x[0]).square()

    result = minimize(loss, torch.zeros(8, dtype=F64), method)
    assert (result.success, result.fun) == (True, pytest.approx(1))


@pytest.mark.parametrize("n", [2, 70])
def test_a_constant_inside_an_unsplit_loss_hides_nothing(n):
    def loss(x):
        return unsplit(1e10 + (10 * (x[1:] - x[:-1] ** 2).square() + (x[:-1] - 1).square()).sum())

    result = minimize(loss, torch.zeros(n, dtype=F64))
    assert result.success
    assert (result.x - 1).abs().max() < 1e-2


@pytest.mark.parametrize("n", [2, 70])
def test_a_variable_that_ran_off_is_named(n):
    def loss(x):
        return 1 + (x[:-1].diff() - 1).square().sum() + x[0].square() + (x[0] - x[-1]).exp()

    result = minimize(loss, torch.zeros(n, dtype=F64))
    assert f"x0[{n - 1}] ran off" in result.message
    assert (
        "ran off" not in minimize(lambda x: (x - 5).pow(4).sum(), torch.zeros(n, dtype=F64)).message
    )


def test_a_nan_slope_at_a_bound_holds_nothing():
    result = minimize(
        lambda x: (unsplit(x).sqrt() * unsplit(x).sqrt() - 1).square().sum(),
        [0.0],
        bounds=(0, None),
    )
    assert result.x.item() == pytest.approx(1)


def test_a_nan_slope_is_named():
    with pytest.warns(RuntimeWarning, match=r"`sqrt` at .*test_certificate.py:\d+.*x0\[1\]"):
        result = minimize(lambda x: (x.sqrt() - 1).square().sum(), [1.0, 0.0])
    assert result.status == "non_finite" and "kink" not in result.message


def test_max_time_ends_a_long_solve_of_the_model(monkeypatch):
    monkeypatch.setattr("torch_psqn.solver.truncated_cg.is_late", lambda: True)
    with pytest.warns(RuntimeWarning):
        result = minimize(wells, 2 + seeded(500) / 9, preconditioner="jacobi", max_iter=1)
    assert result.history[1].cg_iterations == 1


def test_a_cantilever_that_float32_cannot_hold():
    n = 1000

    def energy(w):
        bent = torch.cat([w.new_zeros(2), w]).diff(n=2)
        return n**3 * bent.square().sum() / 2 - w[-1]

    with pytest.warns(RuntimeWarning, match="float64"):
        result = minimize(energy, torch.zeros(n))
    assert result.nit < 100
    assert minimize(energy, torch.zeros(n, dtype=F64)).fun == pytest.approx(-1 / 6, rel=1e-2)
