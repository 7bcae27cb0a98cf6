"""Derivatives at the points where formulas have corners, ties or invalid branches."""

import pytest
import torch
import torch.nn.functional as F
from against_autograd import BACKENDS, assert_agrees, random, split_quietly
from torch.autograd.functional import vjp

POINTS = torch.tensor([-2, -1, -0.5, 0, 0, 0.5, 1, 1, 3], dtype=torch.float64)
ROWS = torch.tensor([[0, 0, 0], [1, 1, 1], [2, -1, 2], [0, 1, -1]], dtype=torch.float64)
ZERO = torch.zeros((), dtype=torch.float64)
EXTREMES = torch.tensor([-800, -40, 0, 40, 800], dtype=torch.float64)

CASES = {
    **{
        name: (getattr(F, name), POINTS)
        for name in ["relu", "leaky_relu", "hardtanh", "hardshrink", "softshrink"]
    },
    "abs": (torch.abs, POINTS),
    "clamp": (lambda x: x.clamp(-1, 1), POINTS),
    "tied_maximum": (lambda x: torch.maximum(x[1:], x[:-1]) * x[1:].minimum(ZERO + 1), POINTS),
    "root_of_clamp": (lambda x: (x - 0.7).clamp(min=0).sqrt(), POINTS),
    "root_of_maximum": (lambda x: (x - 0.7).maximum(ZERO).sqrt(), POINTS),
    "power_of_relu": (lambda x: x.relu() ** 1.5, POINTS),
    "invalid_other_branch": (lambda x: torch.where(x > 0.2, (x - 0.2).log(), x**2), POINTS),
    "guarded_branch": (lambda x: torch.where(x > 0, x.where(x > 0, 1).sqrt(), 0), POINTS),
    "integer_powers": (lambda x: x**3 + x ** (ZERO + 2) + (-x) ** 2, POINTS),
    "negated_arguments": (lambda x: (-x).atan() + (-x.sigmoid()).log1p() + (-x).erf(), POINTS),
    "repeated_arguments": (lambda x: (y := x.exp()).reciprocal() / y + y.atan2(y**2) / y, POINTS),
    "amax": (lambda x: x.amax(1) * x[:, 0].cos() + x.amin(1), ROWS),
    "max_with_index": (lambda x: x.max(1).values * x.min(1).values.cos(), ROWS),
    "max_pool": (lambda x: F.max_pool2d(x[None], 2, 1, 1), ROWS),
    "product_with_zeros": (lambda x: x.prod(1), ROWS),
    "singular_determinant": (lambda x: x[:3].det(), ROWS + torch.eye(4, 3)),
    "sigmoid": (torch.sigmoid, EXTREMES),
    "softplus": (lambda x: F.softplus(x) / 800, EXTREMES / 2),
    "log_sigmoid": (lambda x: F.logsigmoid(x) / 800, EXTREMES),
    "softmax": (lambda x: (x * 900).softmax(1), ROWS),
    "masked_softmax": (lambda x: x.masked_fill(ROWS < 0, -torch.inf).softmax(1), ROWS),
    "log_sum_exp": (lambda x: (x * 900).logsumexp(1) / 900, ROWS),
}
# Autograd has a gradient at these points, but no finite or no meaningful second derivative.
GRADIENT_ONLY = {
    **{f"norm_{p}": (lambda x, p=p: x.norm(p, 1), ROWS) for p in (0.5, 1, 1.5, 2, 3, torch.inf)},
    "std": (lambda x: x.std(1), ROWS),
    "pdist": (lambda x: torch.pdist(x[[0, 0, 1, 2]]), ROWS),
    "elu": (lambda x: F.elu(x, 0.5), POINTS),
    "sinc": (torch.sinc, POINTS),
    "huber": (lambda x: F.huber_loss(x, 0 * POINTS, reduction="none"), POINTS),
    "xlogy": (lambda x: torch.xlogy(x.relu(), x.relu() + 1), POINTS),
}


def wrapped(function):
    return lambda x: (function(x) + 0.3).sin().sum()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", CASES)
def test_derivatives_are_those_of_autograd(name, backend):
    function, x = CASES[name]
    problem = split_quietly(wrapped(function), 1 + random(*x.shape), backend)
    assert_agrees(problem, wrapped(function), x)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", GRADIENT_ONLY)
def test_gradient_is_that_of_autograd_and_curvature_is_finite(name, backend):
    function, x = GRADIENT_ONLY[name]
    problem = split_quietly(wrapped(function), x, backend)
    torch.testing.assert_close(problem.gradient(x), vjp(wrapped(function), x)[1].flatten())
    assert problem.hvp(x, torch.ones_like(x)).isfinite().all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_entries_that_a_constant_mask_drops_may_be_invalid(backend):
    used = POINTS > 0
    problem = split_quietly(
        lambda x: torch.where(used, x.log(), x).square().sum(), POINTS.abs() + 1, backend
    )
    assert_agrees(problem, lambda x: x[used].log().square().sum() + x[~used].square().sum(), POINTS)


def squared_strain(matrices):
    return (matrices.mT @ matrices - torch.eye(3)).square().sum() + matrices.square().sum()


SPECTRA = {
    "svdvals": lambda m: torch.linalg.svdvals(m) ** 2,
    "svd": lambda m: torch.linalg.svd(m).S ** 2,
    "eigvalsh": lambda m: torch.linalg.eigvalsh(m.mT @ m),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 3e-5)])
@pytest.mark.parametrize("name", SPECTRA)
def test_energies_of_repeated_singular_values_have_their_hessian(name, dtype, tolerance):
    def loss(matrices):
        squares = SPECTRA[name](matrices)
        return ((squares - 1) ** 2 + squares).sum()

    rotation = torch.linalg.qr(random(3, 3)).Q
    stretches = torch.tensor([[1, 1, 1], [2, 2, 2], [2, 2, 1], [1, 0, 0]]).double().diag_embed()
    x = torch.cat([stretches, rotation @ stretches]).to(dtype)
    assert_agrees(split_quietly(loss, x), squared_strain, x, tolerance)


def test_a_decomposition_of_nan_gives_a_nan_loss():
    problem = split_quietly(lambda x: torch.linalg.svdvals(x.log()).sum(), 1 + random(5, 2, 2))
    assert problem.value(random(20) - 0.5).isnan()
