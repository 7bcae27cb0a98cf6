"""Small quadratic models in their eigenvectors, where a trust-region step has a closed form."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...devices import eigh

# Newton's method on the secular equation rises to its root, and MINPACK too is content with 10%.
_SECULAR_STEPS, _RADIUS_SLACK = 12, 1.1
# Each round of measuring resolves eigenvalues down to `resolved` times the last round's.
_ROUNDS = 2
# Beyond this, removing a trace would spoil the vectors' orthogonality.
_LARGEST_TRACE = 0.01


class Spectrum(NamedTuple):
    """B = V⁻ᵀ diag(values) V⁻¹, where the columns of V are orthonormal in the region's metric."""

    values: Tensor  # [P, n]
    vectors: Tensor  # [P, n, n]

    def along(self, gradient: Tensor) -> Tensor:
        return (self.vectors * gradient[:, :, None]).sum(1)

    def combine(self, weights: Tensor) -> Tensor:
        return (self.vectors * weights[:, None]).sum(2)


def decompose(matrices: Tensor, units: Tensor) -> Spectrum:
    """`units` is the length of 1 in the metric, and 0 for a variable that is held."""
    scaled = (matrices * units[:, None] * units[:, :, None]).nan_to_num_(0, 0, 0)
    scaled.diagonal(dim1=1, dim2=2).add_(units == 0)
    values, vectors = _eigh(scaled)
    return Spectrum(values, vectors * units[:, :, None])


def is_blurred(values: Tensor, accuracy: float) -> Tensor:
    """Which eigenvalues have lost three quarters of their digits to the largest one."""
    sizes = values.abs()
    return sizes < accuracy**0.75 * sizes.amax(1, keepdim=True)


def sharpen(spectrum: Spectrum, product: Callable[[Tensor], Tensor], accuracy: float) -> Spectrum:
    """Measure the small eigenvalues again, by products along their own eigenvectors.

    Forming JᵀJ squares the condition number. Jᵀ(Jv) along a soft v does not, so this gives what a
    QR factorisation of J would, as in the second pass of CholeskyQR2 (Fukaya et al., 2014).
    """
    values, vectors = spectrum
    blurred = is_blurred(values, accuracy)
    for _ in range(_ROUNDS):
        columns = blurred.any(0).nonzero().flatten().tolist()
        if not columns:
            break
        images = torch.zeros_like(vectors)
        for column in columns:
            images[:, :, column] = product(vectors[:, :, column] * blurred[:, column, None])
        block = (vectors.mT @ images).nan_to_num_(0, 0, 0)
        # A long step along a soft vector would magnify the trace of the stiff ones in it.
        traces = (block / values[:, :, None]).masked_fill_(blurred[:, :, None], 0)
        traces = traces.where(traces.abs() < _LARGEST_TRACE, 0)
        vectors, block = vectors - vectors @ traces, block - block.mT @ traces
        block = block.where(blurred[:, None] & blurred[:, :, None], 0)
        block = (block + block.mT).nan_to_num_(0, 0, 0) / 2
        # The others stand in at distinct places just above the block, and so keep their order.
        top = block.abs().sum((1, 2)).clamp_min_(torch.finfo(block.dtype).tiny ** 0.5)[:, None]
        places = torch.arange(2, 2 + values.shape[1], device=values.device)
        found, turn = _eigh(block + torch.diag_embed(top * places * ~blurred))
        order = blurred.logical_not().argsort(dim=1, stable=True)
        was_blurred, vectors = blurred.gather(1, order), vectors @ turn
        values = torch.where(was_blurred, found, values.gather(1, order))
        blurred = was_blurred & is_blurred(found * was_blurred, accuracy)
    return Spectrum(values, vectors)


def within_ball(values: Tensor, slopes: Tensor, radius: Tensor, sides: Tensor) -> Tensor:
    """Minimise Σ slopes·w + ½ values·w² over ‖w‖ ≤ radius (Moré and Sorensen, 1983).

    With negative curvature and no slope along it, `sides` says which way to go.
    """
    radius, tiny = radius[:, None], torch.finfo(values.dtype).tiny
    lowest, softest = values.min(1, keepdim=True)
    gaps = values - lowest.clamp_max(0)
    shift = (slopes.abs() / radius - gaps).amax(1, keepdim=True).clamp_min_(0)
    for _ in range(_SECULAR_STEPS):
        shifted = (gaps + shift).clamp_min_(tiny)
        shares = slopes / shifted / radius
        squares = shares.square()
        length = squares.sum(1, keepdim=True)
        is_long = length > _RADIUS_SLACK**2
        if not is_long.any():
            break
        rise = (length.sqrt() - 1) * length / (squares / shifted).sum(1, keepdim=True)
        shift = torch.where(is_long, shift + rise, shift)
    if (is_hard := (lowest < 0) & (shift == 0)).any():
        rest = torch.where(is_hard, (1 - length).clamp_min_(0).sqrt_(), 0)
        shares = shares.scatter_add(1, softest, -rest * sides.gather(1, softest))
    return shares * -radius


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if matrices.shape[1] == 1:
        return matrices[:, 0], torch.ones_like(matrices)
    return eigh(matrices)
