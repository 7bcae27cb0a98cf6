"""Keep a partition in step with a closure that may change between calls."""

import logging
import math
from enum import IntEnum

import torch
from torch import Tensor

from ..devices import full_precision, widest_float
from ..elements.split_loss import SplitLoss
from ..elements.whole import Evaluated, WholeElement
from ..operators.backend_choice import resolve
from ..structure.record.record import Obstacle, Record
from .calling import NO_DEPENDENCE, Closure, LossError, Recorded
from .reuse import split_afresh
from .warning import StructureWarning, warn

_log = logging.getLogger("torch_psqn")
_MISMATCH = Obstacle(
    "the closure's value or gradient is not that of the ops that it ran",
    "",
    "Compute the loss with torch ops, and return the total that went through `backward`.",
)
_EDITED = Obstacle(
    "the closure or a hook edits the gradient",
    "",
    "Leave `.grad` as `backward` made it, and use `bounds` to fix variables.",
)
_COMPLEX = Obstacle("the parameters are complex", "", "Use real tensors for the two parts.")


class _FirstMismatchError(Exception):
    """The closure deserves a second run: MKL's first threaded sin, say, can lose half its digits.

    See https://github.com/pytorch/pytorch/issues/188792.
    """


class Change(IntEnum):
    NONE = 0
    VALUES = 1
    STRUCTURE = 2


