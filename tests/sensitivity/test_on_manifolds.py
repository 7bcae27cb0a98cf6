"""Gradients and covariances with the parameters of the real PyPose and geoopt."""

import pytest
import torch
from test_gradients import check_gradient, randn, solve
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torch_psqn import minimize, partition

pp, geoopt = map(pytest.importorskip, ("pypose", "geoopt"))
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TRUTH, FIRST, SECOND = pp.se3(randn(0, 4, 6)).Exp(), torch.arange(4), torch.arange(4).roll(1)
MEASURED = TRUTH[FIRST].Inv() @ TRUTH[SECOND] @ pp.se3(0.1 * randn(1, 4, 6)).Exp()


def errors(poses, measured=MEASURED):
    return (measured.Inv() @ poses[FIRST].Inv() @ poses[SECOND]).Log().tensor()


def pose_graph(t):
    """No pose is pinned. The weights and a calibration are learnt."""
    measured = MEASURED @ pp.se3(t[:6]).Exp()
    poses = solve(lambda X: (t[6:].exp() * errors(X, measured) ** 2).sum(), TRUTH, gtol=1e-11)
    return (poses[0].Inv() @ poses[2]).Log().tensor()


def on_a_sphere(t):
    start = geoopt.ManifoldTensor(torch.eye(3).double()[0], manifold=geoopt.Sphere())
    point = solve(lambda u: (u - 1 - t[:3]).cosh().sum(), start)
    return point.as_subclass(torch.Tensor) * 1


@pytest.mark.parametrize("function", [pose_graph, on_a_sphere])
def test_gradients(function):
    check_gradient(function)


def test_the_covariance_of_a_pose_is_in_its_own_frame():
    def residuals(poses):
        return torch.cat([errors(poses), (TRUTH.Inv() @ poses).Log().tensor()]).flatten()

    def loss(poses):
        return residuals(poses).square().sum()

    poses = minimize(loss, TRUTH).x
    J = jacobian(lambda step: residuals(poses @ pp.se3(step.view(4, 6)).Exp()), 0 * randn(0, 24))
    problem = partition(loss, poses)
    expected = loss(poses) / 24 * (J.T @ J).inverse()
    assert_close(problem.covariance(poses, kind="least-squares"), expected)
    with pytest.raises(ValueError, match="must be the x0 that was partitioned"):
        problem.covariance(TRUTH)
