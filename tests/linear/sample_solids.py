"""Elastic bodies, with the positions of their free nodes."""

import itertools

import torch

F64 = torch.float64


def neo_hookean(F):
    log_j = F.det().log()
    return 0.5 * (F.square().sum((-2, -1)) - 3) - log_j + 2 * log_j**2


def hookean(F):
    strain = (F + F.mT) / 2 - torch.eye(3, dtype=F.dtype)
    return strain.square().sum((-2, -1)) + strain.diagonal(dim1=-2, dim2=-1).sum(-1) ** 2


def _grid(cells):
    rest = torch.cartesian_prod(*(torch.arange(c + 1, dtype=F64) for c in cells))
    node = torch.arange(len(rest)).view([c + 1 for c in cells])

    def corner(at):
        return node[tuple(slice(a, c + a) for a, c in zip(at, cells, strict=True))].flatten()

    noise = torch.rand(rest.shape, dtype=F64, generator=torch.Generator().manual_seed(0))
    return rest + 0.3 * noise, rest[:, 0] > 0, corner


def body(cells, density=neo_hookean, kind="tetrahedra", load=1e-4):
    """A jittered block, clamped at one end. The loss holds no coordinates, only shape gradients."""
    rest, free, corner = _grid(cells)
    if kind == "tetrahedra":
        paths = [torch.eye(3)[list(order)].cumsum(0) for order in itertools.permutations(range(3))]
        steps = [[[0, 0, 0], *path.long().tolist()] for path in paths]
        elements = torch.cat([torch.stack([corner(at) for at in path], 1) for path in steps])
        slopes = torch.cat([-torch.ones(1, 3), torch.eye(3)]).double()[None]
    else:
        corners = list(itertools.product((0, 1), repeat=3))
        elements = torch.stack([corner(at) for at in corners], 1)
        signs = 2 * torch.tensor(corners, dtype=F64) - 1
        factors = 1 + signs[:, None] * signs / 3**0.5  # At each Gauss point, for each node.
        slopes = signs * factors.prod(2, keepdim=True) / factors / 8
    jacobians = rest[elements].mT[:, None] @ slopes
    volume, gradients = jacobians.det().abs(), slopes @ jacobians.inverse()

    def loss(u):
        whole = u.new_zeros(len(rest), 3).index_put((free,), u)
        F = torch.eye(3, dtype=u.dtype) + whole[elements].mT[:, None] @ gradients.to(u.dtype)
        return (volume.to(u.dtype) * density(F)).sum() + load * u[:, 2].sum()

    return loss, rest[free]
