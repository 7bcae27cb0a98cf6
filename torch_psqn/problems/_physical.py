"""Discretised physical models: clamped plates and two-point boundary value problems."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._definition import Definition, LossAndStart, Space, square

_PLATE_LOAD = -0.1


def _plate_strains(plate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Differences along the clamped edge, at that edge, and away from it.

    Column 0 is the clamped edge. It counts as zero, so its variables take no part in the loss.
    """
    return plate[1:, 1:] - plate[:-1, 1:], plate[1:, 1], plate[1:, 2:] - plate[1:, 1:-1]


def _spring_energy(strain: Tensor, quadratic: float, quartic: float) -> Tensor:
    return (quadratic * strain**2 + quartic * strain**4).sum()


def _uniform_plate_energy(plate: Tensor, stiffness: float) -> Tensor:
    along, edge, away = (_spring_energy(s, 0.5, stiffness) for s in _plate_strains(plate))
    return along + edge + away


def clplatea(space: Space) -> LossAndStart:
    """The load is on one free corner."""
    side = math.isqrt(space.n)

    def loss(x: Tensor) -> Tensor:
        plate = x.reshape(side, side)
        return _uniform_plate_energy(plate, space.n / 2) + _PLATE_LOAD * plate[-1, -1]

    return loss, space.repeat(0)


def clplateb(space: Space) -> LossAndStart:
    """The load is spread over the edge opposite the clamp."""
    side = math.isqrt(space.n)
    load = _PLATE_LOAD / (side - 1)

    def loss(x: Tensor) -> Tensor:
        plate = x.reshape(side, side)
        return _uniform_plate_energy(plate, space.n / 2) + load * plate[:, -1].sum()

    return loss, space.repeat(0)


def clplatec(space: Space) -> LossAndStart:
    """The load is shared unevenly by the two free corners."""
    side = math.isqrt(space.n)

    def loss(x: Tensor) -> Tensor:
        plate = x.reshape(side, side)
        along, edge, away = _plate_strains(plate)
        return (
            _spring_energy(along, space.n / 2, 1)
            + _spring_energy(edge, 0.5, 1)
            + _spring_energy(away, 0.5, 1)
            + _PLATE_LOAD * (0.99 * plate[-1, -1] + 0.01 * plate[0, -1])
        )

    return loss, space.repeat(0)


def _string_energy(x: Tensor) -> Tensor:
    """Of a string held at zero just beyond both ends."""
    return 0.5 * (x[0] ** 2 + ((x[:-1] - x[1:]) ** 2).sum() + x[-1] ** 2)


def fletcbv2(space: Space) -> LossAndStart:
    step = 1 / (space.n + 1)

    def loss(x: Tensor) -> Tensor:
        return _string_energy(x) - step**2 * (2 * x + torch.cos(x)).sum() - x[-1]

    return loss, space.interior_grid()


def fletcbv3_mod(space: Space) -> LossAndStart:
    inverse_step_squared = float(space.n + 1) ** 2
    sine_weight = 100 * (1 + 2 * inverse_step_squared)

    def loss(x: Tensor) -> Tensor:
        potential = sine_weight * torch.sin(x / 100) + inverse_step_squared * torch.cos(x)
        return 1e-8 * (_string_energy(x) - potential.sum())

    return loss, space.interior_grid()


def morebv(space: Space) -> LossAndStart:
    step = 1 / (space.n + 1)
    node = space.interior_grid()
    node[0] = 0  # As in OptimizationProblems.jl. CUTEst has `step` here.
    shift = node + 1

    def loss(x: Tensor) -> Tensor:
        padded = pad(x, (1, 1))
        residual = 2 * x - padded[:-2] - padded[2:] + step**2 / 2 * (x + shift) ** 3
        return 0.5 * (residual**2).sum()

    return loss, space.repeat(0.5)


DEFINITIONS = {
    "clplatea": Definition(clplatea, 9, square),
    "clplateb": Definition(clplateb, 9, square),
    "clplatec": Definition(clplatec, 9, square),
    "fletcbv2": Definition(fletcbv2, 2),
    "fletcbv3_mod": Definition(fletcbv3_mod, 2),
    "morebv": Definition(morebv, 2),
}
