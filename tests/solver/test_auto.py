"""With no options, real kinds of problem are solved to the optimum."""

import pytest
import torch
import torch.nn.functional as F
from sample_losses import F64, beam, gradient_norm, pose_graph, seeded

from torch_psqn import StructureWarning, minimize, problems

TIMES = torch.linspace(0, 4, 60, dtype=F64)


@pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning")
@pytest.mark.parametrize("name", problems.NAMES)
def test_the_papers_problems(name):
    problem = problems.get(name, 64)
    # Its valley is so flat that 10,000 iterations do not reach the default test.
    tolerances = {"gtol": 1e-6} if name == "extrosnb" else {}
    result = minimize(problem.loss, problem.x0, **tolerances)
    assert result.success
    first = gradient_norm(problem.loss, problem.x0)
    assert gradient_norm(problem.loss, result.x) <= 1e-6 * max(first, 1)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_beam_with_large_rotations(backend):
    loss, start = beam()
    result = minimize(loss, start, backend=backend)
    assert (result.success, result.models[0]) == (True, "exact")
    assert result.x[:, 2].min() < -2
    assert gradient_norm(loss, result.x) < 1e-12
    assert result.nit < 25


def test_a_singular_pose_graph_keeps_its_quaternions():
    loss, start = pose_graph()
    result = minimize(loss, start)
    assert (result.success, result.method) == (True, "gauss-newton")
    assert loss(*result.x) < 1e-20
    assert result.x[1].norm(dim=1).min() > 0.5
    assert result.nit < 25


@pytest.mark.parametrize(
    "robust",
    [
        lambda r: r**2,
        lambda r: (r**2).log1p(),
        lambda r: F.huber_loss(r, torch.zeros_like(r), reduction="none"),
        lambda r: 1 - (-(r**2) / 50).exp(),
    ],
)
def test_a_curve_fit_under_each_loss(robust):
    truth = torch.tensor([5.0, 1.3, 0.4], dtype=F64)

    def curve(b):
        return b[0] * (-b[1] * TIMES).exp() + b[2]

    data = curve(truth)
    result = minimize(lambda b: robust(curve(b) - data).sum(), [1.0, 0.2, 0.0])
    assert result.success
    assert minimize(lambda b: robust(curve(b) - data).sum(), truth).models == ("gauss-newton",)
    torch.testing.assert_close(result.x, truth)


def test_large_residuals_move_to_exact_hessians():
    t = torch.arange(1, 21, dtype=F64) / 5

    def brown_and_dennis(x):
        first, second = x[0] + t * x[1] - t.exp(), x[2] + x[3] * t.sin() - t.cos()
        return ((first**2 + second**2) ** 2).sum()

    result = minimize(brown_and_dennis, [25.0, 5.0, -5.0, -1.0])
    assert (result.success, result.method) == (True, "newton")
    assert result.fun == pytest.approx(85822.2016, rel=1e-8)  # Moré, Garbow and Hillstrom, 1981
    assert result.nit < 40


def test_terms_that_fall_with_their_squares():
    def thomson(points):
        return torch.pdist(F.normalize(points)).reciprocal().sum()

    result = minimize(thomson, seeded(12, 3))
    assert result.success
    assert result.fun == pytest.approx(49.165253058, rel=1e-9)  # The icosahedron.
    assert result.nit < 150


def test_a_barrier_is_never_crossed():
    values = []
    result = minimize(
        lambda x: (x - 1e-3 * x.log()).sum(), [5.0, 0.1], callback=lambda r: values.append(r.fun)
    )
    assert all(value < 6 for value in values)
    torch.testing.assert_close(result.x, torch.full((2,), 1e-3, dtype=F64))


def test_repeated_singular_values_at_rest():
    load = 0.2 * seeded(30, 2, 2)

    def loss(u):
        stretches = torch.linalg.svdvals(torch.eye(2, dtype=F64) + u)
        return (stretches - 1).square().sum() + u.square().sum() - (load * u).sum()

    result = minimize(loss, torch.zeros(30, 2, 2, dtype=F64))
    assert result.success
    assert gradient_norm(loss, result.x) < 1e-9


def test_a_network_with_weight_decay_is_one_limited_memory_element():
    inputs = seeded(100, 8)

    def loss(first, second):
        fit = F.mse_loss((inputs @ first).tanh() @ second, inputs.sum(1).sin())
        return fit + 1e-3 * first.square().sum()

    with pytest.warns(StructureWarning):
        result = minimize(loss, (seeded(8, 32) / 3, seeded(32) / 3), f_target=0.05)
    assert (result.status, result.method) == ("target", "lbfgs-tr")


def test_a_part_that_does_not_split_beside_one_that_does():
    def loss(x):
        return 50 * x.diff().square().sum() + (torch.fft.rfft(x - 1).abs() ** 2).sum() / len(x)

    with pytest.warns(StructureWarning):
        result = minimize(loss, seeded(400))
    assert result.success
    torch.testing.assert_close(result.x, torch.ones(400, dtype=F64))


def test_a_factor_over_the_budget_gives_way_to_iterations():
    loss, start = beam(10, 9)
    roomy, tight = minimize(loss, start), minimize(loss, start, memory_budget=4_000_000)
    assert (tight.success, tight.models) == (True, roomy.models)
    assert tight.preconditioner != roomy.preconditioner
    assert tight.fun == pytest.approx(roomy.fun, rel=1e-10)
