"""Small losses of the kinds that the solver is for, with known answers where there are any."""

import itertools

import torch
import torch.nn.functional as F

F64 = torch.float64


def seeded(*shape, seed=0, dtype=F64):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, generator=generator, dtype=F64).to(dtype)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def convex_chain(x):
    """Smooth and strictly convex, and no sum of squares."""
    pull = torch.arange(len(x), dtype=x.dtype).sin()
    return (x.diff().cosh().sum() + (x - pull).exp().sum()) - 1.5 * x.sum()


def beam(nx=10, ny=2, dtype=F64):
    """A clamped neo-Hookean beam that droops by half its length."""
    side = torch.linspace(0, 1, ny + 1, dtype=dtype)
    rest = torch.cartesian_prod(torch.linspace(0, 8, nx + 1, dtype=dtype), side, side)
    node = torch.arange(len(rest)).view(nx + 1, ny + 1, ny + 1)
    cells = []
    for order in itertools.permutations(range(3)):
        at, corners = [0, 0, 0], [node[:-1, :-1, :-1]]
        for axis in order:
            at[axis] = 1
            corners.append(node[at[0] : nx + at[0], at[1] : ny + at[1], at[2] : ny + at[2]])
        cells.append(torch.stack(corners, -1).view(-1, 4))
    tets, free = torch.cat(cells), rest[:, 0] > 0
    inverse = (rest[tets[:, 1:]] - rest[tets[:, :1]]).mT.inverse()

    def loss(u):
        x = rest.clone()
        x[free] += u
        strain = (x[tets[:, 1:]] - x[tets[:, :1]]).mT @ inverse
        log_j = strain.det().log()
        density = 0.5 * (strain.square().sum((1, 2)) - 3) - log_j + 2 * log_j**2
        return density.mean() + 0.004 * u[:, 2].mean()

    return loss, torch.zeros(int(free.sum()), 3, dtype=dtype)


def rotation(quaternion):
    x, y, z, w = F.normalize(quaternion, dim=-1).unbind(-1)
    entries = [
        *(1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
        *(2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
        *(2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
    ]
    return torch.stack(entries, -1).view(-1, 3, 3)


def pose_graph(n=120):
    """Exact measurements round a helix. No pose is pinned, and quaternions have a free length."""
    angle = torch.arange(n, dtype=F64) * torch.pi / 10
    zero = torch.zeros_like(angle)
    position = torch.stack([5 * angle.cos(), 5 * angle.sin(), angle / 4], 1)
    quaternion = torch.stack([zero, zero, (angle / 2).sin(), (angle / 2).cos()], 1)
    i = torch.cat([torch.arange(n - 1), torch.arange(n - 20)])
    j = torch.cat([torch.arange(1, n), torch.arange(20, n)])
    back = rotation(quaternion)[i].mT
    move, turn = back @ (position[j] - position[i])[..., None], back @ rotation(quaternion)[j]

    def loss(position, quaternion):
        R = rotation(quaternion)
        shift = position[j] - position[i] - (R[i] @ move)[..., 0]
        return shift.square().sum() + (R[j] - R[i] @ turn).square().sum()

    return loss, (position + seeded(n, 3), quaternion + 0.1 * seeded(n, 4, seed=1))


def obstacle(m=24):
    """A membrane over a dome: the loss, the start and the lower bound."""
    axis = torch.linspace(-1, 1, m, dtype=F64)

    def loss(u):
        padded = F.pad(u.view(m, m), (1, 1, 1, 1))
        return padded.diff(dim=0).square().sum() + padded.diff(dim=1).square().sum()

    dome = 0.5 - 2 * (axis[:, None] ** 2 + axis**2)
    return loss, torch.zeros(m * m, dtype=F64), dome.flatten()


def gradient_norm(loss, *x):
    leaves = [part.detach().requires_grad_() for part in x]
    return float(
        torch.cat([g.flatten() for g in torch.autograd.grad(loss(*leaves), leaves)]).norm()
    )
