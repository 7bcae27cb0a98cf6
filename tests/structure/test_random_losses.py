"""Seeded random compositions of the supported ops, held to autograd away from the traced point."""

from random import Random

import pytest
import torch
import torch.nn.functional as F
from against_autograd import BACKENDS, check, random

SHAPE = (7, 3)


def data(rng, x, *shape):
    return random(*(shape or x.shape), seed=rng.randrange(1000), dtype=x.dtype)


def rows(rng, x):
    return torch.tensor([rng.randrange(len(x)) for _ in x])


def mask(rng, x):
    return data(rng, x) > 0.4


def overwritten(rng, a, b):
    result, start = a.clone(), rng.randrange(3)
    result[start::2, 1:] = b[start::2, :2]
    result[1:3] += b[:2]
    return result


def with_fixed_rows(rng, a, b):
    result, free = data(rng, a), mask(rng, a[:, 0])
    result[free] += a[free]
    return result


def banded(rng, a, b):
    matrix = data(rng, a, len(a), len(a)).triu().tril(1)
    return (matrix.to_sparse() if rng.random() < 0.5 else matrix) @ a


def pairs(a, b):
    return torch.stack([a[:, :2], b[:, 1:]], 1)


# Each step maps two tensors of SHAPE to a third, and keeps its values moderate.
STEPS = [
    *(
        lambda rng, a, b, function=function: function(a)
        for function in (
            *(torch.sin, torch.tanh, torch.atan, torch.neg, torch.erf, torch.asinh),
            *(torch.sigmoid, torch.erfc, F.softplus, F.gelu, F.silu, F.elu, F.softsign),
        )
    ),
    lambda rng, a, b: a + b,
    lambda rng, a, b: a - rng.random() * b,
    lambda rng, a, b: a * b.cos(),
    lambda rng, a, b: a / (1 + b * b),
    lambda rng, a, b: (1 + a**2).log() * (-b).square().neg().exp(),
    lambda rng, a, b: (1 + a**2) ** rng.choice([-1, -0.5, 0.3, b.tanh() / 2]),
    lambda rng, a, b: torch.atan2(a, 2 + b.sin()),
    lambda rng, a, b: torch.logaddexp(a, b),
    lambda rng, a, b: torch.maximum(a, b + 0.123),
    lambda rng, a, b: torch.where(a > 0.321, b, a.clamp(-0.456, 0.2)),
    lambda rng, a, b: F.huber_loss(a, data(rng, a), reduction="none", delta=0.3),
    lambda rng, a, b: a * data(rng, a, 3) + data(rng, a),
    lambda rng, a, b: a * b[rng.randrange(len(b))].cos(),
    lambda rng, a, b: a[rows(rng, a)],
    lambda rng, a, b: a.roll(rng.randrange(1, 3), rng.randrange(2)),
    lambda rng, a, b: a.flip(rng.randrange(2)),
    lambda rng, a, b: a.T.reshape(SHAPE),
    lambda rng, a, b: torch.cat([a[2:], b[:1], data(rng, a, 1, 3)]),
    lambda rng, a, b: F.pad(a, (0, 0, 1, 0), value=rng.choice([0, 0.5])).diff(dim=0),
    lambda rng, a, b: torch.where(mask(rng, a), a, rng.choice([b, data(rng, a)])),
    lambda rng, a, b: a.masked_fill(mask(rng, a), 0.7),
    overwritten,
    with_fixed_rows,
    banded,
    lambda rng, a, b: b.index_add(0, rows(rng, a), a, alpha=0.5),
    lambda rng, a, b: a @ data(rng, a, 3, 3) / 2,
    lambda rng, a, b: torch.einsum("eij,ej->ei", data(rng, a, *SHAPE, 3), a) / 2,
    lambda rng, a, b: a - b.mean(),
    lambda rng, a, b: a - b.mean(1, keepdim=True),
    lambda rng, a, b: a.cumsum(1) / 2,
    lambda rng, a, b: a.softmax(1),
    lambda rng, a, b: a / (2 + b.sin()).norm(dim=1, keepdim=True),
    lambda rng, a, b: torch.linalg.cross(a, b.cos()),
    lambda rng, a, b: a + pairs(a, b).det().tanh()[:, None],
    lambda rng, a, b: F.conv2d(a[None], data(rng, a, 1, 1, 3, 1).round(), padding="same")[0],
    lambda rng, a, b: F.avg_pool1d(a, 3, 1, 1),
]
TOTALS = [
    lambda rng, a: a.sum(),
    lambda rng, a: (data(rng, a) * a).mean(),
    lambda rng, a: F.mse_loss(a, data(rng, a)),
    lambda rng, a: a[mask(rng, a)].cos().sum(),
    lambda rng, a: a.norm() ** 2 / 3,
    lambda rng, a: a[:, 0] @ a[:, 1],
    lambda rng, a: sum(a[k, 0] * a[k + 1, 2] for k in range(len(a) - 1)),
    lambda rng, a: F.cross_entropy(a, rows(rng, a) % 3),
]


def random_loss(seed):
    def loss(x, y):
        rng = Random(seed)
        values = [x, y.expand(SHAPE) * x.roll(1, 0)]
        for _ in range(rng.randrange(2, 7)):
            values.append(rng.choice(STEPS)(rng, rng.choice(values[-2:]), rng.choice(values)))
        return rng.choice(TOTALS)(rng, values[-1]) - rng.choice(TOTALS)(rng, rng.choice(values)) / 2

    return loss


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(20))
def test_random_losses_agree_with_autograd(seed, backend, dtype):
    loss = random_loss(seed + 1000 * BACKENDS.index(backend) + 100 * dtype.itemsize)
    problem = check(loss, SHAPE, (3,), low=-1.5, backend=backend, dtype=dtype)
    assert problem.stats.n_variables == 24
