"""A Python loop over scalars is rolled up into a few ops on vectors."""

import pytest
import torch
from against_autograd import check, random

from torch_psqn import StructureWarning, partition
from torch_psqn.structure.record import rolling

N = 30
DATA, ORDER = random(N, seed=5), random(N, seed=6).argsort().tolist()


def shared(x):
    scale, total = x[0].exp(), 0
    for k in range(1, N):
        total = (
            total + (scale * x[k] - DATA[k].to(x.dtype)) ** 2 + (k - x[ORDER[k]]).cos() * (0.1 * k)
        )
    return total


def stacked(x):
    y = x.sin()
    residuals = torch.stack([y[k : k + 1] * y[k - 1] - k for k in range(N)])
    return residuals.square().sum() + sum(x[k] ** (2 + k % 2) for k in reversed(range(N)))


def partial_sums_in_use(x):
    state = total = x[0]
    for k in range(1, N):
        state = state + x[k] * x[k - 1] if k % 3 else x[k]
        total = total + state.sin()
    return total


def overwritten(x):
    buffer, total = x.clone(), 0
    for k in range(1, N):
        total = total + buffer[0].clone().sin() * x[k]
        buffer[0] = x[k] ** 2
    return total


@pytest.fixture(autouse=True)
def short_loops_too(monkeypatch):
    monkeypatch.setattr(rolling, "_FEWEST_CALLS", 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("loss", [shared, stacked, partial_sums_in_use, overwritten])
def test_it_is_the_same_function(loss, dtype):
    check(loss, (N,), dtype=dtype)


def test_the_record_does_not_grow_with_the_loop():
    def n_calls(n):
        def loss(x):
            return sum(100 * (x[k + 1] - x[k] ** 2) ** 2 + (1 - x[k]) ** 2 for k in range(n - 1))

        return len(partition(loss, random(n))._tracker.loss.structure.record.calls)

    assert n_calls(20) == n_calls(40)


def test_what_stays_whole_is_replayed_rolled_up():
    def loss(x):
        terms = [(x[k] * x[ORDER[k]] - 0.1 * k).sin() for k in range(N)]
        return torch.stack(terms).sort().values.diff().square().sum() + sum(terms)

    with pytest.warns(StructureWarning, match="sort"):
        check(loss, (N,), split=lambda loss, x0, _: partition(loss, x0))
