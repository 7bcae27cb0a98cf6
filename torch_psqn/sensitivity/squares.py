"""Is the loss a sum of squares, and of how many?"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..elements.interface import Elements
from ..elements.split_loss import SplitLoss
from ..structure.split.group import module_of

_REMEDY = (
    "Write it as (residuals ** 2).sum(), with any weights, or use kind='likelihood' for a negative "
    "log-likelihood."
)
NOT_SQUARES = f"kind='least-squares' needs a loss that is a sum of squares. {_REMEDY}"
ROBUST = (
    "kind='least-squares' needs a plain sum of squares, but this loss applies a function to them, "
    f"as a robust loss does. {_REMEDY}"
)


class Squares(NamedTuple):
    total: float
    number: int


def squares_of(loss: SplitLoss, x: Tensor) -> Squares:
    """A square with a weight of 0 does not count, and nor does a constant added to the loss."""
    assert loss.structure is not None
    is_other = loss.has_nonlinear_sums or any(e.group.products is None for e in loss.groups)
    if is_other or loss.structure.linear.any():
        raise ValueError(NOT_SQUARES)
    found = [_squares_in(elements, loss.extend(x)) for elements in loss.groups]
    return Squares(sum(part.total for part in found), sum(part.number for part in found))


@torch.enable_grad()
def _squares_in(elements: Elements, z: Tensor) -> Squares:
    group = elements.group
    formula, products = group.formula, group.products or []
    variables = z[elements.index]
    data = torch.from_numpy(np.array(group.data())).to(z)
    nudges = z.new_zeros(len(products), group.n_elements, requires_grad=True)
    value = module_of(formula, formula.outputs, summed=True, nudged=products)(
        variables, data, nudges
    ).sum()
    (weights,) = torch.autograd.grad(value, nudges)
    squares = torch.stack(module_of(formula, products, summed=False)(variables, data))
    terms = torch.where(weights != 0, weights * squares, 0)
    # Euler's identity holds for weighted sums of the squares, and fails for a robust loss.
    error = abs(float(terms.sum() - value.detach()))
    if not error <= math.sqrt(torch.finfo(z.dtype).eps) * float(terms.abs().sum()):
        raise ValueError(ROBUST)
    # A quadratic form may have several products for each residual.
    counts: dict[int, Tensor] = {}
    for row, weight in zip(products, weights, strict=True):
        residual = min(formula.rows[row].args)
        counts[residual] = (weight != 0) | counts.get(residual, False)
    return Squares(float(terms.sum()), sum(int(count.sum()) for count in counts.values()))
