"""Losses over a list of terms, of which each rank takes a share."""

import torch

F64 = torch.float64


class Sheet:
    """Hardening springs on a grid of nodes with two unknowns each, held at one edge and pulled."""

    def __init__(self, side=7, dtype=F64, stiffness=0.1):
        self.stiffness = stiffness
        node = torch.arange(side * side).view(side, side)
        pairs = (node[:-1], node[1:]), (node[:, :-1], node[:, 1:]), (node[:-1, :-1], node[1:, 1:])
        self.edges = torch.cat([torch.stack(pair, -1).view(-1, 2) for pair in pairs])
        self.edges = self.edges[self.edges[:, 0].argsort(stable=True)]
        self.load = torch.tensor([0.8, -0.4], dtype=dtype)
        self.held = torch.zeros(side, 2, dtype=dtype)
        self.start = torch.zeros(side * side - side, 2, dtype=dtype)
        self.n_terms = len(self.edges)

    def loss(self, u, share=slice(None)):
        ends = torch.cat([self.held, u])[self.edges[share]]
        stretch = (ends[:, 0] - ends[:, 1]).square().sum(1)
        ground = (ends[:, 1] - self.load).cosh().sum(1)
        return (self.stiffness * stretch.exp() + ground).sum()


class Fit:
    """A decaying exponential through noisy data."""

    n_terms = 60
    start = torch.tensor([1.0, 1.0, 0.0], dtype=F64)
    times = torch.linspace(0, 4, n_terms, dtype=F64)
    data = 3 * torch.exp(-0.7 * times) + 0.5 + 0.01 * torch.arange(n_terms).square().sin()

    def loss(self, p, share=slice(None)):
        return (
            (p[0] * torch.exp(-p[1] * self.times[share]) + p[2] - self.data[share]).square().sum()
        )


class Survey:
    """Points in the plane from noisy distances, with a pull to their first guess."""

    def __init__(self):
        generator = torch.Generator().manual_seed(0)
        points = torch.rand(40, 2, generator=generator, dtype=F64)
        self.pairs = torch.combinations(torch.arange(40))[::3]
        self.n_terms = len(self.pairs)
        self.distances = (points[self.pairs[:, 0]] - points[self.pairs[:, 1]]).norm(dim=1)
        self.start = points + 0.01 * torch.randn(40, 2, generator=generator, dtype=F64)

    def loss(self, points, share=slice(None)):
        i, j = self.pairs[share].T
        misfit = (points[i] - points[j]).norm(dim=1) - self.distances[share]
        pull = (points - self.start)[self.pairs[share]]
        return misfit.square().sum() + pull.square().sum()


PROBLEMS = {"sheet": Sheet, "fit": Fit, "survey": Survey}


class FarReading:
    """A chain in two halves. Each half's loss reads variables of the other, as `kind` says."""

    start = torch.zeros(60, dtype=F64)
    data = torch.arange(60, dtype=F64).square().sin()
    halves = slice(0, 31), slice(30, 60)
    KINDS = ("mask", "detached", "largest", "long sum", "root of a mean")

    def __init__(self, kind):
        self.kind = kind

    def loss(self, x, share=None):
        if share is None:
            return sum(self.loss(x, half) for half in self.halves)
        near, far = x[share], x.flip(0)[share]
        chain = (near - self.data[share]).square().sum() + near.diff().square().sum()
        return chain + self._coupling(x, near, far)

    def _coupling(self, x, near, far):
        if self.kind == "mask":
            gap = near - far + 0.3
            return 10 * gap[gap < 0].square().sum()
        if self.kind == "detached":
            return (near - 0.3 * far.detach()).square().sum()
        if self.kind == "largest":
            return 0.01 * (far - torch.arange(len(far))).square().max()
        return (x.sum() - 3) ** 2 if self.kind == "long sum" else (far - 1).square().mean().sqrt()
