"""Masks, neighbour lists and indices that depend on the variables split, with no warning."""

import logging

import pytest
import torch
from against_autograd import check, random

from torch_psqn import PSQN, minimize, partition

N = 12
DATA, TABLE, CENTRES = random(N, seed=5), random(20, 2, seed=6), 0.5 + random(100, 2, seed=7)
I, J = torch.triu_indices(N, N, 1)  # noqa: E741
pytestmark = pytest.mark.filterwarnings("error::torch_psqn.StructureWarning")


def rewritten(x):
    y, is_far = 1 * x.norm(dim=1), x[:, 0] > 1
    y[is_far] = (y[is_far] - 0.9).log() * DATA[is_far]
    y[y < 0] = 0.5
    return y.pow(3).sum()


def listed(x):
    distances = torch.cdist(x, x)
    i, j = torch.where((distances < 0.4).triu(1))
    return (x[i] - x[j]).norm(dim=1).reciprocal().sum()


def listed_without_gradient(x):
    with torch.no_grad():
        pairs = ((x[:, None] - x).square().sum(2) < 0.2).nonzero().T
    return (x[pairs[0]] - x[pairs[1]]).square().sum(1).exp().sum()


def per_atom(x):
    offsets = x[I] - x[J]
    is_near = offsets.norm(dim=1) < 0.5
    overlap = (0.25 - offsets[is_near].square().sum(1)).sqrt()
    return x.new_zeros(N).index_add(0, I[is_near], overlap).square().sum()


def rotated(x):
    near = x[x.sum(1) < 2]
    return (near[:, :, None] @ near.view(-1, 1, 2)).sin().sum()


def skipped_if_empty(x):
    high = x[x > 1.49]
    return x.square().sum() + (high.exp().sum() if len(high) else 0)


# These need no further run of the closure at each point.
GATED = {
    "barrier": lambda x: -(1 - x[x < 1]).log().sum(),
    "shared_factor": lambda x: (x[0, 0] * (x[x > 1] - 1).sqrt()).sum(),
    "rows": lambda x: (x[x[:, 0] < x[:, 1]] - TABLE[0]).norm(dim=1).sum(),
    "masked_select": lambda x: x.masked_select(x > 1).pow(3).sum(),
    "rewritten": rewritten,
    "listed": listed,
    "per_atom": per_atom,
    "rotated": rotated,
    "table": lambda x: (x * TABLE[(9 * x[:, 0]).long()]).square().sum(),
    "table_columns": lambda x: (x[:, 0] * TABLE.T[:, (9 * x[:, 1]).long() - 20]).sin().sum(),
    "largest": lambda x: x.sin().gather(1, x.argmax(1, keepdim=True)).pow(3).sum(),
    "both_outputs": lambda x: (x.min(1).values * TABLE[x.min(1).indices, 1]).square().sum(),
}
HELD = {
    "listed_without_gradient": listed_without_gradient,
    "mean": lambda x: x[x > 1].pow(3).mean(),
    "counted": lambda x: (high := x[x > 1]).pow(3).sum() / high.numel(),
    "skipped_if_empty": skipped_if_empty,
    "twice": lambda x: (high := x[x > 0.8])[high < 1.2].pow(3).sum(),
    "in_order": lambda x: x[x > 1].diff().pow(4).sum(),
    "nearest": lambda x: torch.cdist(x, CENTRES).min(1).values.square().sum(),
    "chamfer": lambda x: (x[:, None] - CENTRES).square().sum(2).amin(1).sum(),
    "three_nearest": lambda x: torch.cdist(x, CENTRES).topk(3, largest=False).values.sum(),
    "matched": lambda x: (x - CENTRES[torch.cdist(x, CENTRES).argmin(1)]).pow(4).sum(),
    "spline": lambda x: (x[(7 * x[:, 0]).long(), 1] * x[:, 0]).square().sum(),
}


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *((name, "auto") for name in GATED | HELD),
        ("shared_factor", "torch"),
        ("rewritten", "torch"),
    ],
)
def test_it_is_right_at_other_points(name, backend):
    problem = check((GATED | HELD)[name], (N, 2), backend=backend)
    assert problem._tracker.loss.whole is None
    assert not (name in GATED and problem._tracker.is_local)


