"""Losses that look like least squares, but that Gauss-Newton cannot finish."""

import pytest
import torch
import torch.nn.functional as F

from torch_psqn import minimize


def points(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


def on_a_sphere(x):
    return torch.pdist(F.normalize(x, dim=1))


def test_charges_on_a_sphere_settle():
    result = minimize(lambda x: on_a_sphere(x).reciprocal().sum(), points(32, 3), max_iter=150)
    assert result.success
    # The two local minima of Thomson's problem for 32 charges.
    assert 412.2612 < result.fun < 412.4684


@pytest.mark.parametrize(
    ("energy", "shape"),
    [
        (lambda x: -on_a_sphere(x).log().sum(), (90, 3)),
        (lambda x: (-2 * on_a_sphere(x).square()).exp().mean(), (60, 4)),
    ],
)
def test_a_pure_repulsion_converges(energy, shape):
    result = minimize(energy, points(*shape), max_iter=500)
    assert result.success and result.grad_norm < 1e-6 * abs(result.fun)
