"""Problems with terms that widen as n grows, for which dense element matrices do not scale."""

import math

import torch
from torch import Tensor

from ._definition import Definition, LossAndStart, Space


def penalty2(space: Space) -> LossAndStart:
    rank = space.ranks()
    target = space.cast(torch.exp(rank[1:] / 10) + torch.exp(rank[:-1] / 10))
    weight = space.cast(rank.flip(0))

    def loss(x: Tensor) -> Tensor:
        growth = torch.exp(x / 10)
        misfit = (growth[1:] + growth[:-1] - target) ** 2 + (growth[1:] - math.exp(-0.1)) ** 2
        return (x[0] - 0.2) ** 2 + 1e-5 * misfit.sum() + ((weight * x**2).sum() - 1) ** 2

    return loss, space.repeat(0.5)


def penalty3(space: Space) -> LossAndStart:
    n = space.n

    def loss(x: Tensor) -> Tensor:
        triples = ((x[:-2] + 2 * x[1:-1] + 10 * x[2:] - 1) ** 2).sum()
        pairs = ((2 * x[:-2] + x[1:-1] - 3) ** 2).sum()
        products = torch.exp(x[-1]) * triples + torch.exp(x[-2]) * pairs + triples * pairs
        return 1 + products + (x**2 - n).sum() ** 2 + ((x[: n // 2] - 1) ** 2).sum()

    return loss, space.interior_grid()


def vardim(space: Space) -> LossAndStart:
    rank = space.cast(space.ranks())

    def loss(x: Tensor) -> Tensor:
        moment = (rank * (x - 1)).sum()
        return ((x - 1) ** 2).sum() + moment**2 + moment**4

    return loss, space.cast(1 - space.ranks() / space.n)


def limit(space: Space) -> LossAndStart:
    """Equation (44) of the paper: about 2 sqrt(n) terms of 3 to 5 sqrt(n) variables each."""
    block = math.isqrt(space.n)
    rank = space.cast(space.ranks())

    def loss(x: Tensor) -> Tensor:
        weighted = rank * x
        narrow = weighted.unfold(0, 3 * block, block)[: block - 3].sum(1)
        wide = weighted[4:].unfold(0, 5 * block + 1, block)[: block - 5].sum(1)
        head, tail = x[: block - 3], x.flip(0)[1 : block - 4]
        return (narrow**2 / (1 + head**2)).sum() + (wide**2 / (1 + tail**2)).sum()

    return loss, space.repeat(10)


DEFINITIONS = {
    "limit": Definition(limit, 36),
    "penalty2": Definition(penalty2, 3),
    "penalty3": Definition(penalty3, 3),
    "vardim": Definition(vardim, 1),
}
