"""Ways in which people write a summed loss, and the structure that must be found in each.

`LOSSES[name]` is `(loss, shapes, largest)`. `loss` takes one float64 tensor per shape, with
entries in [0.5, 1.5]. No nonlinear element may hold more than `largest` variables. Where
`largest` is None the structure is not fixed; values and derivatives must be right all the same.
"""

import pytest
import torch
import torch.nn.functional as F
from against_autograd import BACKENDS, check

from torch_psqn import partition

_rng = torch.Generator().manual_seed(0)
N = 60


def _random(*shape):
    return torch.rand(*shape, generator=_rng, dtype=torch.float64)


tets = _random(90, N).argsort(1)[:, :4]
i, j = tets[:, 0], tets[:, 1]
weight, data, picture, frames = _random(90), _random(N), _random(8, 9), _random(90, 3, 3)
free = torch.arange(N) % 7 > 0
band = (torch.arange(N)[:, None] - torch.arange(N)).abs() <= 1
stiffness = _random(N, N) * band
design = _random(200, 5)
cluster = torch.arange(200) % 20
stencil = torch.tensor([[[[0.0, 1, 0], [1, -4, 1], [0, 1, 0]]]], dtype=torch.float64)
slope = torch.cat([-torch.ones(1, 3), torch.eye(3)]).double()


def python_loop(x):
    total = 0
    for k in range(N - 1):
        total += 100 * (x[k + 1] - x[k] ** 2) ** 2 + (k + 1) * (1 - x[k]) ** 2
    return total


def boundary_by_mask(x):
    u = data.clone()
    u[free] = x
    return (u.diff() ** 4).sum()


def in_place(x):
    r = x[1:] - x[:-1]
    r *= x[1:]
    r[::2] += 1
    return r.pow_(2).sum()


def nodal_residual(x):
    flux = weight * torch.tanh(x[i] - x[j])
    return (torch.zeros_like(x).index_add(0, i, flux) - data).square().sum()


def corotated(x):
    stretch = torch.linalg.svdvals(x[tets].mT @ slope @ frames)
    return ((stretch - 1) ** 2).sum()


def quadrature(x):
    shape = torch.eye(4, dtype=torch.float64) * 0.45 + 0.1375
    return torch.einsum("e,eq->", weight, torch.einsum("qa,ea->eq", shape, x[tets]).cosh())


def stress_by_autograd(x):
    with torch.enable_grad():
        strain = x[i] - x[j]
        strain = strain if strain.requires_grad else strain.requires_grad_()
        (stress,) = torch.autograd.grad(strain.cosh().sum(), strain, create_graph=True)
    return (stress - weight).square().sum()


class Softplus(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return torch.from_numpy(F.softplus(x.detach()).numpy().copy())

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].sigmoid()


def branch_on_value(x):
    return (x.diff() ** 2).sum() if x[0] > x[1] else (x**4).sum()


def neighbours_by_value(x):
    a, b = torch.triu_indices(len(x), len(x), 1)
    distance = (x[a] - x[b]).norm(dim=1)
    return ((0.4 - distance[distance < 0.4]) ** 3).sum()


