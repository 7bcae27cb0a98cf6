import pytest
import torch
import torch.nn.functional as F
from sample_losses import F64, beam, convex_chain, gradient_norm, rosenbrock, seeded

from torch_psqn import minimize, problems
from torch_psqn.operators.selection import METHODS

START = torch.full((12,), -1.2, dtype=F64)
QUASI_NEWTON = [m for m in METHODS if m not in ("auto", "newton", "gauss-newton")]
PAPER = {"initial": "identity", "preconditioner": "none", "gtol": 1e-6, "gatol": 1e-6}


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_minimum(method, backend):
    result = minimize(rosenbrock, START[:6], method, backend=backend)
    assert result.success
    assert result.method == ("gauss-newton" if method == "auto" else method)
    torch.testing.assert_close(result.x, torch.ones(6, dtype=F64), atol=1e-8, rtol=0)


@pytest.mark.parametrize("method", [*QUASI_NEWTON, "newton"])
def test_the_papers_settings_reach_its_stopping_test(method):
    result = minimize(convex_chain, START, method, **PAPER)
    assert (result.success, result.preconditioner) == (True, "none")
    assert gradient_norm(convex_chain, result.x) <= 1e-6 * gradient_norm(convex_chain, START)


@pytest.mark.parametrize("preconditioner", ["jacobi", "block-jacobi", "cholesky"])
@pytest.mark.parametrize("method", ["pbfgs", "psr1", "plse", "lbfgs-tr"])
def test_quasi_newton_methods_take_a_preconditioner(method, preconditioner):
    result = minimize(convex_chain, START, method, preconditioner=preconditioner)
    assert result.success
    assert gradient_norm(convex_chain, result.x) < 1e-6


@pytest.mark.parametrize(
    ("preconditioner", "names"),
    [
        ("none", {"none"}),
        ("jacobi", {"jacobi"}),
        ("block-jacobi", {"block-jacobi"}),
        ("multigrid", {"multigrid"}),
        ("cholesky", {"dense-cholesky", "sparse-ldlt"}),
    ],
)
def test_every_preconditioner_gives_the_same_beam(preconditioner, names):
    loss, start = beam()
    result = minimize(loss, start, preconditioner=preconditioner)
    assert result.success
    assert result.preconditioner in names
    torch.testing.assert_close(result.x, minimize(loss, start).x, atol=1e-6, rtol=0)


def test_an_exact_start_spares_iterations():
    stiffness = torch.logspace(0, 4, 39, dtype=F64)

    def loss(x):
        return (stiffness * (x[1:] - 0.5 * x[:-1] - 1) ** 2).sum() + x.square().sum()

    exact, identity = (
        minimize(loss, seeded(40), "pbfgs", initial=initial, preconditioner="cholesky", gtol=1e-8)
        for initial in ("exact", "identity")
    )
    assert exact.success and identity.success
    assert exact.nit < identity.nit


def test_plse_takes_fewer_iterations_than_lbfgs_on_large_elements():
    limit = problems.get("limit", 2500)
    plse, lbfgs = (minimize(limit.loss, limit.x0, m, **PAPER) for m in ("plse", "lbfgs-tr"))
    assert plse.success and lbfgs.success
    assert plse.nit < lbfgs.nit


@pytest.mark.parametrize("name", ["chainwoo", "chnrosnb_mod", "fletchcr"])
def test_a_backtrack_that_succeeds_keeps_the_papers_radius(name):
    """A radius that shrinks to each shortened step holds these valleys to over 150 iterations."""
    problem = problems.get(name, 100)
    result = minimize(problem.loss, problem.x0, "pse", max_iter=150, **PAPER)
    assert result.success
    pairs = zip(result.history[1:], result.history[2:], strict=False)
    assert all(after.radius >= before.radius for before, after in pairs if after.accepted)


def test_gauss_newton_refuses_a_loss_without_squares():
    with pytest.raises(ValueError, match="no least-squares terms"):
        minimize(lambda x: x.exp().sum() - x.sum(), START, "gauss-newton")


def test_the_result_accounts_for_the_run():
    start = START.clone()
    result = minimize(rosenbrock, start)
    assert torch.equal(start, START)
    assert [entry.nit for entry in result.history] == list(range(result.nit + 1))
    values = [entry.fun for entry in result.history]
    assert values == sorted(values, reverse=True)
    assert values[0] == pytest.approx(float(rosenbrock(START)))
    assert min(result.nfev, result.njev) >= result.nit
    assert minimize(rosenbrock, start, preconditioner="jacobi").nhev >= result.nit


@pytest.mark.parametrize("bounds", [None, (-2, 0.9)])
@pytest.mark.parametrize("method", METHODS)
def test_no_tensor_is_made_on_the_default_device(method, bounds):
    """With another default device, such a tensor would clash with the parameters."""
    expected = minimize(rosenbrock, START, method, backend="torch", bounds=bounds, f_target=100)
    with torch.device("meta"):
        found = minimize(rosenbrock, START, method, backend="torch", bounds=bounds, f_target=100)
    assert torch.equal(found.x, expected.x)


@pytest.mark.parametrize("method", ["lbfgs-tr", "lsr1-tr"])
def test_a_long_straight_slope_is_crossed_in_few_iterations(method):
    far = 1e6 + torch.linspace(0, 1, 300, dtype=torch.float64)
    result = minimize(lambda x: F.huber_loss(x, far), torch.zeros_like(far), method, max_iter=200)
    assert result.success
    torch.testing.assert_close(result.x, far, rtol=0, atol=1e-6)
