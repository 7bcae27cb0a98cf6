"""Whether a partition gives the closure's own value and gradient, up to round-off."""

import math

import torch
from torch import Tensor

from ..devices import widest_float
from ..elements.split_loss import SplitLoss
from ..elements.whole import Evaluated, WholeElement, by_autograd
from ..structure.graph.positions import Run
from ..structure.graph.pullback import Share
from ..structure.record.record import Reading, Record
from ..structure.split.remainder import Remainder
from .calling import Closure


class Agreement:
    def __init__(
        self, loss: SplitLoss, record: Record, x: Tensor, evaluated: Evaluated, closure: Closure
    ) -> None:
        self._loss, self._x, self._evaluated, self._closure = loss, x, evaluated, closure
        self._record = record
        dtypes = {storage.dtype for storage in record.storages}
        self._eps = max(torch.finfo(d).eps for d in dtypes if d.is_floating_point or d.is_complex)

    def holds(self, *, in_gradient: bool) -> bool:
        evaluated, record = self._evaluated, self._record
        expected = float(evaluated.loss.detach())
        value, magnitude = self._loss.value(self._x)
        if not math.isfinite(expected):
            return not math.isfinite(value)
        error, allowed = abs(value - expected), math.sqrt(self._eps) * (magnitude + abs(expected))
        if not error <= allowed:
            # Near a minimum both sides are mostly round-off. A nudge shows how much there is.
            allowed += abs(self._loss.value(nudged(self._x, 300 * self._eps))[0] - value)
        if error <= allowed:
            return not in_gradient or self._holds_in_gradient()
        # As in LBFGS, what went through `backward` is minimised, whatever the closure returns.
        is_returned_only = evaluated.has_own_gradient and not (record.is_local or record.leaked)
        if not (is_returned_only and record.roots and math.isfinite(value)):
            return False
        return self._holds_in_gradient()

    def _holds_in_gradient(self) -> bool:
        has_functions, eps = self._record.has_functions, self._eps
        reference = self._evaluated.gradient() / self._closure.edits.scale
        try:
            gradient = self._loss.gradient(self._x)
        except RuntimeError:  # A custom function may be there because an op has no derivative.
            if has_functions:
                return False
            raise
        is_forward = has_functions and self._closure.plan.reading == Reading.FORWARD
        if is_forward and self._closure.variables.has_tangent_gradients:
            # Autograd takes a gradient in a pose's entries for one in its tangent space, and errs.
            return bool(gradient.isfinite().all())
        known = reference.isfinite()
        if not is_forward:
            known &= self._loss.autograd_is_sound()  # Else only autograd knows what it will give.
        error = float(torch.where(known, gradient - reference, 0).abs().max())
        # Some of torch's own slopes, such as hardsigmoid's, are only as accurate as float32.
        allowed = max(math.sqrt(eps), 2e-7) * float(torch.where(known, reference, 0).abs().max())
        if not error <= allowed:
            # A backward pass of its own is another formula, which may lose up to half the digits.
            size = math.sqrt(eps) if has_functions else 300 * eps
            nearby = self._loss.gradient(nudged(self._x, size))
            allowed += float((nearby - gradient).nan_to_num().abs().max())
        if not error <= allowed and any(elements.group.tables for elements in self._loss.groups):
            # An image's slope jumps at each pixel, and round-off picks the side for every sample.
            ahead, behind = (self._loss.gradient(nudged(self._x, s * eps)) for s in (300, -300))
            allowed += 10 * float((ahead - behind).nan_to_num().abs().max())
        return error <= allowed


def replay_of(record: Record, x: Tensor) -> SplitLoss | None:
    """The recorded ops as one element, if the last of them gives the loss."""
    if not record.calls or list(record.calls[-1].outputs) != record.roots:
        return None
    replay = Remainder(record, [(len(record.calls) - 1, 0)])
    replay.load(record, [Share(Run(0, 0, 1), 1.0)], x.device)
    variables = torch.arange(len(x), device=x.device)
    return SplitLoss(WholeElement(by_autograd(replay), variables), x, False)


def nudged(x: Tensor, size: float) -> Tensor:
    places = torch.arange(len(x), dtype=widest_float(x.device), device=x.device)
    irregular = places.square().add(1).sin()
    return x + size * x.abs().clamp_min(1) * irregular.to(x.dtype)