LOSSES = {
    "slices": (lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(), [(N,)], 2),
    "python_loop": (python_loop, [(N,)], 2),
    "scaled_mean": (lambda x: 3 * (x.diff() ** 4).mean() / 7 - x.log().sum(), [(N,)], 2),
    "arrowhead": (lambda x: ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1]).sum(), [(N,)], 2),
    "periodic": (lambda u: (u - u.roll(1, 0)).cos().sum() + (u * u.roll(1, 1)).sum(), [(8, 9)], 2),
    "padded": (lambda x: F.pad(x, (1, 1)).diff(n=2).pow(4).sum(), [(N,)], 3),
    "boundary_by_cat": (lambda x: torch.cat([data[:1], x, data[:1]]).diff().exp().sum(), [(N,)], 2),
    "boundary_by_mask": (boundary_by_mask, [(int(free.sum()),)], 2),
    "boundary_by_where": (lambda x: torch.where(free, x, data).diff().pow(4).sum(), [(N,)], 2),
    "in_place": (in_place, [(N,)], 2),
    "springs": (lambda x: (weight * ((x[i] - x[j]).norm(dim=1) - 1) ** 2).sum(), [(N, 3)], 6),
    "all_pairs": (lambda x: (torch.pdist(x) + 0.5).pow(-6).sum(), [(12, 3)], 6),
    "squared_norm": (lambda x: torch.linalg.norm(x[1:] * x[:-1] - 1) ** 2, [(N,)], 2),
    "dot_with_itself": (lambda x: (r := x.sin().diff()) @ r, [(N,)], 2),
    "huber": (lambda x: F.huber_loss(x[i] * x[j], weight, delta=0.3), [(N,)], 2),
    "convolution": (
        lambda u: (F.conv2d(u[None, None], stencil, padding=1)[0, 0] + u**3 - picture).pow(2).sum(),
        [(8, 9)],
        5,
    ),
    "sparse_matrix": (
        lambda x: (torch.sparse.mm(stiffness.to_sparse(), x[:, None])[:, 0] - x**3).pow(2).sum(),
        [(N,)],
        3,
    ),
    "banded_dense_matrix": (lambda x: 0.5 * x @ stiffness @ x + (x**4).sum(), [(N,)], 3),
    "nodal_residual": (nodal_residual, [(N,)], 1 + int(i.bincount().max())),
    "quadrature": (quadrature, [(N,)], 4),
    "determinant": (lambda x: (x[tets].mT @ slope @ frames).det().pow(2).sum(), [(N, 3)], 12),
    "corotated": (corotated, [(N, 3)], 12),
    "stress_by_autograd": (stress_by_autograd, [(N,)], 2),
    "vmapped": (lambda x: torch.vmap(lambda e: e.prod().sqrt())(x[tets]).sum(), [(N,)], 4),
    "factorisation": (
        lambda u, v: F.mse_loss((F.embedding(i, u) * F.embedding(j, v)).sum(1), weight),
        [(N, 3), (N, 3)],
        6,
    ),
    "random_effects": (
        lambda beta, b: (
            F.binary_cross_entropy_with_logits(design @ beta + b[cluster], design[:, 0].round())
            + b.square().sum()
        ),
        [(5,), (20,)],
        6,
    ),
    "softmax_rows": (lambda z: F.cross_entropy(z[1:] * z[:-1], i[: N - 1] % 3), [(N, 3)], 6),
    "one_global_term": (lambda x: (x.diff() ** 4).sum() + (x.sum() - 1) ** 2, [(N,)], N),
    "outer_root": (lambda x: (x.diff() ** 2).sum().sqrt(), [(N,)], None),
    "fourier": (lambda x: torch.fft.rfft(x).abs().pow(4).sum(), [(N,)], None),
    "custom_function": (lambda x: Softplus.apply(x.diff()).square().sum(), [(N,)], None),
    "branch_on_value": (branch_on_value, [(N,)], None),
    "neighbours_by_value": (neighbours_by_value, [(20, 2)], None),
}

SPLITTABLE = [name for name, (_, _, largest) in LOSSES.items() if largest is not None]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", SPLITTABLE)
def test_elements_are_small_and_right(name, backend):
    loss, shapes, largest = LOSSES[name]
    assert 0 < check(loss, *shapes, backend=backend).stats.max_size <= largest


@pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", [name for name in LOSSES if name not in SPLITTABLE])
def test_losses_without_fixed_structure_are_right(name, backend):
    loss, shapes, _ = LOSSES[name]
    check(loss, *shapes, backend=backend, split=partition_on)


def partition_on(loss, x0, backend):
    return partition(loss, x0, backend=backend)


def test_like_terms_of_a_python_loop_end_in_one_group():
    stats = check(python_loop, (N,)).stats
    assert stats.n_groups <= 2
    assert stats.n_elements >= N - 1


def test_a_hessian_product_too_large_to_assemble(monkeypatch):
    def loss(x):
        return (x[1:] * x[:-1]).sin().sum() + x.sum() ** 4

    x, v = torch.rand(2, 80, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assembled = partition(loss, x).hvp(x, v)
    monkeypatch.setattr("torch_psqn.problem._MOST_ASSEMBLED", 0)
    torch.testing.assert_close(partition(loss, x).hvp(x, v), assembled)
