"""A step for each part, within its region and the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..bounds import Box
from .batch import Batch, Rules
from .metric import region_of
from .parts import Expansion
from .spectrum import Spectrum, decompose, sharpen, within_ball

# In units of round-off: the error of a sum of many terms, and MINPACK's kind of test for rank.
_NOISE, _RANK = 4, 30
# Each round leaves the variables that cross at their bounds, and solves for the rest.
_ROUNDS = 3
# The correction of a poor step is this share of its length: enough to get back to the floor of a
# curved valley, and too little to leave it again.
_CORRECTION = 0.05


class Proposal(NamedTuple):
    """The columns, in the order of `Plan` in csrc/dense/table.h."""

    predicted: Tensor
    length: Tensor  # In the metric.
    radius: Tensor
    promise: Tensor  # What a full Newton step gains, whatever the region.
    lowest: Tensor  # The least curvature, relative to the diagonal.
    stiffness: Tensor  # Σ Bᵢᵢxᵢ²
    metric: Tensor  # [P, n]

    @classmethod
    def of(cls, table: Tensor, n: int) -> "Proposal":
        return cls._make((*table[:, :-n].unbind(1), table[:, -n:]))


class _Quadratic(NamedTuple):
    x: Tensor
    matrices: Tensor
    metric: Tensor
    radius: Tensor
    magnitude: Tensor
    stiffness: Tensor
    eps: float


class _Face(NamedTuple):
    """A model on the variables that are not held, cleared of round-off."""

    spectrum: Spectrum
    slopes: Tensor
    diagonals: Tensor  # vᵀ diag(B) v for each eigenvector v.

    def predicted(self, weights: Tensor) -> Tensor:
        return -(weights * torch.addcmul(self.slopes, self.spectrum.values, weights / 2)).sum(1)


def is_exact(batch: Batch) -> Tensor:
    """Only the Hessian can tell that a part is at rest."""
    return (batch.uses_exact > 0) | (batch.rests > 0)


def propose(
    batch: Batch, box: Box, product: Callable[[Tensor], Tensor], rules: Rules
) -> tuple[Tensor, Tensor]:
    """The table of a `Proposal`, and where each step ends."""
    x, there = batch.base, Expansion.of(batch.there, batch.x.shape[1])
    exact, stand_in = there.matrices()
    held = box.is_pressed(x, there.gradient)
    gradient = there.gradient.masked_fill(held, 0)
    radius, metric, known = region_of(batch, there, gradient, exact, stand_in)
    matrices = torch.where(is_exact(batch)[:, None, None], exact, stand_in)
    stiffness = (matrices.diagonal(dim1=1, dim2=2).abs() * x * x).masked_fill_(held, 0).sum(1)
    reach = torch.where(batch.owed > 0, _CORRECTION * batch.owed_length, radius)
    model = _Quadratic(x, matrices, metric, reach, there.magnitude, stiffness, rules.eps)
    spectrum = sharpen(_decomposed(model, held), product, rules.accuracy)
    face = _face(model, spectrum, gradient)
    end, predicted, length = _best_end(model, face, gradient, held, box)
    values = face.spectrum.values
    promise = (face.slopes.square() / values.abs()).nan_to_num_(0, torch.inf).sum(1) / 2
    lowest = (values / face.diagonals).nan_to_num_(0).amin(1).clamp_max_(0)
    scalars = torch.stack([predicted, length, radius, promise, lowest, stiffness], 1)
    return torch.cat([scalars, known], 1), end


def _decomposed(model: _Quadratic, held: Tensor) -> Spectrum:
    return decompose(model.matrices, model.metric.rsqrt().masked_fill_(held, 0))


def _face(model: _Quadratic, spectrum: Spectrum, gradient: Tensor) -> _Face:
    eps, (values, vectors), slopes = model.eps, spectrum, spectrum.along(gradient)
    curvatures = model.matrices.diagonal(dim1=1, dim2=2).abs()
    diagonals = (vectors.square() * curvatures[:, :, None]).sum(1)
    # A sum of squares cancels to ε² along a null direction. Other terms cancel to ε, either way.
    is_null = values.abs() <= (_RANK * eps) ** 2 * diagonals
    values = torch.where(values < -_RANK * eps * diagonals, values, values.abs())
    size = torch.addcmul(model.magnitude[:, None], is_null, model.stiffness[:, None])
    is_noise = slopes.abs() <= _NOISE * eps * diagonals.sqrt() * size.sqrt()
    return _Face(Spectrum(values, vectors), slopes.masked_fill_(is_noise, 0), diagonals)


def _best_end(
    model: _Quadratic, first: _Face, gradient: Tensor, held: Tensor, box: Box
) -> tuple[Tensor, Tensor, Tensor]:
    """Of each round's step, projected and cut short at the first bound, take what gains most."""
    x = start = model.x
    inward = (x <= box.low).to(x.dtype) - (x >= box.high).to(x.dtype)
    face, best = first, (x, torch.full_like(model.radius, -torch.inf), model.radius)
    is_open = torch.ones_like(model.radius, dtype=torch.bool)

    def offer(end: Tensor, weights: Tensor, is_offered: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        predicted = first.predicted(weights)
        is_better = is_offered & (predicted > best[1])
        return (
            torch.where(is_better[:, None], end, best[0]),
            torch.where(is_better, predicted, best[1]),
            torch.where(is_better, torch.linalg.vector_norm(weights, dim=1), best[2]),
        )

    for _ in range(_ROUNDS):
        sides = torch.where(face.spectrum.along(inward) < 0, -1.0, 1.0)
        weights = within_ball(face.spectrum.values, face.slopes, model.radius, sides)
        step = face.spectrum.combine(weights)
        walls = box.project(start + step)
        crosses = walls != start + step
        if face is first:
            is_open = crosses.any(1)
            best = offer(walls, weights, ~is_open)
        if not is_open.any():
            break
        shares = torch.where(crosses, (walls - start) / step, 1)
        share = shares.amin(1, keepdim=True)
        cut = torch.where(crosses & (shares == share), walls, box.project(start + share * step))
        for end in walls, cut:
            best = offer(end, first.spectrum.along(model.metric * (end - x)), is_open)
        start, held, is_open = (
            torch.where(crosses, walls, start),
            held | crosses,
            is_open & crosses.any(1),
        )
        slopes = gradient + (model.matrices * (start - x)[:, None]).sum(2)
        face = _face(model, _decomposed(model, held), slopes)
    return best
