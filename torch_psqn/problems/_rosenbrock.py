"""Curved valleys: the extensions of Rosenbrock's and Wood's functions to n variables."""

import torch
from torch import Tensor

from ._definition import Definition, LossAndStart, Space, multiple_of


def _valley_coefficients(space: Space) -> Tensor:
    """16 (1.5 + sin i)^2 for i = 2, ..., n, which stands in for Toint's table of 50 values."""
    return space.cast(16 * (1.5 + torch.sin(space.ranks()[1:])) ** 2)


def chnrosnb_mod(space: Space) -> LossAndStart:
    coefficient = _valley_coefficients(space)

    def loss(x: Tensor) -> Tensor:
        return (coefficient * (x[:-1] - x[1:] ** 2) ** 2 + (1 - x[1:]) ** 2).sum()

    return loss, space.repeat(-1)


def errinros_mod(space: Space) -> LossAndStart:
    coefficient = _valley_coefficients(space)

    def loss(x: Tensor) -> Tensor:
        return 0.5 * ((x[:-1] - coefficient * x[1:] ** 2) ** 2 + (1 - x[1:]) ** 2).sum()

    return loss, space.repeat(-1)


def extrosnb(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return (1 - x[0]) ** 2 + 100 * ((x[1:] - x[:-1] ** 2) ** 2).sum()

    return loss, space.repeat(-1)


def fletchcr(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return 100 * ((x[1:] - x[:-1] + 1 - x[:-1] ** 2) ** 2).sum()

    return loss, space.repeat(0)


def genrose(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return 1 + (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum()

    return loss, space.interior_grid()


def genrose_nash(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return 1 + (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2).sum()

    return loss, space.interior_grid()


def liarwhd(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return (4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2).sum()

    return loss, space.repeat(4)


def nondia(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return (x[0] - 1) ** 2 + 100 * ((x[0] - x[1:] ** 2) ** 2).sum()

    return loss, space.repeat(-1)


def srosenbr(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        first, second = x[0::2], x[1::2]
        return (100 * (second - first**2) ** 2 + (first - 1) ** 2).sum()

    return loss, space.repeat(-1.2, 1)


def _wood(blocks: Tensor) -> Tensor:
    """Wood's function of four variables, summed over the rows of `blocks`."""
    a, b, c, d = blocks.unbind(1)
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return (valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2).sum()


def woods(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return _wood(x.reshape(-1, 4))

    return loss, space.repeat(-3, -1)


def chainwoo(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return 1 + _wood(x.unfold(0, 4, 2))

    x0 = space.repeat(-3, -1)
    x0[4:] = -2
    return loss, x0


DEFINITIONS = {
    "chainwoo": Definition(chainwoo, 4, multiple_of(4)),
    "chnrosnb_mod": Definition(chnrosnb_mod, 2),
    "errinros_mod": Definition(errinros_mod, 2),
    "extrosnb": Definition(extrosnb, 2),
    "fletchcr": Definition(fletchcr, 2),
    "genrose": Definition(genrose, 2),
    "genrose_nash": Definition(genrose_nash, 2),
    "liarwhd": Definition(liarwhd, 2),
    "nondia": Definition(nondia, 2),
    "srosenbr": Definition(srosenbr, 2, multiple_of(2)),
    "woods": Definition(woods, 4, multiple_of(4)),
}
