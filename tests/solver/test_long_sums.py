"""A few penalties on long sums must not cost a stiff model its factorisation."""

import copy

import pytest
import torch
import torch.nn.functional as F
from sample_losses import F64, gradient_norm

from torch_psqn import PSQN, minimize

pytestmark = pytest.mark.filterwarnings("error")
SIZE = 2100


def weights(count):
    return torch.randn(count, SIZE, dtype=F64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("count", [1, 12])
def test_a_string_with_penalties_equals_the_direct_solution(count, backend):
    rows = weights(count)

    def loss(u):
        return (F.pad(u, (1, 1)).diff() ** 2).sum() + ((rows @ u - 1) ** 2).sum() - u.mean()

    stiffness = F.pad(torch.eye(SIZE, dtype=F64), (1, 1)).diff()
    exact = torch.linalg.solve(stiffness @ stiffness.T + rows.T @ rows, rows.sum(0) + 0.5 / SIZE)
    result = minimize(loss, torch.zeros(SIZE, dtype=F64), backend=backend)
    assert result.success
    torch.testing.assert_close(result.x, exact, rtol=0, atol=1e-6 * float(exact.abs().max()))
    assert result.nhev < 300  # Jacobi takes thousands.


def test_a_penalty_that_alone_makes_the_model_regular():
    load = torch.linspace(-1, 2, SIZE, dtype=F64)

    def loss(u):
        return SIZE * (u.diff() ** 2).sum() - (load * u).mean() + 1e6 * u.mean() ** 2

    result = minimize(loss, torch.zeros(SIZE, dtype=F64))
    assert result.success
    assert float(result.x.mean()) == pytest.approx(0.5 / 2e6, rel=1e-4)
    assert result.nhev < 100


def droplet(u):
    """Without its penalty, the minimum is a saddle point."""
    surface = (u.diff(dim=0) ** 2).sum() + (u.diff(dim=1) ** 2).sum()
    return 2 * surface + ((u**2 - 1) ** 2).sum() / 4 + 1e5 * (u.mean() + 0.6) ** 2


def disc():
    line = torch.linspace(-1, 1, 48, dtype=F64)
    return (5 - 10 * torch.hypot(line, line[:, None])).tanh()


def test_a_penalty_that_alone_makes_the_model_convex():
    result = minimize(droplet, disc(), preconditioner="cholesky")
    assert (result.success, result.method) == (True, "newton")
    assert result.x.max() > 0.5
    assert gradient_norm(droplet, result.x) < 1e-6
    assert result.nit < 20


def test_such_a_run_resumes_bit_for_bit():
    def run(reloads):
        u = disc().requires_grad_()
        optimizer = PSQN([u], "newton", max_iter=2, preconditioner="cholesky")
        for _ in range(3):
            if reloads:
                state, optimizer = copy.deepcopy(optimizer.state_dict()), PSQN([u])
                optimizer.load_state_dict(state)
            optimizer.step(lambda: droplet(u))
        return u

    assert torch.equal(run(True), run(False))


def test_new_weights_in_a_long_sum_are_followed():
    u, row = torch.zeros(SIZE, dtype=F64, requires_grad=True), weights(1)[0]
    optimizer = PSQN([u], max_iter=100)

    def loss(u):
        return (F.pad(u, (1, 1)).diff() ** 2).sum() + ((row * u).sum() - 1) ** 2

    for _ in range(2):
        optimizer.step(lambda: loss(u))
        assert gradient_norm(loss, u.detach()) < 1e-8
        row[::2] = 0


def test_a_filled_matrix_over_the_budget_is_never_formed():
    def loss(x):
        return (x - 1).cosh().sum() + (x.mean() - 1) ** 2

    start = torch.zeros(SIZE, dtype=F64)
    result = minimize(loss, start, preconditioner="cholesky", memory_budget=2**24)
    assert (result.success, result.preconditioner) == (True, "jacobi")
    torch.testing.assert_close(result.x, torch.ones_like(start))