def lattice(side):
    points = torch.cartesian_prod(*[torch.arange(side, dtype=torch.float64)] * 2)
    return points + 0.3 * random(side**2, 2)


def repelled(rest, *, masked):
    def loss(x):
        distances = torch.pdist(x)
        near = distances[distances < 1.1] if masked else distances.clamp(max=1.1)
        return 10 * (1.1 - near).pow(3).sum() + (x - rest).square().sum()

    return loss


def test_all_pairs_cost_only_those_in_reach(caplog):
    rest = lattice(12)
    assert partition(repelled(rest, masked=True), rest).stats.n_elements < 8 * len(rest)
    with caplog.at_level(logging.INFO, "torch_psqn"):
        result = minimize(repelled(rest, masked=True), rest)
    assert caplog.text.count("partitioned") == 1
    torch.testing.assert_close(result.x, minimize(repelled(rest, masked=False), rest).x)


CUTOFFS = {
    "where": lambda d: torch.where(d < 1.1, (1.1 - d) ** 3, 0).sum(),
    "where_not": lambda d: torch.where(d >= 1.1, 0, (1.1 - d) ** 3).sum(),
    "factor": lambda d: ((d < 1.1).to(d.dtype) * (1.1 - d) ** 3 / 2).sum() * 2,
    "relu": lambda d: (1.1 - d).relu().pow(3).mean() * len(d),
    "clamp": lambda d: ((1.1 - d).clamp(min=0) ** 3).sum(),
}


@pytest.mark.parametrize("name", CUTOFFS)
def test_so_do_many_pairs_with_a_cutoff(name):
    rest = lattice(17)

    def loss(x):
        return 10 * CUTOFFS[name](torch.pdist(x)) + (x - rest).square().sum()

    problem, x = partition(loss, rest), 0.9 * rest
    assert problem.stats.n_elements < 8 * len(rest)
    expected = torch.autograd.functional.vjp(repelled(rest, masked=False), x)
    torch.testing.assert_close((problem.value(x), problem.gradient(x).view_as(x)), expected)


def test_pairs_from_beyond_the_margin_come_in():
    rest = lattice(12)
    result = minimize(repelled(rest, masked=True), 4 * rest.flip(0))
    gradient = torch.func.grad(repelled(rest, masked=False))(result.x)
    assert result.success
    assert gradient.abs().max() < 1e-5


def test_other_nearest_points_keep_the_partition(caplog):
    def loss(x):
        return torch.cdist(x, CENTRES).min(1).values.square().sum() + x.diff(dim=0).square().sum()

    with caplog.at_level(logging.INFO, "torch_psqn"):
        result = minimize(loss, 0.5 + random(N, 2))
    assert caplog.text.count("partitioned") == 1
    assert torch.func.grad(loss)(result.x).abs().max() < 1e-8


def test_a_check_may_skip_an_empty_selection():
    def loss(x):
        total = (x - 2).square().sum()
        if (is_high := x > 1).any():
            total = total + (x[is_high] - 1).square().sum()
        return total

    torch.testing.assert_close(minimize(loss, DATA).x, torch.full_like(DATA, 1.5))


def test_a_size_that_was_used_in_secret_is_found_out():
    def loss(x):
        high = x[x > 0.5]
        return (x - 1).square().sum() + high.square().sum() / (1 + high.shape[0])

    x = DATA.clone().requires_grad_()
    optimizer = PSQN([x], max_iter=100)
    optimizer.step(lambda: loss(x))
    assert optimizer.result.fun == pytest.approx(loss(x).item())
    torch.testing.assert_close(x, torch.full_like(x, (N + 1) / (N + 2)))
