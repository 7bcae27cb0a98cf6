"""Parts of the model that learn curvature from the change of their gradients."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..devices import eigh
from ..elements.interface import Elements
from ..elements.split_loss import SplitLoss
from ..structure.convexity import convex_elements
from .dense import DenseOperator
from .footprint import Footprint, footprints_of
from .limited_memory import LimitedMemoryOperator
from .quasi_newton import QuasiNewtonOperator
from .selection import Choice, ModelOptions

# Relative to an element's largest eigenvalue. BFGS cannot leave the range of a singular start.
_SMALLEST_START_EIGENVALUE = 1e-6


class LearntPart:
    """Quasi-Newton operators, each with its `index`, and a way to get their elements' gradients."""

    def __init__(
        self,
        batches: list[tuple[Tensor, QuasiNewtonOperator]],
        gradients: Callable[[Tensor, Tensor], list[Tensor]],
    ) -> None:
        self.batches = batches
        self._gradients = gradients
        self._last: list[Tensor] = []

    def move_to(self, x: Tensor, gradient: Tensor, step: Tensor | None) -> None:
        """Without a `step`, the function or the point was changed from outside: learn nothing."""
        gradients = self._gradients(x, gradient)
        if step is not None:
            for (_, operator), new, old in zip(self.batches, gradients, self._last, strict=True):
                operator.update(step, new - old)
        self._last = gradients


def learnt_group(
    elements: Elements,
    loss: SplitLoss,
    choice: Choice,
    options: ModelOptions,
    x: Tensor,
    scale: float,
) -> LearntPart:
    internal = options.method == "auto"
    footprints, built_for = footprints_of(elements, loss, internal=internal), loss.internal
    unused = elements.index.T.eq(loss.size)

    def gradients(x: Tensor, _: Tensor) -> list[Tensor]:
        nonlocal footprints, built_for
        if not loss.has_nonlinear_sums and built_for is not loss.internal and loss.internal.nnz:
            footprints, built_for = footprints_of(elements, loss, internal=internal), loss.internal
        of_group = elements.gradients(loss.extend(x)).masked_fill_(unused, 0)
        return [footprint.gradients(of_group) for footprint in footprints]

    batches = []
    for footprint in footprints:
        convex = _convex(elements, footprint) if choice.rule == "cs" else None
        start = None
        if options.initial == "exact" and choice.kind == "dense" and footprint.gather is None:
            start = _exact_start(elements, loss.extend(x), scale)
        operator = _operator(footprint.variables, loss, choice, options, scale, convex, start)
        batches.append((footprint.variables, operator))
    return LearntPart(batches, gradients)


def learnt_whole(
    loss: SplitLoss, choice: Choice, options: ModelOptions, scale: float
) -> LearntPart:
    whole = loss.whole
    assert whole is not None
    index = whole.variables.int()[None]
    operator = _operator(index, loss, choice, options, scale, index.new_zeros(1, dtype=torch.bool))
    return LearntPart([(index, operator)], lambda x, _: [whole.at(x).gradient()[index]])


def learnt_loss(loss: SplitLoss, choice: Choice, options: ModelOptions, scale: float) -> LearntPart:
    """The unstructured methods: the whole loss as one element."""
    index = torch.arange(loss.n_variables, dtype=torch.int32, device=loss.device)[None]
    operator = _operator(index, loss, choice, options, scale)
    return LearntPart([(index, operator)], lambda _, gradient: [gradient[None]])


def _operator(
    index: Tensor,
    loss: SplitLoss,
    choice: Choice,
    options: ModelOptions,
    scale: float,
    convex: Tensor | None = None,
    start: Tensor | None = None,
) -> QuasiNewtonOperator:
    where = index, loss.size, loss.dtype
    if choice.kind == "limited-memory":
        return LimitedMemoryOperator(
            *where, rule=choice.rule, native=loss.native, memory=options.memory, scale=scale
        )
    rescale = options.initial != "identity" and start is None
    return DenseOperator(
        *where,
        rule=choice.rule,
        native=loss.native,
        scale=scale,
        rescale=rescale,
        convex=convex,
        start=start,
    )


def _convex(elements: Elements, footprint: Footprint) -> Tensor:
    convex = np.ones(len(footprint.variables), bool)
    convex[footprint.owner[(footprint.owner >= 0) & ~convex_elements(elements.group)]] = False
    return torch.from_numpy(convex).to(footprint.variables.device)


def _exact_start(elements: Elements, z: Tensor, scale: float) -> Tensor:
    """The Gauss-Newton or exact matrices, made positive definite so that every rule can go on."""
    matrices = elements.matrices(z, "gauss-newton" if elements.group.products else "exact")
    values, vectors = eigh(matrices.nan_to_num(0, 0, 0))
    largest = values.abs().amax(1, keepdim=True)
    values = values.abs().maximum(
        torch.where(largest > 0, _SMALLEST_START_EIGENVALUE * largest, scale)
    )
    start = vectors * values[:, None] @ vectors.mT
    return (start + start.mT) / 2
