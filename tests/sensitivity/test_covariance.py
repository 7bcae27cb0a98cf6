"""`Problem.covariance`, against dense algebra."""

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close

from torch_psqn import minimize, partition

pytestmark = pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning")


def randn(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


N = 303
DATA, MATRIX = randn(0, N), randn(1, 400, N) / 20
LOSSES = {
    "chain": lambda u: (u - DATA).cosh().sum() + 3 * u.diff().square().sum(),
    "diagonal": lambda u: (u - DATA).cosh().sum(),
    "held by its mean": lambda u: (u.diff() - DATA[1:]).cosh().sum() + u.mean().square(),
    "coupled by its mean": lambda u: (u - u.mean()).cosh().sum() + (u * DATA).square().sum(),
    "dense": lambda u: (MATRIX @ u).cosh().sum(),
    "unsplit": lambda u: u.square().sum() + torch.fft.irfft(u * DATA).cosh().sum(),
}
BLOCKS = {
    "neighbours": torch.arange(N).view(-1, 3),
    "far apart": torch.stack([torch.arange(N), randn(2, N).argsort()], 1),
    "few": torch.tensor([[0, 1], [7, -1], [5, 5]]),
    "all": None,
}


@pytest.mark.parametrize(
    ("name", "backend"), [*((name, "auto") for name in LOSSES), ("held by its mean", "torch")]
)
def test_blocks_are_those_of_the_dense_inverse(name, backend):
    loss, x = LOSSES[name], 0.1 * randn(3, N)
    dense = hessian(loss, x, vectorize=True).inverse()
    problem = partition(loss, x, backend=backend)
    for blocks in BLOCKS.values():
        expected = dense if blocks is None else dense[blocks[:, :, None], blocks[:, None]]
        assert_close(problem.covariance(x, blocks), expected)


def test_a_large_problem_gives_blocks_and_refuses_the_whole():
    x = torch.zeros(100_000, dtype=torch.float64)
    problem = partition(lambda u: (u[0] ** 2 + u.diff().square().sum()) / 2, x)
    variances = problem.covariance(x, torch.arange(len(x))[:, None])
    assert_close(variances.flatten(), 1 + torch.arange(len(x)).double(), rtol=1e-5, atol=0)
    with pytest.raises(MemoryError, match=r"74\.5 GiB.*blocks"):
        problem.covariance(x)


T = torch.linspace(0, 6, 40, dtype=torch.float64)
Y, WEIGHTS = T.sin() + 0.2 * DATA[:40], 1 + T


def residuals(p):
    return p[0] * (p[1] * T).sin() + p[2] - Y


def expected_of(residuals, x):
    r, J = residuals(x), jacobian(residuals, x)
    return r.square().sum() / (len(r) - len(x)) * (J.T @ J).inverse()


def test_error_bars_are_those_of_curve_fit():
    def model(t, *p):
        return residuals(torch.tensor(p)).numpy() + Y.numpy()

    x, expected = scipy.optimize.curve_fit(model, T, Y, [1, 1, 0.1], WEIGHTS)
    problem = partition(lambda p: (residuals(p) / WEIGHTS).square().sum(), x)
    assert_close(problem.covariance(x, kind="least-squares").numpy(), expected, rtol=1e-4, atol=0)


INFORMATION = torch.tensor([[2.0, 1.0], [1.0, 3.0]], dtype=torch.float64)
SQUARES = {
    "mean, with a constant": (lambda r: (r**2).mean() + 7, lambda r: r),
    "mse_loss": (lambda r: F.mse_loss(r + Y, Y), lambda r: r),
    "dot": (lambda r: r @ r / 2, lambda r: r),
    "norm": (lambda r: r.norm() ** 2, lambda r: r),
    "norms of rows": (lambda r: r.view(-1, 2).norm(dim=1).square().sum(), lambda r: r),
    "a loop": (lambda r: sum(entry * entry for entry in r), lambda r: r),
    "weights": (lambda r: (WEIGHTS * r * r).sum(), lambda r: r * WEIGHTS.sqrt()),
    "a mask": (lambda r: ((T < 4) * r**2).sum(), lambda r: r[T < 4]),
    "quadratic form": (
        lambda r: (r.view(-1, 2) @ INFORMATION * r.view(-1, 2)).sum(),
        lambda r: (r.view(-1, 2) @ torch.linalg.cholesky(INFORMATION)).flatten(),
    ),
}


@pytest.mark.parametrize("name", SQUARES)
@pytest.mark.parametrize("split", [True, False])
def test_ways_to_write_a_sum_of_squares(name, split):
    def inner(p):
        return residuals(p) if split else torch.fft.irfft(torch.fft.rfft(residuals(p)))

    (outer, whitened), x = SQUARES[name], torch.tensor([1.0, 1.0, 0.1], dtype=torch.float64)
    found = partition(lambda p: outer(inner(p)), x).covariance(x, kind="least-squares")
    assert_close(found, expected_of(lambda p: whitened(residuals(p)), x), atol=0, rtol=1e-7)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_residual_may_be_made_from_the_square_of_another(backend):
    def loss(p):
        first = residuals(p).square()
        return (first + (first + 1).square()).sum()

    x = torch.tensor([1.0, 1.0, 0.1], dtype=torch.float64)
    expected = expected_of(lambda p: torch.cat([residuals(p), residuals(p) ** 2 + 1]), x)
    assert_close(partition(loss, x, backend=backend).covariance(x, kind="least-squares"), expected)


def test_the_point_may_be_shaped_like_x0():
    x = {"a": DATA[:2], "b": DATA[2:5]}
    problem = partition(lambda p: p["a"].cosh().sum() + p["b"].exp().sum(), x)
    assert_close(problem.covariance({"b": x["b"], "a": x["a"]}), problem.covariance(DATA[:5]))
    with pytest.raises(ValueError, match=r"holds x0\['a'\], x0\['b'\], but it holds x0\['c'\]"):
        problem.covariance({"c": DATA[:5]})


def test_linear_regression_with_many_variables():
    x = randn(4, N)
    problem = partition(lambda u: (MATRIX @ u - 1).square().sum(), x)
    expected = expected_of(lambda u: MATRIX @ u - 1, x)
    assert_close(problem.covariance(x, kind="least-squares"), expected)


def test_float32_resolves_correlations_beyond_its_own_precision():
    t = 1000 + T.float()
    x = torch.tensor([0.5, 0.25, 0.0])

    def line(p):
        return p[0] + p[1] * t.to(p) + p[2] * (t - 1003).to(p) ** 2 - Y.to(p)

    found = partition(lambda p: line(p).square().sum(), x).covariance(x, kind="least-squares")
    assert_close(found, expected_of(line, x.double()).float(), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("kind", ["likelihood", "least-squares"])
@pytest.mark.parametrize(
    ("model", "names"),
    [
        (lambda p: (p["a"] + p["b"]) * T + p["c"], r"x0\['a'\], x0\['b'\]:"),
        (lambda p: p["a"] * (p["b"] - T / 3).exp() + p["c"], r"x0\['a'\], x0\['b'\]:"),
        (lambda p: p["a"] * T + p["b"], r"x0\['c'\]:"),
    ],
)
def test_parameters_that_are_not_determined_are_named(model, names, kind):
    def loss(p):
        return (model(p) - Y).square().sum()

    fit = minimize(loss, dict.fromkeys("abc", 1.0), gtol=1e-7).x
    with pytest.raises(ValueError, match=f"does not determine {names}"):
        partition(loss, fit).covariance(fit, kind=kind)


@pytest.mark.parametrize(
    ("loss", "arguments", "error", "complaint"),
    [
        (lambda p: p[:2].square().sum() - p[2] ** 2, {}, ValueError, r"downward along x0\[2\]\."),
        (lambda p: (p - 5).log().sum(), {}, ValueError, "NaN or infinite"),
        (lambda p: p.cosh().sum(), {"kind": "robust"}, ValueError, "kind must be"),
        (lambda p: p.cosh().sum(), {"blocks": [0, 1]}, ValueError, r"shape \[m, k\]"),
        (lambda p: p.cosh().sum(), {"blocks": [[3]]}, ValueError, "position 3"),
        (lambda p: p.cosh().sum(), {"blocks": [[0.5]]}, TypeError, "integer"),
        (lambda p: p.cosh().sum(), {"kind": "least-squares"}, ValueError, "sum of squares"),
        (lambda p: p.square().sum(), {"kind": "least-squares"}, ValueError, "degree of freedom"),
        (
            lambda p: residuals(p).square().log1p().sum(),
            {"kind": "least-squares"},
            ValueError,
            "robust loss",
        ),
    ],
)
def test_bad_requests_say_why(loss, arguments, error, complaint):
    x = torch.ones(3, dtype=torch.float64)
    with pytest.raises(error, match=complaint):
        partition(loss, x).covariance(x, **arguments)
