"""Steihaug's truncated conjugate gradients, with a preconditioner."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..deadline import is_late

Operator = Callable[[Tensor], Tensor]
Ending = Literal["solved", "boundary", "indefinite", "abandoned", "limit"]

_LARGEST_RATIO = 1e30  # Within float32's range.
# Of iterations between two reads from a device: over 10, to make up for the short first batches.
_LONGEST_BATCH = 16


class Solution(NamedTuple):
    step: Tensor
    decrease: float  # m(0) - m(step)
    iterations: int
    ending: Ending
    # Where A proved indefinite with no boundary to go to: a direction p, and pᵀAp.
    downhill: tuple[Tensor, float] | None = None


class Progress(NamedTuple):
    iterations: int
    expected: float  # Iterations in all, at the rate so far.
    misfit: float  # The largest curvature met, relative to the preconditioner's.


def truncated_cg(
    product: Operator,
    gradient: Tensor,
    *,
    radius: float = math.inf,
    tolerance: float,
    has_patience: Callable[[Progress], bool] = lambda _: True,
    precondition: Operator | None = None,
    expect_exact: bool = False,
    runs_ahead: bool = True,
) -> Solution:
    """Minimise m(s) = gᵀs + ½sᵀAs within ‖s‖ ≤ radius, until the residual falls by `tolerance`.

    `has_patience` is asked after each iteration. `expect_exact` spares the second solve with a
    preconditioner that is A's own factorisation. With `runs_ahead`, a device other than the CPU
    makes a batch of iterations before the host judges them, which changes no decision.
    """
    step, residual = torch.zeros_like(gradient), -gradient
    is_plain = precondition is None
    if precondition is None:  # A constant factor changes no iterate, and keeps products in range.
        precondition = partial(torch.div, other=gradient.abs().max())
    direction = precondition(residual)
    size = residual.dot(direction)
    first_size = last_size = least_size = float(size)
    decrease = misfit = 0.0
    if not first_size > 0:
        return Solution(step, 0.0, 0, "indefinite" if gradient.any() else "solved")
    first_batched = 0 if gradient.is_cpu or not runs_ahead else 2 if expect_exact else 1
    batched = None
    for iteration in range(1, 2 * len(gradient) + 20):
        if iteration == first_batched:
            moving = step.clone() if radius < math.inf else None
            state = residual, direction, size, moving
            batched = _in_batches(product, precondition, *state, made=iteration - 1)
        if batched is None:
            image = product(direction)
            along = direction.dot(image)
            residual = torch.addcmul(residual, image, size / along, value=-1)
            is_solved = (
                expect_exact and iteration == 1 and _is_negligible(residual, gradient, tolerance)
            )
            smoothed = residual if is_solved else precondition(residual)
            size = residual.dot(smoothed)
            scalars = [along, size, *(_geometry(step, direction) if radius < math.inf else ())]
            curvature, new_size, *geometry = torch.stack(scalars).tolist()
        else:
            is_solved, (direction, (curvature, new_size, *geometry)) = False, next(batched)

        length = last_size / curvature if curvature > 0 else math.inf
        reach = _distance_to_boundary(radius, *geometry) if geometry else math.inf
        if not math.isfinite(curvature) or min(length, reach) == math.inf:
            return Solution(step, decrease, iteration, "indefinite", (direction, curvature))
        length = min(length, reach)
        step.add_(direction, alpha=min(length, torch.finfo(step.dtype).max))
        decrease += length * (last_size - length * curvature / 2)
        if length == reach:
            return Solution(step, decrease, iteration, "boundary")
        # A poor preconditioner inflates the first residual, so judge by the gain too.
        reference = first_size if is_plain else min(first_size, 2 * decrease)
        if is_solved or not new_size > tolerance**2 * reference:
            return Solution(step, decrease, iteration, "solved")
        if is_late():
            return Solution(step, decrease, iteration, "limit")
        misfit = max(misfit, curvature / last_size)
        least_size = min(least_size, new_size)
        done = math.log(least_size / first_size) / math.log(tolerance**2)
        if not has_patience(Progress(iteration, iteration / max(done, 1e-9), misfit)):
            return Solution(step, decrease, iteration, "abandoned")
        if batched is None:
            ratio = min(new_size / last_size, _LARGEST_RATIO)
            direction = torch.add(smoothed, direction, alpha=ratio)
        last_size = new_size
    return Solution(step, decrease, iteration, "limit")


def _in_batches(
    product: Operator,
    precondition: Operator,
    residual: Tensor,
    direction: Tensor,
    size: Tensor,
    step: Tensor | None,
    made: int,
) -> Iterator[tuple[Tensor, list[float]]]:
    """Go on with the recurrence on the device alone, and yield each direction with its scalars.

    Iterations past the end are wasted, so the batches start short: a solve never makes more than
    twice the iterations that it needs.
    """
    while True:
        directions, scalars = [], []
        for _ in range(min(made + 2, _LONGEST_BATCH)):
            image = product(direction)
            along = direction.dot(image)
            length = size / along
            residual = torch.addcmul(residual, image, length, value=-1)
            smoothed = precondition(residual)
            last_size, size = size, residual.dot(smoothed)
            directions.append(direction)
            scalars += [along, size]
            if step is not None:
                scalars += _geometry(step, direction)
                step.addcmul_(direction, length)
            ratio = (size / last_size).clamp_max_(_LARGEST_RATIO)
            direction = torch.addcmul(smoothed, direction, ratio)
        made += len(directions)
        read = torch.stack(scalars).view(len(directions), -1).tolist()
        yield from zip(directions, read, strict=True)


def _geometry(step: Tensor, direction: Tensor) -> list[Tensor]:
    return [step.dot(step), step.dot(direction), direction.dot(direction)]


def _is_negligible(residual: Tensor, gradient: Tensor, tolerance: float) -> bool:
    return bool(residual.abs().max() <= 1e-2 * tolerance * gradient.abs().max())


def _distance_to_boundary(radius: float, ss: float, sp: float, pp: float) -> float:
    """The t ≥ 0 at which ‖s + tp‖ = radius, without cancellation."""
    room = max(radius * radius - ss, 0.0)
    root = math.sqrt(sp * sp + pp * room)
    if sp > 0:
        return room / (root + sp)
    return (root - sp) / pp if pp > 0 else 0.0
