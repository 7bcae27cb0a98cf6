"""Roll a Python loop over scalars up into ops on vectors, which are far fewer to analyse.

Calls are alike if they apply one op to the results of like calls, or to the same storages. Like
calls cannot depend on each other, so one call on vectors can stand where the first of them stood.
"""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from .op_traits import traits_of
from .record import Call, Record, Storage, Value, View, leaves

aten = torch.ops.aten
# Below this many calls, or this many alike, the analysis takes no longer than rolling up would.
_FEWEST_CALLS, _FEWEST_ALIKE = 500, 8


def roll_up(record: Record, device: torch.device) -> bool:
    """Say whether anything was rolled up. That leaves storages and constants that no call uses."""
    calls, sites = record.calls, record.sites
    if len(calls) < _FEWEST_CALLS:
        return False
    writes = Counter(view.storage for call in calls for view in call.outputs if view)
    writes.update(view.storage for view in record.parameters)
    unstable = {storage for storage, count in writes.items() if count > 1}
    unstable.update(call.outputs[0].storage for call in calls if call.in_place and call.outputs[0])
    is_scalar = [_is_scalar(record, call, unstable) for call in calls]
    if sum(is_scalar) < _FEWEST_CALLS:
        return False
    totals, absorbed = _running_sums(record, is_scalar)
    skipped = absorbed | totals.keys()
    batches = _like_calls(
        record, [at for at, ok in enumerate(is_scalar) if ok and at not in skipped]
    )
    absorbed.update(at for members in batches.values() for at in members[1:])
    writer = _Writer(record, device)
    for at, call in enumerate(calls):
        if at not in absorbed:
            writer.site = sites[at]
            if at in batches:
                writer.batch([calls[member] for member in batches[at]])
            elif at in totals:
                writer.total(totals[at], _output(call))
            else:
                writer.keep(call)
    record.roots = writer.moved(record.roots)
    return True


def _output(call: Call) -> View:
    assert call.outputs[0] is not None
    return call.outputs[0]


def _is_scalar(record: Record, call: Call, unstable: set[int]) -> bool:
    """Whether it is arithmetic on single numbers of one dtype, which are never overwritten."""
    if call.kwargs or not traits_of(call.op).is_plain or (output := call.outputs[0]) is None:
        return False
    storages = record.storages
    size, dtype, _ = storages[output.storage]
    if size != 1 or not dtype.is_floating_point or output.storage in unstable:
        return False
    for argument in call.args:
        if type(argument) is View:
            if argument.storage in unstable or storages[argument.storage].dtype != dtype:
                return False
        elif type(argument) is Value:
            value = record.values[argument.place]
            if isinstance(value, Tensor) and value.dtype != dtype:
                return False
    return True


def _running_sums(record: Record, is_scalar: list[bool]) -> tuple[dict[int, list[View]], set[int]]:
    """The addends of each long `total += term` by its last call, and its other calls."""
    reads = Counter(view.storage for view in record.roots)
    for call, ok in zip(record.calls, is_scalar, strict=True):
        used = call.args if ok else leaves([call.args, list(call.kwargs.values())])
        reads.update([view.storage for view in used if type(view) is View])
    chains: dict[int, tuple[list[View], list[int]]] = {}
    for at, call in enumerate(record.calls):
        if is_scalar[at] and call.op is aten.add.Tensor and set(map(type, call.args)) == {View}:
            total, term = call.args
            goes_on = total.storage in chains and reads[total.storage] == 1
            addends, places = chains.pop(total.storage) if goes_on else ([total], [])
            addends.append(term)
            places.append(at)
            chains[_output(call).storage] = addends, places
    long = [chain for chain in chains.values() if len(chain[1]) >= _FEWEST_ALIKE]
    totals = {places[-1]: addends for addends, places in long}
    return totals, {at for _, places in long for at in places[:-1]}


