"""Parameters of the real PyPose and geoopt move on their manifolds."""

import copy
from contextlib import nullcontext

import pytest
import torch

from torch_psqn import PSQN, StructureWarning, minimize, partition

pp, geoopt = map(pytest.importorskip, ("pypose", "geoopt"))
pytestmark = pytest.mark.filterwarnings("error::torch_psqn.StructureWarning")
F64 = torch.float64


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def solve(parameters, loss, **options):
    optimizer = PSQN(parameters, **{"max_iter": 200, **options})

    def closure():
        optimizer.zero_grad()
        value = loss(*parameters)
        value.backward()
        return value

    optimizer.step(closure)
    assert optimizer.result.success, optimizer.result.message
    return optimizer


@pytest.mark.parametrize("group", ["SO3", "SE3", "RxSO3"])
def test_a_pose_graph_is_recovered(group):
    draw = getattr(pp, f"randn_{group}")
    truth = draw(8, dtype=F64)
    i, j = torch.arange(8), torch.arange(8).roll(1)
    measured = truth[i].Inv() @ truth[j]

    def loss(poses):
        errors = (measured.Inv() @ poses[i].Inv() @ poses[j]).Log().tensor()
        return errors.square().sum() + (truth[0].Inv() @ poses[0]).Log().tensor().square().sum()

    start = truth @ draw(8, sigma=0.3, dtype=F64)
    start[0] = truth[0]  # A residual of exactly 0, where the formula of Log divides by it.
    poses = pp.Parameter(start)
    result = solve([poses], loss).result
    torch.testing.assert_close(poses.matrix(), truth.matrix())
    assert result.nit < 30
    assert result.x[0].ltype is poses.ltype
    assert poses.grad.shape == poses.shape


def test_a_half_turn_with_points_and_a_prior_on_the_translation():
    truth = pp.se3(torch.tensor([1, 2, 3, 0.2, 3.0, 0], dtype=F64)).Exp()
    points = torch.randn(20, 3, dtype=F64)

    def loss(pose, scale):
        fit = (pose.Act(scale * points) - truth.Act(2 * points)).square().sum()
        return fit + (pose.translation() - truth.translation()).square().sum()

    start = pp.identity_SE3(dtype=F64), torch.ones((), dtype=F64)
    pose, scale = minimize(loss, start, bounds=([None, 0.5], None)).x
    torch.testing.assert_close(pose.matrix(), truth.matrix())
    assert scale.item() == pytest.approx(2)
    assert torch.equal(start[0], pp.identity_SE3(dtype=F64))


def test_a_parameter_in_the_algebra_is_a_plain_vector():
    target = pp.randn_SO3(5, sigma=0.5, dtype=F64)
    twist = pp.Parameter(pp.identity_so3(5, dtype=F64))
    solve([twist], lambda w: (target.Inv() @ w.Exp()).Log().tensor().square().sum())
    torch.testing.assert_close(twist.tensor(), target.Log().tensor())


def test_steps_follow_edits_and_survive_a_state_dict():
    target, poses = pp.randn_SO3(4, dtype=F64), pp.Parameter(pp.identity_SO3(4, dtype=F64))

    def closure():
        return (target.Inv() @ poses).Log().tensor().square().sum()

    optimizer = PSQN([poses], max_iter=1)
    optimizer.step(closure)
    with torch.no_grad():
        poses.copy_(pp.randn_SO3(4, dtype=F64))
    assert closure().item() == pytest.approx(optimizer.step(closure).item())
    state, optimizer = copy.deepcopy(optimizer.state_dict()), PSQN([poses])
    optimizer.load_state_dict(state)
    for _ in range(15):
        optimizer.step(closure)
    torch.testing.assert_close(poses.matrix(), target.matrix())


def test_a_sphere_is_crossed_to_the_far_side():
    sphere = geoopt.Sphere()
    targets = sphere.random(10, 3, dtype=F64).data
    start = sphere.projx(0.1 * torch.randn(10, 3, dtype=F64) - targets)
    points = geoopt.ManifoldParameter(start, manifold=sphere)
    solve([points], lambda x: (x - 3 * targets).square().sum())
    torch.testing.assert_close(points.data, targets, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("rows", "canonical"), [(4, True), (4, False), (73, False)])
def test_a_stiefel_matrix_finds_the_lowest_eigenvectors(rows, canonical):
    manifold, values = geoopt.Stiefel(canonical=canonical), torch.arange(1.0, rows + 1, dtype=F64)
    start = manifold.random(rows, 2, dtype=F64)
    with pytest.warns(StructureWarning, match="qr") if rows > 72 else nullcontext():
        result = minimize(lambda x: (values[:, None] * x.square()).sum(), start, f_target=3 + 1e-9)
    assert result.fun == pytest.approx(3)
    assert result.x.manifold is manifold
    assert manifold.check_point_on_manifold(result.x, atol=1e-10)


def test_a_covariance_shrinks_and_stays_definite():
    samples = 0.05 * torch.randn(50, 2, dtype=F64)
    manifold = geoopt.SymmetricPositiveDefinite()
    covariance = geoopt.ManifoldParameter(torch.eye(2, dtype=F64), manifold=manifold)
    solve([covariance], lambda c: c.logdet() + (samples @ c.inverse() * samples).sum(1).mean())
    torch.testing.assert_close(covariance.data, samples.T @ samples / 50)


@pytest.mark.parametrize("kind", ["PoincareBall", "Lorentz"])
def test_a_hyperbolic_mean(kind):
    manifold = getattr(geoopt, kind)().double()
    tangents = torch.randn(2, 3, dtype=F64) * torch.tensor([0, 0.7, 0.7])
    ends = manifold.expmap0(tangents)
    mean = geoopt.ManifoldParameter(manifold.expmap0(0.1 * tangents[0]), manifold=manifold)
    result = solve([mean], lambda x: manifold.dist(x, ends).square().sum()).result
    assert result.fun == pytest.approx(manifold.dist(*ends).item() ** 2 / 2)


def test_bounds_on_a_manifold_are_refused():
    poses = pp.Parameter(pp.identity_SO3(2))
    with pytest.raises(NotImplementedError, match="bounds cannot be used"):
        PSQN([poses], bounds=(-1, 1)).step(lambda: poses.Log().tensor().sum())
    assert torch.equal(poses, pp.identity_SO3(2))


def test_the_solvers_hessian_is_smooth_beside_the_start(monkeypatch):
    # `partition` alone gives up the solver's chart, for the library's own tangent vectors.
    monkeypatch.setattr("torch_psqn.closure.manifolds._LieGroup.straighten", lambda _: None)
    points = torch.randn(5, 3, dtype=F64)
    start = pp.randn_SE3(dtype=F64)
    problem = partition(lambda pose: pose.Act(points).pow(4).sum(), start)
    x = start.Log().tensor()
    torch.testing.assert_close(problem.hessian(x + 1e-14).to_dense(), problem.hessian(x).to_dense())
