"""Quadratics, quartics and other polynomials whose terms have at most five variables."""

from torch import Tensor

from ._definition import Definition, LossAndStart, Space, multiple_of


def arwhead(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3).sum()

    return loss, space.repeat(1)


def bdqrtic(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        squares = x**2
        band = squares[:-4] + 2 * squares[1:-3] + 3 * squares[2:-2] + 4 * squares[3:-1]
        return 0.5 * ((3 - 4 * x[:-4]) ** 2 + (band + 5 * squares[-1]) ** 2).sum()

    return loss, space.repeat(1)


def dixon3dq(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return 0.5 * ((x[0] - 1) ** 2 + ((x[1:-1] - x[2:]) ** 2).sum() + (x[-1] - 1) ** 2)

    return loss, space.repeat(-1)


def dqdrtic(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return (x[:-2] ** 2 + 100 * (x[1:-1] ** 2 + x[2:] ** 2)).sum()

    return loss, space.repeat(3)


def edensch(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        left, right = x[:-1], x[1:]
        return 16 + ((left - 2) ** 4 + (left * right - 2 * right) ** 2 + (right + 1) ** 2).sum()

    return loss, space.repeat(0)


def engval1(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        return ((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3).sum()

    return loss, space.repeat(2)


def freuroth(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        left, right = x[:-1], x[1:]
        first = left - 13 + ((5 - right) * right - 2) * right
        second = left - 29 + ((1 + right) * right - 14) * right
        return 0.5 * (first**2 + second**2).sum()

    x0 = space.repeat(0)
    x0[0], x0[1] = 0.5, -2
    return loss, x0


def nondquar(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        ends = (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2
        return ends + ((x[:-2] + x[1:-1] + x[-1]) ** 4).sum()

    return loss, space.repeat(1, -1)


def powellsg(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        a, b, c, d = x.reshape(-1, 4).unbind(1)
        return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4).sum()

    return loss, space.repeat(3, -1, 0, 1)


def quartc(space: Space) -> LossAndStart:
    rank = space.cast(space.ranks())

    def loss(x: Tensor) -> Tensor:
        return ((x - rank) ** 4).sum()

    return loss, space.repeat(2)


def tquartic(space: Space) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        # The last variable takes no part, unlike in CUTEst. The paper's Table 1 shows the same.
        return 0.5 * ((x[0] - 1) ** 2 + ((x[0] ** 2 - x[1:-1] ** 2) ** 2).sum())

    return loss, space.repeat(0.1)


def tridia(space: Space) -> LossAndStart:
    weight = space.cast(space.ranks()[1:])

    def loss(x: Tensor) -> Tensor:
        return (x[0] - 1) ** 2 + (weight * (2 * x[1:] - x[:-1]) ** 2).sum()

    return loss, space.repeat(1)


DEFINITIONS = {
    "arwhead": Definition(arwhead, 2),
    "bdqrtic": Definition(bdqrtic, 5),
    "dixon3dq": Definition(dixon3dq, 3),
    "dqdrtic": Definition(dqdrtic, 3),
    "dqrtic": Definition(quartc, 1),  # One function under two names; the paper counts both.
    "edensch": Definition(edensch, 2),
    "engval1": Definition(engval1, 2),
    "freuroth": Definition(freuroth, 2),
    "nondquar": Definition(nondquar, 3),
    "powellsg": Definition(powellsg, 4, multiple_of(4)),
    "quartc": Definition(quartc, 1),
    "tquartic": Definition(tquartic, 3),
    "tridia": Definition(tridia, 2),
}