class Tracker:
    """`loss` is the partition of the closure, as of the last `refresh`.

    With `may_probe`, the closure may be run beside the point, only to see if a warning is due.
    With `may_be_constant`, a loss that does not depend on the variables is no error.
    """

    loss: SplitLoss

    def __init__(
        self,
        closure: Closure,
        backend: str,
        *,
        quiet: bool = False,
        may_probe: bool = True,
        may_be_constant: bool = False,
    ) -> None:
        self.closure = closure
        self._may_probe, self._may_be_constant = may_probe, may_be_constant
        self._native = resolve(backend, closure.variables.device)
        self.is_quiet = quiet
        self._record: Record | None = None
        # The partition holds only at the point where it was last refreshed.
        self.is_local = False
        self.has_detached_parts = False
        self.is_constant = self._has_mismatched = False
        # All that stood in the way of the last partition. The warning names the first.
        self.obstacles: list[Obstacle] = []

    @full_precision()
    def refresh(self, x: Tensor, recorded: Recorded | None = None) -> Change:
        """Follow whatever has changed. The closure is run once, unless it was `recorded` at `x`."""
        try:
            return self._follow(x, *(recorded or self.closure.record(x)))
        except _FirstMismatchError:
            return self._follow(x, *self.closure.record(x))

    def _follow(self, x: Tensor, evaluated: Evaluated, record: Record) -> Change:
        is_constant = self._lacks_dependence(record, evaluated)
        if self.closure.edits.is_reshaped:
            record.blocked = record.blocked or _EDITED
        previous, self._record = self._record, None  # An interrupted refresh leaves no partition.
        if is_constant:
            change = self._hold_constant(x, evaluated)
        elif (
            previous is None
            or not record.same_structure(previous)
            or bool(record.blocked) != bool(previous.blocked)
        ):
            change = self._partition(x, evaluated, record)
        elif self.loss.structure is None:
            assert self.loss.whole is not None
            self.loss.whole.remember(x, evaluated)
            change = Change.VALUES
        elif record.same_values(previous):
            change, record = Change.NONE, _with_flags_of(record, previous)
        elif self.loss.structure.reload(record) and self._reloaded(x, evaluated):
            change = Change.VALUES
        else:
            change = self._partition(x, evaluated, record)
        is_split = self.loss.structure is not None
        # Beside detached parts, a number that left torch is one more constant of the step.
        self.is_local = is_split and bool(record.local or (record.leaked and not record.detached))
        self.has_detached_parts = is_split and record.detached
        self.is_constant, self._record = is_constant, None if is_constant else record
        return change

    def revisit(self, x: Tensor, recorded: Recorded | None) -> None:
        """Refresh within a step, where only the new point can have changed anything."""
        change = self.refresh(x, recorded)
        if change != Change.NONE and self.is_local and self._record and self._record.leaked:
            self._warn([*self._record.local, self._record.leaked])

    def _lacks_dependence(self, record: Record, evaluated: Evaluated) -> bool:
        """Whether the loss is a constant. Raise if it may not be one, or cannot be followed."""
        _check_graph(record)
        has_gradient = evaluated.has_own_gradient or evaluated.loss.requires_grad
        if evaluated.has_own_gradient or (has_gradient and (record.roots or record.blocked)):
            return False
        if record.local and not record.roots and self._record and self._record.local:
            return False  # A branch that happens to be flat.
        if record.roots or not self._may_be_constant:
            raise LossError(NO_DEPENDENCE)
        return True

    def _hold_constant(self, x: Tensor, evaluated: Evaluated) -> Change:
        self._constant = Evaluated(evaluated.loss.detach(), [x], lambda parts: parts[0])
        if not self.is_constant:
            nothing = x.new_zeros(0, dtype=torch.int64)
            self.loss = SplitLoss(WholeElement(lambda _: self._constant, nothing), x, self._native)
        assert self.loss.whole is not None
        self.loss.whole.forget()
        return Change.VALUES if self.is_constant else Change.STRUCTURE

    def _reloaded(self, x: Tensor, evaluated: Evaluated) -> bool:
        return self.loss.reload() and self._agrees(self.loss, x, evaluated, compare_gradients=False)

    def _partition(self, x: Tensor, evaluated: Evaluated, record: Record) -> Change:
        obstacle = record.blocked
        _check_precision(record)
        if any(tensor.is_complex() for tensor in self.closure.variables.tensors):
            obstacle = _COMPLEX
        if obstacle is None:
            split = split_afresh if hasattr(self, "loss") else self.closure.split
            loss = split(record, x, self._native)
            structure = loss.structure
            assert structure is not None
            obstacles = [*record.local, *structure.obstacles]
            if obstacles and not structure.groups and structure.remainder is not None:
                obstacle = obstacles[0]  # Nothing split, so the closure itself is the quickest.
            elif self._agrees(loss, x, evaluated, compare_gradients=True):
                if record.leaked and not obstacles and self._leak_comes_back(loss, x):
                    obstacles.append(record.leaked)
                self.loss = loss
                _log.info("partitioned the loss into %d groups", len(loss.groups))
                self._warn(obstacles)
                return Change.STRUCTURE
            elif not self._has_mismatched:
                self._has_mismatched = True
                raise _FirstMismatchError
        was_whole = hasattr(self, "loss") and self.loss.structure is None and not self.is_constant
        if not was_whole:
            whole = WholeElement(self.closure.evaluate, torch.arange(len(x), device=x.device))
            self.loss = SplitLoss(whole, x, self._native)
        assert self.loss.whole is not None
        self.loss.whole.remember(x, evaluated)
        self._warn([obstacle or record.leaked or _MISMATCH])
        return Change.VALUES if was_whole else Change.STRUCTURE

    def _agrees(
        self, loss: SplitLoss, x: Tensor, evaluated: Evaluated, compare_gradients: bool
    ) -> bool:
        """Whether a partition gives the closure's own value and gradient, up to round-off."""
        expected = float(evaluated.loss.detach())
        value, magnitude = loss.value(x)
        if not math.isfinite(expected):
            return not math.isfinite(value)
        assert loss.structure is not None
        record = loss.structure.record
        eps = max(torch.finfo(s.dtype).eps for s in record.storages if s.dtype.is_floating_point)
        error, allowed = abs(value - expected), math.sqrt(eps) * (magnitude + abs(expected))
        if not error <= allowed:
            # Near a minimum both sides are mostly round-off. A nudge shows how much there is.
            allowed += abs(loss.value(_nudged(x, 300 * eps))[0] - value)
        if error <= allowed:
            return not compare_gradients or self._gradient_agrees(loss, x, evaluated, eps)
        # As in LBFGS, what went through `backward` is minimised, whatever the closure returns.
        is_returned_only = evaluated.has_own_gradient and not (record.local or record.leaked)
        if not (is_returned_only and record.roots and math.isfinite(value)):
            return False
        return self._gradient_agrees(loss, x, evaluated, eps)

    def _gradient_agrees(
        self, loss: SplitLoss, x: Tensor, evaluated: Evaluated, eps: float
    ) -> bool:
        gradient, reference = loss.gradient(x), evaluated.gradient() / self.closure.edits.scale
        known = reference.isfinite() & loss.autograd_is_sound()
        error = float(torch.where(known, gradient - reference, 0).abs().max())
        # Some of torch's own slopes, such as hardsigmoid's, are only as accurate as float32.
        allowed = max(math.sqrt(eps), 2e-7) * float(torch.where(known, reference, 0).abs().max())
        if not error <= allowed:
            nearby = loss.gradient(_nudged(x, 300 * eps))
            allowed += float((nearby - gradient).nan_to_num().abs().max())
        if not error <= allowed and any(elements.group.tables for elements in loss.groups):
            # An image's slope jumps at each pixel, and round-off picks the side for every sample.
            jumps = loss.gradient(_nudged(x, 300 * eps)) - loss.gradient(_nudged(x, -300 * eps))
            allowed += 10 * float(jumps.nan_to_num().abs().max())
        return error <= allowed

    def _leak_comes_back(self, loss: SplitLoss, x: Tensor) -> bool:
        """Tell a value that is only logged, and deserves no warning, from one that is used."""
        if self.is_quiet or not self._may_probe:
            return False
        nearby = _nudged(x, 0.01)
        agrees = self._agrees(loss, nearby, self.closure.evaluate(nearby), compare_gradients=False)
        self.closure.evaluate(x)
        return not agrees

    def _warn(self, obstacles: list[Obstacle]) -> None:
        self.obstacles = obstacles
        if obstacles and not self.is_quiet:
            self.is_quiet = True
            warn(
                f"Part of the loss could not be split into elements: {obstacles[0]}",
                StructureWarning,
            )


def _with_flags_of(new: Record, old: Record) -> Record:
    """Keep the old copies of the constants, which the partition holds anyway."""
    old.local, old.leaked, old.detached = new.local, new.leaked, new.detached
    return old


def _nudged(x: Tensor, size: float) -> Tensor:
    places = torch.arange(len(x), dtype=widest_float(x.device), device=x.device)
    irregular = places.square().add(1).sin()
    return x + size * x.abs().clamp_min(1) * irregular.to(x.dtype)


def _check_graph(record: Record) -> None:
    if record.is_stale and not record.roots:
        raise LossError(
            "the loss was computed outside the closure, so it cannot follow the parameters. "
            "Compute it inside the closure."
        )
    if record.is_stale:
        assert record.blocked is not None
        raise LossError(f"the loss cannot follow the parameters: {record.blocked}")


def _check_precision(record: Record) -> None:
    for storage in record.storages:
        if storage.dtype in (torch.float16, torch.bfloat16):
            raise TypeError(
                f"the loss computes in {storage.dtype} (half precision or autocast), which is too "
                "coarse for curvature. Turn autocast off and use float32 or float64."
            )
