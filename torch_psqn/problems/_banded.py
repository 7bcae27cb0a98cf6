"""Problems whose terms each cover a band of consecutive variables, up to 31 wide."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._definition import Definition, LossAndStart, Space

_NCB_BAND = 20


def _broyden_banded(x: Tensor) -> Tensor:
    """Each residual couples a variable to the five before it and the one after it."""
    coupling = pad(x * (1 + x), (5, 1))
    neighbours = coupling[:-2].unfold(0, 5, 1).sum(1) + coupling[6:]
    return 0.5 * ((x * (2 + 5 * x**2) + 1 - neighbours) ** 2).sum()


def brybnd(space: Space) -> LossAndStart:
    return _broyden_banded, space.repeat(-1)


def sbrybnd(space: Space) -> LossAndStart:
    exact_scale = torch.exp(6 * (space.ranks() - 1) / (space.n - 1))
    scale = space.cast(exact_scale)

    def loss(x: Tensor) -> Tensor:
        return _broyden_banded(scale * x)

    return loss, space.cast(1 / exact_scale)


def curly(space: Space, *, semi_bandwidth: int) -> LossAndStart:
    def loss(x: Tensor) -> Tensor:
        band = pad(x, (0, semi_bandwidth)).unfold(0, semi_bandwidth + 1, 1).sum(1)
        return (band * (band * (band**2 - 20) - 0.1)).sum()

    return loss, space.cast(1e-4 * space.ranks() / (space.n + 1))


def _negative_curvature_bands(x: Tensor, weight: Tensor) -> Tensor:
    """The terms that ncb20 and ncb20b share, one for each full band of `x`."""
    damped = (x / (1 + x**2)).unfold(0, _NCB_BAND, 1).sum(1)
    return (weight * damped**2 - 0.2 * x.unfold(0, _NCB_BAND, 1).sum(1)).sum()


def ncb20(space: Space) -> LossAndStart:
    weight = space.cast(10 / space.ranks()[: space.n - 30])

    def loss(x: Tensor) -> Tensor:
        body, tail = x[:-10], x[-10:]
        bands = _negative_curvature_bands(body[:-1], weight)
        coupling = (body[:10] * body[10:20] * tail + 2 * tail**2).sum()
        return 2 + bands + (body**4 + 2).sum() + 1e-4 * coupling

    x0 = space.repeat(0)
    x0[-10:] = 1
    return loss, x0


def ncb20b(space: Space) -> LossAndStart:
    weight = space.cast(10 / space.ranks()[: space.n - _NCB_BAND + 1])

    def loss(x: Tensor) -> Tensor:
        return _negative_curvature_bands(x, weight) + (100 * x**4 + 2).sum()

    return loss, space.repeat(0)


def _tridiagonal_products(entries: Tensor) -> Tensor:
    """The products that make up the square of a tridiagonal matrix, stored row by row."""
    diagonal, upper, lower = entries[0::3], entries[1::3], entries[2::3]
    return torch.cat(
        [
            lower[:-1] * lower[1:],
            lower * (diagonal[:-1] + diagonal[1:]),
            # The three products on the diagonal are fitted one by one, where CUTEst fits their sum.
            lower * upper,
            diagonal**2,
            upper * lower,
            upper * (diagonal[:-1] + diagonal[1:]),
            upper[:-1] * upper[1:],
        ]
    )


def spmsrtls(space: Space) -> LossAndStart:
    solution = torch.sin(space.ranks() ** 2)
    target = space.cast(_tridiagonal_products(solution))

    def loss(x: Tensor) -> Tensor:
        return 0.5 * ((_tridiagonal_products(x) - target) ** 2).sum()

    return loss, space.cast(solution / 5)


def _tridiagonal_size(n: int) -> int:
    """A tridiagonal matrix of order m has 3 m - 2 entries."""
    return n - (n + 2) % 3


DEFINITIONS = {
    "brybnd": Definition(brybnd, 2),
    # The default of `curly` equals curly10; the paper counts both.
    "curly": Definition(partial(curly, semi_bandwidth=10), 2),
    "curly10": Definition(partial(curly, semi_bandwidth=10), 2),
    "curly20": Definition(partial(curly, semi_bandwidth=20), 2),
    "curly30": Definition(partial(curly, semi_bandwidth=30), 2),
    "ncb20": Definition(ncb20, 31),
    "ncb20b": Definition(ncb20b, _NCB_BAND),
    "sbrybnd": Definition(sbrybnd, 2),
    "spmsrtls": Definition(spmsrtls, 7, _tridiagonal_size),
}
