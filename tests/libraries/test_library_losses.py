"""Losses written on the real PyPose, RoMa, Kornia and geoopt split, and agree with autograd."""

import pytest
import torch

from torch_psqn import PSQN, partition

pp, roma, kornia, geoopt = map(pytest.importorskip, ("pypose", "roma", "kornia", "geoopt"))
geometry = kornia.geometry
pytestmark = pytest.mark.filterwarnings("error::torch_psqn.StructureWarning")
N = 7


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


POINTS, SEEN = normal(N, 3, seed=1), normal(N, 3, seed=2)
CAMERA = torch.tensor([[500.0, 0, 320], [0, 500, 240], [0, 0, 1]]).double().expand(N, 3, 3)
IMAGE = normal(1, 1, 6, 6, seed=3)
BALL = geoopt.PoincareBall().double().requires_grad_(False)


def relative(poses):
    return (poses[:-1].Inv() @ poses[1:]).Log().tensor() - 0.1


def turned(rotations):
    return (rotations @ POINTS[..., None])[..., 0] - SEEN


def lie_groups(x):
    poses = geometry.liegroup.Se3.exp(x)
    return (poses.inverse() * geometry.liegroup.Se3.exp(x.roll(1, 0))).log()


def projected(x):
    rotations = geometry.axis_angle_to_rotation_matrix(x[:, :3])
    return geometry.project_points(turned(rotations) + x[:, 3:] + 20, CAMERA) / 100


def warped(x):
    warp = torch.eye(2, 3, dtype=x.dtype) + 0.2 * x[:3].T
    return geometry.warp_affine(IMAGE, warp[None], (6, 6)) - IMAGE


# Residuals, and the number of variables in each row.
RESIDUALS = {
    "pypose_se3": (lambda x: relative(pp.se3(x).Exp()), 6),
    "pypose_rxso3": (lambda x: relative(pp.rxso3(x).Exp()), 4),
    "pypose_act": (lambda x: pp.se3(x).Exp().Act(POINTS) - SEEN, 6),
    "pypose_adjoint": (lambda x: pp.so3(x).Exp().Adj(pp.so3(POINTS)).tensor() - SEEN, 3),
    "pypose_matrix": (lambda x: turned(pp.so3(x).Exp().matrix()), 3),
    "roma_rotvec": (lambda x: roma.rotvec_composition([x, POINTS]) - SEEN, 3),
    "roma_quaternion": (lambda x: roma.rotmat_to_rotvec(roma.rotvec_to_rotmat(x).mT) - SEEN, 3),
    "roma_procrustes": (lambda x: turned(roma.special_procrustes(x.view(N, 3, 3))), 9),
    "roma_svd": (lambda x: turned(roma.procrustes(x.view(N, 3, 3))), 9),
    "roma_slerp": (lambda x: roma.rotvec_slerp(x, POINTS, x.new_tensor([0.3])) - SEEN, 3),
    "kornia_se3": (lie_groups, 6),
    "kornia_projection": (projected, 6),
    "kornia_colour": (lambda x: kornia.color.rgb_to_lab(x.sigmoid().T[..., None]) / 50, 3),
    "kornia_warp": (warped, 2),
    "geoopt_distance": (lambda x: BALL.dist(BALL.expmap0(x), 0.2 * POINTS) - 1, 3),
}


@pytest.mark.parametrize("name", RESIDUALS)
def test_it_splits_with_the_gradient_of_autograd(name):
    residuals, width = RESIDUALS[name]

    def loss(x):
        return residuals(x).square().sum()

    problem, x = partition(loss, 0.4 * normal(N, width)), 0.4 * normal(N, width, seed=4)
    value, gradient = torch.autograd.functional.vjp(loss, x)
    torch.testing.assert_close((problem.value(x), problem.gradient(x)), (value, gradient.flatten()))
    assert problem.stats.max_size <= max(6, 2 * width)


def test_pypose_has_the_hessian_that_its_own_backward_passes_do_not_give():
    def loss(x):
        return relative(pp.se3(x).Exp()).square().sum()

    x, v = 0.4 * normal(N, 6), normal(N, 6, seed=1)
    ahead, behind = (torch.autograd.functional.vjp(loss, x + h * v)[1] for h in (1e-5, -1e-5))
    expected = (ahead - behind).flatten() / 2e-5
    torch.testing.assert_close(partition(loss, x).hvp(x, v), expected, rtol=1e-6, atol=1e-6)


def test_a_constant_that_kornia_made_a_parameter_may_have_a_graph():
    target = geometry.liegroup.So3.exp(0.5 * POINTS).inverse()
    x = torch.zeros(N, 3, dtype=torch.float64, requires_grad=True)
    optimizer = PSQN([x])

    def closure():
        optimizer.zero_grad()
        loss = (target * geometry.liegroup.So3.exp(x)).log().square().sum()
        loss.backward()
        return loss

    for _ in range(2):
        optimizer.step(closure)
    torch.testing.assert_close(x.detach(), 0.5 * POINTS)
