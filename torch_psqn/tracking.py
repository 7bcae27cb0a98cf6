"""Keep a partition in step with a closure that may change between calls."""

import logging
import math
import os
import sys
import warnings
from enum import IntEnum

import torch
from torch import Tensor

from .closure import Closure
from .elements.split_loss import SplitLoss
from .elements.whole import Evaluated, WholeElement
from .kernels.backend import resolve
from .structure.record import Obstacle, Record
from .structure.splitting import Structure

_log = logging.getLogger("torch_psqn")
_MISMATCH = Obstacle(
    "the closure's value or gradient is not that of the ops that it ran",
    "",
    "Leave `.grad` as `backward` made it, with no hooks, and use `bounds` to fix variables.",
)
_COMPLEX = Obstacle("the parameters are complex", "", "Use real tensors for the two parts.")


class StructureWarning(UserWarning):
    """Part of the loss could not be split. Answers stay right, but come more slowly."""


class Change(IntEnum):
    NONE = 0
    VALUES = 1
    STRUCTURE = 2


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into this package."""
    inside = (os.path.dirname(__file__) + os.sep, os.path.dirname(torch.__file__) + os.sep)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Tracker:
    """`loss` is the partition of the closure, as of the last `refresh`."""

    loss: SplitLoss

    def __init__(self, closure: Closure, backend: str, *, quiet: bool = False) -> None:
        self.closure = closure
        self._native = resolve(backend, closure.variables.device)
        self._warned = quiet
        self._record: Record | None = None
        # The partition holds only at the point where it was last refreshed.
        self.is_local = False
        self.has_detached_parts = False

    def refresh(self, x: Tensor) -> Change:
        """Run the closure once, recorded, and follow whatever has changed."""
        evaluated, record = self.closure.record(x)
        previous, self._record = self._record, None  # An interrupted refresh leaves no partition.
        if (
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
        self.is_local = is_split and bool(record.local or record.leaked)
        self.has_detached_parts = is_split and record.detached
        self._record = record
        return change

    def _reloaded(self, x: Tensor, evaluated: Evaluated) -> bool:
        self.loss.reload()
        return self._agrees(self.loss, x, evaluated, compare_gradients=False)

    def _partition(self, x: Tensor, evaluated: Evaluated, record: Record) -> Change:
        obstacle = record.blocked
        _check_dependence(record, evaluated)
        if any(tensor.is_complex() for tensor in self.closure.variables.tensors):
            obstacle = _COMPLEX
        if obstacle is None:
            structure = Structure(record, x.device)
            loss = SplitLoss(structure, x, self._native)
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
        was_whole = hasattr(self, "loss") and self.loss.structure is None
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
        dtypes = (s.dtype for s in loss.structure.record.storages if s.dtype.is_floating_point)
        eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        errors, sizes = [abs(value - expected)], [magnitude + abs(expected)]
        if compare_gradients:
            gradient, reference = loss.gradient(x), evaluated.gradient()
            known = reference.isfinite()
            errors.append(float(torch.where(known, gradient - reference, 0).abs().max()))
            sizes.append(float(torch.where(known, reference, 0).abs().max()))
        allowed = [math.sqrt(eps) * size for size in sizes]
        if not all(error <= limit for error, limit in zip(errors, allowed, strict=True)):
            # Near a minimum both sides are mostly round-off. A nudge shows how much there is.
            nearby = _nudged(x, 300 * eps)
            allowed[0] += abs(loss.value(nearby)[0] - value)
            if compare_gradients:
                allowed[1] += float((loss.gradient(nearby) - gradient).nan_to_num().abs().max())
        return all(error <= limit for error, limit in zip(errors, allowed, strict=True))

    def _leak_comes_back(self, loss: SplitLoss, x: Tensor) -> bool:
        """Tell a value that is only logged, and deserves no warning, from one that is used."""
        if self._warned:
            return False
        nearby = _nudged(x, 0.01)
        agrees = self._agrees(loss, nearby, self.closure.evaluate(nearby), compare_gradients=False)
        self.closure.evaluate(x)
        return not agrees

    def _warn(self, obstacles: list[Obstacle]) -> None:
        if obstacles and not self._warned:
            self._warned = True
            warn(
                f"Part of the loss could not be split into elements: {obstacles[0]}",
                StructureWarning,
            )


def _with_flags_of(new: Record, old: Record) -> Record:
    """Keep the old copies of the constants, which the partition holds anyway."""
    old.local, old.leaked, old.detached = new.local, new.leaked, new.detached
    return old


def _nudged(x: Tensor, size: float) -> Tensor:
    irregular = torch.arange(len(x), dtype=torch.float64, device=x.device).square().add(1).sin()
    return x + size * x.abs().clamp_min(1) * irregular.to(x.dtype)


def _check_dependence(record: Record, evaluated: Evaluated) -> None:
    if record.is_stale and not record.roots:
        raise ValueError(
            "the loss was computed outside the closure, so it cannot follow the parameters. "
            "Compute it inside the closure."
        )
    if record.is_stale:
        assert record.blocked is not None
        raise ValueError(f"the loss cannot follow the parameters: {record.blocked}")
    if not (record.roots or record.blocked or evaluated.has_own_gradient):
        raise ValueError(
            "the loss does not depend on the parameters. Compute it from them inside the closure, "
            "outside torch.no_grad(), and without .detach() or .item() on the way."
        )
    for storage in record.storages:
        if storage.dtype in (torch.float16, torch.bfloat16):
            raise TypeError(
                f"the loss computes in {storage.dtype} (half precision or autocast), which is too "
                "coarse for curvature. Turn autocast off and use float32 or float64."
            )
