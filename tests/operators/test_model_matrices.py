"""Gauss-Newton and convexified matrices, on both back ends."""

import pytest
import torch
import torch.nn.functional as F

from torch_psqn.closure.calling import Closure
from torch_psqn.closure.start import Start
from torch_psqn.closure.tracking import Tracker
from torch_psqn.operators import projection
from torch_psqn.operators.assembly import Assembly

X = 0.5 + torch.rand(9, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
WEIGHTS = torch.arange(1, 9, dtype=torch.float64)


def residuals(x):
    return 3 * x[1:] * x[:-1].sin() - 2


def matrix(loss, curvature, backend):
    start = Start(X)
    tracker = Tracker(Closure(start.bind(loss), start.variables), backend)
    with torch.no_grad():
        tracker.refresh(X)
        split = tracker.loss
        assembly = Assembly(split, split.groups)
        assembly.assemble(split.extend(X), [curvature] * len(split.groups))
        return torch.stack([assembly.multiply(unit) for unit in torch.eye(9, dtype=X.dtype)])


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("total", "slope"),
    [
        (lambda r: WEIGHTS @ r**2, lambda r: WEIGHTS),
        (lambda r: F.mse_loss(r, 0 * WEIGHTS), lambda r: 1 / 8 + 0 * r),
        (lambda r: (r * r).log1p().sum(), lambda r: 1 / (1 + r * r)),
        (
            lambda r: F.huber_loss(r, 0 * WEIGHTS, reduction="sum", delta=0.5),
            lambda r: (0.25 / r.abs()).clamp_max(0.5),
        ),
        (lambda r: (1 / (1 + r**2)).sum(), lambda r: 0 * r),
    ],
)
def test_gauss_newton_weights_the_jacobian_by_the_outer_slope(total, slope, backend):
    jacobian = torch.func.jacrev(residuals)(X)
    expected = 2 * jacobian.T * slope(residuals(X)) @ jacobian
    found = matrix(lambda x: total(residuals(x)), "gauss-newton", backend)
    torch.testing.assert_close(found, expected)


def test_a_convexified_matrix_is_never_indefinite():
    def loss(x):
        return ((x[1:] * x[:-1]).sin() + x[1:] ** 2 / (1 + x[:-1] ** 2) - x[1:].exp()).sum()

    found = matrix(loss, "convexified", "auto")
    assert torch.linalg.eigvalsh(matrix(loss, "exact", "auto"))[0] < -1
    assert torch.linalg.eigvalsh(found)[0] > -1e-12
    torch.testing.assert_close(found, matrix(loss, "convexified", "torch"))


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_convex_functions_of_affine_ones_keep_their_hessian(backend):
    def loss(x):
        return (x.diff().cosh() - (x[1:] + 2 * x[:-1]).log()).sum()

    torch.testing.assert_close(matrix(loss, "convexified", backend), torch.func.hessian(loss)(X))


TABLE = torch.randn(300, 40, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: (TABLE @ x).cosh().sum(),
        lambda x: (TABLE[:, :20] @ x.view(20, 2)).logsumexp(1).sum() + x.diff().pow(4).sum(),
        lambda x: ((TABLE[:, :30] @ x[:30]) * x[30:].repeat(30)).sin().sum(),
        lambda x: ((x[:, None] - x).square() + 1).reciprocal().sum().log(),
    ],
)
def test_well_filled_sums_are_projected_as_sparse_ones_are(loss, monkeypatch):
    x = TABLE[0] / 9
    start = Start(x)
    tracker = Tracker(Closure(start.bind(loss), start.variables), "auto")
    with torch.no_grad():
        tracker.refresh(x)
        split = tracker.loss
        assembly = Assembly(split, split.groups)
        assembly.assemble(split.extend(x), ["exact"] * len(split.groups))
    dense = projection.Projection(split, assembly.pattern)
    monkeypatch.setattr(projection, "is_well_filled", lambda _: False)
    sparse = projection.Projection(split, assembly.pattern)
    assert dense._dense is not None and sparse._dense is None
    hessian = torch.autograd.functional.hessian(loss, x)
    for found in dense, sparse:
        pattern = found.pattern
        assert torch.equal(pattern.indices, sparse.pattern.indices)
        expected = hessian[pattern.rows(), pattern.indices]
        torch.testing.assert_close(found.values(assembly.values), expected)
        torch.testing.assert_close(found.diagonal(assembly.values), hessian.diagonal())
