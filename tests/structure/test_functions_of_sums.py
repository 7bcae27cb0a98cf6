"""Nonlinear functions of long sums of nonlinear terms."""

import pytest
import torch
from against_autograd import BACKENDS, check, random, split_quietly

from torch_psqn import PSQN, StructureWarning, minimize, partition

N = 300
DATA, MATRIX = random(N, seed=3), random(N, 20, seed=4) - 0.5


def residual(x):
    return torch.cat([x + 0.1 * x**3 - DATA, 30 * x.diff(n=2)])


LOSSES = {
    "rmse": lambda x: residual(x).square().mean().sqrt(),
    "log": lambda x: residual(x).square().sum().log() + x.sin().sum(),
    "norm": lambda x: residual(x).norm() + 0.1 * x.norm(3),
    "logsumexp": lambda x: (900 * x[1:] * x[:-1]).logsumexp(0) / 900,
    "softmax": lambda x: (x.softmax(0) - DATA).square().sum(),
    "volume": lambda x: ((x[1:] * x[:-1] + 2 * x[1:] - DATA[1:]).sum() - 7) ** 2,
    "quotient": lambda x: x.diff().square().sum() / x.square().sum(),
    "normalised": lambda x: (x / x.norm() - DATA).cosh().sum(),
    "nested": lambda x: ((x - x.mean()) / x.std()).exp().mean().log() * x[0],
    "over a dense map": lambda x: (MATRIX @ x[:20] - DATA).cosh().sum().sqrt(),
    "several": lambda x: (x[:, None] * MATRIX[:, :3]).exp().sum(0).log().prod(),
    "many": lambda x: (x.view(-1, 1, 6) * MATRIX[:, :6]).sum(2).exp().sum(1).sqrt().sum(),
    "ragged": lambda x: (
        x.new_zeros(3).index_add(0, (DATA > 0.95).long(), x.exp()).add(1).log().sum()
    ),
    "linear after all": lambda x: torch.cat([x, x.exp()])[:N].sum().log(),
    "of a selection": lambda x: (x.diff()[x.diff() > 0] ** 3).sum().sqrt(),
    "run by torch": lambda x: (x[1:] * x[:-1]).i0().sum().log(),
}


@pytest.mark.parametrize("name", LOSSES)
def test_derivatives_are_exact(name):
    problem = check(LOSSES[name], (N,))
    assert max(len(group.index) for group in problem.groups) < 30
    assert problem._tracker.loss.has_nonlinear_sums


def test_the_torch_path_and_float32():
    check(LOSSES["nested"], (N,), backend="torch")
    check(LOSSES["logsumexp"], (N,), dtype=torch.float32)


def test_the_hessian_is_whole():
    x = random(N) + 0.5
    problem = split_quietly(LOSSES["quotient"], x)
    assert "long sums" in repr(problem)
    found = problem.hessian(x).to_dense()
    torch.testing.assert_close(found, torch.autograd.functional.hessian(LOSSES["quotient"], x))


@pytest.mark.parametrize("outer", [torch.sqrt, torch.log, torch.square])
def test_a_rising_function_changes_neither_the_answer_nor_the_effort(outer):
    plain = minimize(lambda x: residual(x).square().sum(), 0 * DATA)
    found = minimize(lambda x: outer(residual(x).square().sum()), 0 * DATA)
    assert found.success
    assert found.nit <= plain.nit + 12
    torch.testing.assert_close(found.x, plain.x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", ["auto", "newton", "pse"])
def test_a_loop_keeps_its_area(method):
    angles = torch.arange(N, dtype=torch.float64) * (2 * torch.pi / N)

    def loss(p):
        q = p.roll(1, 0)
        area = (q[:, 0] * p[:, 1] - q[:, 1] * p[:, 0]).sum() / 2
        return N * (p - q).square().sum() + 100 * (area - 1) ** 2

    start = torch.stack([2 * angles.cos(), angles.sin()], 1)
    result = minimize(loss, start, method=method, max_iter=60)
    slope = 4 * N * torch.tan(angles[1] / 2).item()  # Of a regular polygon's energy in its area.
    assert result.fun == pytest.approx(slope - slope**2 / 400, rel=1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
def test_new_data_inside_the_sum_are_followed(backend):
    x, seen, slope = torch.zeros_like(DATA, requires_grad=True), DATA.clone(), DATA.clone()
    optimizer = PSQN([x], backend=backend, max_iter=50)
    for _ in range(2):
        optimizer.step(lambda: ((x - seen).square().sum() + slope @ x + N).sqrt())
        torch.testing.assert_close(x.detach(), seen - slope / 2, atol=1e-6, rtol=0)
        seen.mul_(2)
        slope.mul_(-0.5)


def test_a_wide_layer_stays_whole():
    def network(w, v):
        return ((DATA[:, None] * w).tanh() @ v - DATA).square().sum()

    with pytest.warns(StructureWarning, match="300 long sums of 800 variables"):
        partition(network, (random(400), random(400)))