def _like_calls(record: Record, places: list[int]) -> dict[int, list[int]]:
    """The calls that go into each batch, by the first of them."""
    members: dict[tuple[Any, ...], list[int]] = {}
    leader_of: dict[int, int] = {}  # For a storage, the first call like the one that wrote it.
    for at in places:
        call = record.calls[at]
        key: list[Any] = [id(call.op)]
        for position, argument in enumerate(call.args):
            if type(argument) is View:
                key.append((View, leader_of.get(argument.storage, ~argument.storage)))
            elif type(argument) is not Value:
                key.append(argument)
            elif position not in traits_of(call.op).tensor_operands:
                key.append(record.values[argument.place])
        (like := members.setdefault(tuple(key), [])).append(at)
        leader_of[_output(call).storage] = like[0]
    batches: dict[int, list[int]] = {}
    for like in members.values():
        first = record.calls[like[0]].args
        columns = (at for at, argument in enumerate(first) if type(argument) is View)
        if len(like) >= _FEWEST_ALIKE and all(
            leader_of.get(first[column].storage) in batches
            or len({record.calls[at].args[column].storage for at in like}) == 1
            for column in columns
        ):
            batches[like[0]] = like
    return batches


class _Writer:
    """Writes the record's calls anew."""

    def __init__(self, record: Record, device: torch.device) -> None:
        self._record, self._device, self.site = record, device, ""
        record.calls, record.sites = [], []
        self._next_place = max(record.values, default=-1) + 1
        # For the storage of a scalar, the vector that holds it now, and where.
        self._homes: dict[int, tuple[int, int]] = {}

    def moved(self, item: Any) -> Any:
        if type(item) is View and item.storage in self._homes:
            storage, offset = self._homes[item.storage]
            return View(storage, item.shape, item.stride, offset)
        return type(item)(map(self.moved, item)) if type(item) in (list, tuple) else item

    def keep(self, call: Call) -> None:
        kwargs = {name: self.moved(value) for name, value in call.kwargs.items()}
        self._record.calls.append(call._replace(args=self.moved(call.args), kwargs=kwargs))
        self._record.sites.append(self.site)

    def batch(self, calls: list[Call]) -> None:
        op, dtype = calls[0].op, self._record.storages[_output(calls[0]).storage].dtype
        args: list[Any] = []
        for position, column in enumerate(zip(*(call.args for call in calls), strict=True)):
            if type(column[0]) is View:
                args.append(self._vector(column))
            elif type(column[0]) is Value and position in traits_of(op).tensor_operands:
                values = [float(self._record.values[value.place]) for value in column]
                args.append(self._constant(torch.tensor(values, dtype=dtype, device=self._device)))
            else:
                args.append(column[0])
        storage = self._emit(op, args, (len(calls),), dtype).storage
        self._homes.update((_output(call).storage, (storage, at)) for at, call in enumerate(calls))

    def total(self, addends: list[View], output: View) -> None:
        dtype, by_storage = self._record.storages[output.storage].dtype, dict[int, list[View]]()
        for addend in addends:
            by_storage.setdefault(self.moved(addend).storage, []).append(addend)
        parts = [
            self._emit(aten.sum.default, [self._vector(like)], (), dtype) if like[1:] else like[0]
            for like in by_storage.values()
        ]
        for part in parts[1:]:
            parts[0] = self._emit(aten.add.Tensor, [parts[0], part], (), dtype)
        self._homes[output.storage] = self.moved(parts[0]).storage, self.moved(parts[0]).offset

    def _vector(self, scalars: Any) -> View:
        """Entries of one storage, side by side."""
        places = [self._homes.get(view.storage) or (view.storage, view.offset) for view in scalars]
        storage, offsets = places[0][0], [offset for _, offset in places]
        first, step = offsets[0], offsets[1] - offsets[0]
        if step >= 0 and all(offset == first + at * step for at, offset in enumerate(offsets)):
            return View(storage, (len(offsets),), (step,), first)
        size, dtype, _ = self._record.storages[storage]
        index = self._constant(torch.tensor(offsets, device="cpu"))
        whole = View(storage, (size,), (1,), 0)
        return self._emit(aten.index.Tensor, [whole, [index]], (len(offsets),), dtype)

    def _constant(self, value: Tensor) -> Value:
        self._record.values[self._next_place] = value
        self._next_place += 1
        return Value(self._next_place - 1)

    def _emit(self, op: Any, args: list[Any], shape: tuple[int, ...], dtype: torch.dtype) -> View:
        output = View(len(self._record.storages), shape, (1,) * len(shape), 0)
        self._record.storages.append(Storage(shape[0] if shape else 1, dtype, None))
        self.keep(Call(op, tuple(args), {}, (output,), False))
        return output
