"""Which quasi-Newton update, if any, each element takes from a pair (s, y).

Pairs are scaled to ‖s‖ = 1, which changes neither update. Every test then compares two
curvatures, so none depends on the scale of the loss. csrc/quasi_newton/safeguards.h has the
same tests for the native kernels.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Tolerances(NamedTuple):
    """The thresholds for one dtype."""

    cosine: float  # least |cos| between s and a vector that an update divides by
    round_off: float  # a quantity this small against its neighbours is noise
    smallest: float  # least denominator
    largest: float  # greatest norm of a rank-one term


def tolerances(dtype: torch.dtype) -> Tolerances:
    info = torch.finfo(dtype)
    return Tolerances(
        # 1e-6 is the SR1 safeguard of the paper's code; sqrt(eps) keeps half the digits.
        cosine=max(1e-6, info.eps**0.5),
        # Leaves a quarter of the digits: about two in float32.
        round_off=info.eps**0.75,
        smallest=info.tiny,
        # Room to add up a thousand terms without overflow.
        largest=info.max / 1024,
    )


class Pairs(NamedTuple):
    """One pair per element, with ‖s‖ = 1, or with s = y = 0 where there is none."""

    s: Tensor
    y: Tensor


class Update(NamedTuple):
    """B ← B + weight·vector·vectorᵀ + y_weight·y·yᵀ. The weights are 0 where it is skipped."""

    taken: Tensor
    vector: Tensor  # Bs for BFGS, y - Bs for SR1
    weight: Tensor
    y_weight: Tensor


def row_dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1)


def row_norm(rows: Tensor) -> Tensor:
    """Euclidean norms whose squares need not be representable."""
    peak = rows.abs().amax(1).clamp_min(torch.finfo(rows.dtype).tiny)
    return peak * (rows / peak[:, None]).square_().sum(1).sqrt_()


def unit_pairs(
    s: Tensor, y: Tensor, longest: Tensor, limits: Tolerances
) -> tuple[Pairs, Tensor, Tensor]:
    """Return the scaled pairs, the lengths of the steps, and which pairs are usable.

    A step that vanishes against `longest` gives a y that is only the gradients' round-off.
    """
    length = row_norm(s)
    y = y / length[:, None]
    usable = length > (limits.round_off * longest).clamp_min(limits.smallest)
    usable &= row_norm(y) <= limits.largest
    keep = usable[:, None]
    return Pairs(torch.where(keep, s / length[:, None], 0), torch.where(keep, y, 0)), length, usable


def _is_safe(
    denominator: Tensor, norm: Tensor, bound: Tensor | float, limits: Tolerances
) -> Tensor:
    """Whether u·uᵀ/denominator, with ‖u‖ = norm, is well defined and at most `bound` in norm.

    The second test is the paper's (28) and (29), with ω = 1/bound.
    """
    wide = denominator > (limits.cosine * norm).clamp_min(limits.smallest)
    return wide & (norm * (norm / denominator) <= bound)


def fitted_scale(pairs: Pairs, limits: Tolerances) -> tuple[Tensor, Tensor]:
    """Return where the curvature is positive, and yᵀy/sᵀy there (Shanno-Phua), else ‖y‖/‖s‖."""
    sy, y_norm = row_dot(pairs.s, pairs.y), row_norm(pairs.y)
    curved = _is_safe(sy, y_norm, limits.largest, limits)
    return curved, torch.where(curved, y_norm * (y_norm / sy), y_norm)


def choose_update(
    pairs: Pairs,
    bs: Tensor,
    may_bfgs: Tensor,
    may_sr1: Tensor,
    bound: Tensor | float,
    limits: Tolerances,
) -> Update:
    """Take BFGS where it is allowed and safe, else SR1 where that is, given the products Bs."""
    s, y = pairs
    z = y - bs
    sy, sbs, sz = row_dot(s, y), row_dot(s, bs), row_dot(s, z)
    y_norm, z_norm = row_norm(y), row_norm(z)

    curved = may_bfgs & _is_safe(sy, y_norm, bound, limits)
    bfgs = curved & _is_safe(sbs.abs(), row_norm(bs), bound, limits)
    # BFGS cannot leave a matrix that is singular along s. An SR1 term with sᵀz > 0 can, and
    # keeps the matrix positive semidefinite.
    sr1 = ~bfgs & (may_sr1 | (curved & (sz > 0)))
    sr1 &= (z_norm > limits.round_off * y_norm) & _is_safe(sz.abs(), z_norm, bound, limits)

    return Update(
        taken=bfgs | sr1,
        vector=torch.where(bfgs[:, None], bs, torch.where(sr1[:, None], z, 0)),
        weight=torch.where(bfgs, -1 / sbs, torch.where(sr1, 1 / sz, 0)),
        y_weight=torch.where(bfgs, 1 / sy, 0),
    )
