"""Partitions kept between calls of `minimize`, so that new data costs no new analysis.

A kept partition is found by the ops that the loss has just run, never by the function's identity.
It serves one caller at a time, and is checked against the loss as a new one is.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ..elements.split_loss import SplitLoss
from ..structure.record.pseudo_ops import CustomFunction
from ..structure.record.record import Record
from ..structure.rules.registry import reloads_strictly
from ..structure.split.group import Group
from ..structure.split.splitting import Structure

Split = Callable[[Record, Tensor, bool], SplitLoss]
# Enough for a few chained solves with their constraints; a miss compares with each.
MOST_KEPT = 16


def split_afresh(record: Record, x: Tensor, native: bool) -> SplitLoss:
    return SplitLoss(Structure(record, x.device), x, native)


class _Kept(NamedTuple):
    loss: SplitLoss
    record: Record
    setting: tuple[object, ...]
    bytes: int


class _Shelf:
    """The least recently used partition comes first."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._lock = threading.Lock()
        self.kept: list[_Kept] = []

    def take(self, fits: Callable[[_Kept], bool]) -> _Kept | None:
        with self._lock:
            for place in reversed(range(len(self.kept))):
                if fits(self.kept[place]):
                    return self.kept.pop(place)
        return None

    def put(self, returned: list[_Kept], budget: int) -> None:
        with self._lock:
            self.kept += [kept for kept in returned if kept.bytes <= budget]
            while len(self.kept) > MOST_KEPT or sum(kept.bytes for kept in self.kept) > budget:
                del self.kept[0]


shelf = _Shelf()
if hasattr(os, "register_at_fork"):  # Another thread may hold the lock.
    os.register_at_fork(after_in_child=shelf.clear)


class Loan:
    """The partitions that one call uses. After an exception they are not given back."""

    def __init__(self, memory_budget: int) -> None:
        self._budget = memory_budget
        self._lent: list[_Kept] = []

    def split(self, record: Record, x: Tensor, native: bool) -> SplitLoss:
        if any(isinstance(call.op, CustomFunction) for call in record.calls):
            return split_afresh(record, x, native)
        setting = _setting(x, native)

        def fits(kept: _Kept) -> bool:
            if kept.setting != setting or not record.same_structure(kept.record):
                return False
            structure = kept.loss.structure
            # A warning names the user's line.
            return not (structure and structure.obstacles) or record.sites == kept.record.sites

        unfit = []
        while (kept := shelf.take(fits)) is not None and not _reload(kept.loss, record):
            unfit.append(kept._replace(record=record))
        shelf.put(unfit, self._budget)
        loss = split_afresh(record, x, native) if kept is None else kept.loss
        size = bytes_of([record], [e.group for e in loss.groups], loss.internal.nnz + loss.size)
        self._lent.append(_Kept(loss, record, setting, size))
        return loss

    def add_bytes(self, size: int) -> None:
        """Count what has been left with the last partition."""
        self._lent[-1:] = [kept._replace(bytes=kept.bytes + size) for kept in self._lent[-1:]]

    def give_back(self) -> None:
        lent, self._lent = self._lent, []
        for kept in lent:
            if kept.loss.whole is not None:
                kept.loss.whole.forget()
        shelf.put(lent, self._budget)


def _setting(x: Tensor, native: bool) -> tuple[object, ...]:
    """Plans depend on the number of threads, and a stream orders the use of a GPU's buffers."""
    stream = torch.cuda.current_stream(x.device).cuda_stream if x.is_cuda else None
    return x.dtype, x.device, stream, native, torch.get_num_threads()


@contextmanager
def strictly(is_strict: bool = True) -> Iterator[None]:
    """Meanwhile, a graph takes new constants only if they would lead to that very graph."""
    token = reloads_strictly.set(is_strict)
    try:
        yield
    finally:
        reloads_strictly.reset(token)


def _reload(loss: SplitLoss, record: Record) -> bool:
    assert loss.structure is not None
    with strictly():
        return loss.structure.reload(record) and loss.reload()


def bytes_of(records: Sequence[Record], groups: Sequence[Group], other_entries: int) -> int:
    """An estimate: the constants thrice (record, graph, elements), and 32 bytes a matrix entry."""
    values = [value for record in records for value in record.values.values()]
    constants = sum(value.numel() * 8 for value in values if isinstance(value, Tensor))
    entries = other_entries + sum(len(group.pairs) * group.n_elements for group in groups)
    return 3 * constants + 32 * entries + 1000 * sum(len(record.calls) for record in records)
