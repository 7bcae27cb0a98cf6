"""Nonconvex problems built from trigonometric and exponential terms of a few variables."""

import math
from functools import partial

import torch
from torch import Tensor

from ._definition import Definition, LossAndStart, Space, multiple_of


def cosine(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return torch.cos(x[:-1] ** 2 - x[1:] / 2).sum()

    return loss, space.repeat(1)


def cragglvy(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        a, b, c, d = x.unfold(0, 4, 2).unbind(1)
        transcendental = (torch.exp(a) - b) ** 4 + (torch.tan(c - d) + c - d) ** 4
        return (transcendental + 100 * (b - c) ** 6 + a**8 + (d - 1) ** 2).sum()

    x0 = space.repeat(2)
    x0[0] = 1
    return loss, x0


def eg2(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return torch.sin(x[0] + x[:-1] ** 2 - 1).sum() + 0.5 * torch.sin(x[-1] ** 2)

    return loss, space.repeat(0)


def genhumps(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        humps = torch.sin(20 * x) ** 2
        return (humps[:-1] * humps[1:] + 0.05 * (x[:-1] ** 2 + x[1:] ** 2)).sum()

    x0 = space.repeat(-506.2)
    x0[0] = -506
    return loss, x0


def schmvett(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        left, middle, right = x[:-2], x[1:-1], x[2:]
        return -(
            1 / (1 + (left - middle) ** 2)
            + torch.sin((math.pi * middle + right) / 2)
            + torch.exp(-(((left + right) / middle - 2) ** 2))
        ).sum()

    return loss, space.repeat(3)


def sinquad(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        first, inner, last = x[0], x[1:-1], x[-1]
        residual = torch.sin(inner - last) - first**2 + inner**2
        return (first - 1) ** 4 + (residual**2).sum() + (last**2 - first**2) ** 2

    return loss, space.repeat(0.1)


def tointgss(space: Space) -> LossAndStart:
    floor = 10 / (space.n + 2)  # As in OptimizationProblems.jl. CUTEst divides by n - 2.

    def loss(x: Tensor) -> Tensor:
        height = x[2:] ** 2
        well = torch.exp(-((x[:-2] - x[1:-1]) ** 2) / (0.1 + height))
        return ((floor + height) * (2 - well)).sum()

    return loss, space.repeat(3)


def _scattered_indices(space: Space, strides: tuple[tuple[int, int], ...]) -> Tensor:
    """Row i - 1 holds (stride * i - offset) mod n for each (stride, offset), with i = 1, ..., n."""
    rank = torch.arange(1, space.n + 1, device=space.device)
    return torch.stack([(stride * rank - offset) % space.n for stride, offset in strides], dim=1)


def noncvx(space: Space, *, strides: tuple[tuple[int, int], ...]) -> LossAndStart:
    indices = _scattered_indices(space, strides)

    def loss(x: Tensor) -> Tensor:
        total = x[indices].sum(1)
        return (total**2 + 4 * torch.cos(total)).sum()

    return loss, space.cast(space.ranks())


_SPARSE_STRIDES = ((1, 1), (2, 1), (3, 1), (5, 1), (7, 1), (11, 1))


def sparsine(space: Space) -> LossAndStart:
    indices = _scattered_indices(space, _SPARSE_STRIDES)
    weight = space.cast(space.ranks() / 2)

    def loss(x: Tensor) -> Tensor:
        return (weight * torch.sin(x)[indices].sum(1) ** 2).sum()

    return loss, space.repeat(0.5)


def sparsqur(space: Space) -> LossAndStart:
    """sparsine with x^2 / 2 in place of the sine."""
    indices = _scattered_indices(space, _SPARSE_STRIDES)
    weight = space.cast(space.ranks() / 8)

    def loss(x: Tensor) -> Tensor:
        return (weight * (x**2)[indices].sum(1) ** 2).sum()

    return loss, space.repeat(0.5)


DEFINITIONS = {
    "cosine": Definition(cosine, 2),
    "cragglvy": Definition(cragglvy, 4, multiple_of(2)),
    "eg2": Definition(eg2, 2),
    "genhumps": Definition(genhumps, 2),
    "noncvxu2": Definition(partial(noncvx, strides=((1, 1), (3, 2), (7, 3))), 2),
    "noncvxun": Definition(partial(noncvx, strides=((1, 1), (2, 1), (3, 1))), 2),
    "schmvett": Definition(schmvett, 3),
    "sinquad": Definition(sinquad, 3),
    "sparsine": Definition(sparsine, 10),
    "sparsqur": Definition(sparsqur, 10),
    "tointgss": Definition(tointgss, 3),
}
