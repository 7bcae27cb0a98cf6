"""Follow `x[mask]`, whose size depends on the variables, as a tensor of fixed size with a gate.

Each such tensor gets a shadow with an entry for every candidate, on which the same ops run. Where
it is summed or written back, the shadow's result is recorded, with the entries that the gate shuts
out as zeros. The real tensor is recorded as well, with its mask held, for any other use.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .candidates import CandidateFinder, unravelled
from .ledger import Ledger, Mark
from .op_traits import Traits
from .shadow_axes import reduced_dims, resized, result_axis
from .storages import storage_key, tensors_in
from .torch_internals import is_transformed

aten = torch.ops.aten


class _Selection(NamedTuple):
    chosen: Tensor  # A copy of the mask.
    coordinates: tuple[Tensor, ...] | None  # Of the candidates, unless all entries are.
    gate: Tensor  # For each candidate, whether it is chosen.


class _Shadow(NamedTuple):
    tensor: Tensor
    axis: int  # The one that lists the candidates.
    selection: _Selection
    real: Tensor


class Selections:
    """`run(op, *args)` runs an op and records it."""

    def __init__(self, ledger: Ledger, finder: CandidateFinder, run: Callable[..., Any]) -> None:
        self._ledger, self._finder, self._run_op = ledger, finder, run
        self._shadows: dict[Any, _Shadow] = {}
        self._storages: set[Any] = set()
        # For each live mask, the storage of its gate.
        self.gates: list[int | None] = []

    def has_shadow(self, tensor: Tensor) -> bool:
        return bool(self._storages) and storage_key(tensor) in self._storages

    def counts_by_value(self, tensor: Tensor) -> bool:
        """Whether the tensor's size may be another at the next point."""
        return bool(self.gates) and not is_transformed(tensor) and self.has_shadow(tensor)

    def is_involved(self, traits: Traits, args: Any, inputs: list[Tensor]) -> bool:
        if traits.name in ("detach", "alias"):  # The result has its argument's shadow.
            return False
        return self._mask_in(traits, args) is not None or any(map(self.has_shadow, inputs))

    def run(self, op: Any, traits: Traits, args: Any, kwargs: Any) -> Any:
        """Run an op in which a selection is involved."""
        try:
            merged = self._merged(op, traits, args, kwargs)
        except (IndexError, RuntimeError):  # Torch itself will complain, if there is cause.
            merged = None
        if merged is not None:
            if traits.in_place:
                self._ledger.adopt(args[0], False, keep_contents=True)
            result = op(*args, **kwargs)
            differentiable = self._ledger.is_differentiable(merged)
            self._ledger.define(result, aten.clone.default, merged, differentiable=differentiable)
            return result
        result = self._run_op(op, *args, **kwargs)
        try:
            shadows = self._shadows_of(op, traits, args, kwargs, tensors_in([result]))
        except (IndexError, RuntimeError):
            shadows = []
        if traits.in_place and not shadows:
            stale = storage_key(args[0])
            self._shadows = {key: s for key, s in self._shadows.items() if key[0] != stale}
        for shadow in shadows:
            self._shadows[_key(shadow.real)] = shadow
            self._storages.add(storage_key(shadow.real))
            self._ledger.seen.pop(id(shadow.real), None)
        return result

    def _run(self, op: Any, *args: Any, **kwargs: Any) -> Any:
        result = self._run_op(op, *args, **kwargs)
        for tensor in tensors_in([result]):
            self._ledger.vouch_for(tensor)
        return result

    def _reshaped(self, tensor: Tensor, shape: Any) -> Tensor:
        if not tensor.is_contiguous():
            tensor = self._run(aten.clone.default, tensor, memory_format=torch.contiguous_format)
        is_live, view = self._ledger.is_live(tensor), tensor.view(shape)
        if is_live:
            self._ledger.vouch_for(view)
        return view

    def _mask_in(self, traits: Traits, args: Any) -> tuple[Tensor, int] | None:
        """The mask by which the op selects, if it depends on the variables, and its first axis."""
        if traits.name in ("index", "index_put"):
            given = [(index, axis) for axis, index in enumerate(args[1]) if index is not None]
        elif traits.name in ("masked_select", "nonzero"):
            given = [(args[-1], 0)] if args[-1].shape == args[0].shape else []
        else:
            return None
        if len(given) != 1 or (mask := given[0][0]).dtype != torch.bool or not mask.ndim:
            return None
        return given[0] if self._ledger.mark_of(mask) and not self.has_shadow(mask) else None

    def _select(self, mask: Tensor) -> _Selection:
        ledger = self._ledger
        # Masks within a library's function pick a formula for each entry, not terms.
        positions = None if ledger.scope else self._finder.of(mask)
        if positions is None:
            coordinates, gate = None, self._reshaped(mask, [-1])
        else:
            coordinates = unravelled(positions, mask.shape)
            gate = self._run(aten.index.Tensor, mask, list(coordinates))
        if ledger.is_live(mask):
            self.gates.append(ledger.number_of(gate))
            ledger.record.is_held |= positions is not None
        else:  # As numbers, other values are new data and not a new structure.
            weights, gate = gate.float(), gate.clone()
            ledger.set_mark(weights, ledger.mark_of(mask), "")
            ledger.define(gate, aten.ne.Scalar, weights, 0)
        return _Selection(mask.clone(), coordinates, gate)

    def _candidates(self, source: Tensor, axis: int, selection: _Selection) -> Tensor:
        if selection.coordinates is not None:
            return self._run(aten.index.Tensor, source, [*[None] * axis, *selection.coordinates])
        after = source.shape[axis + selection.chosen.ndim :]
        return self._reshaped(source, [*source.shape[:axis], len(selection.gate), *after])

    def _gated(self, tensor: Tensor, rank: int, selection: _Selection, other: Any) -> Tensor:
        """`other` at the candidates that are not chosen, which lie `rank` axes before the last."""
        gate = selection.gate.view(-1, *[1] * rank)
        other = other if isinstance(other, Tensor) else tensor.new_full((), other)
        return self._run(aten.where.self, gate, tensor, other)

    def _entered(self, tensor: Tensor, rank: int, selection: _Selection) -> Tensor:
        """Where a formula does not apply it may give NaN, which a gate keeps from flowing back."""
        if tensor.is_floating_point() and self._ledger.is_live(tensor):
            return self._gated(tensor, rank, selection, 1)
        return tensor

    def _shadow(self, tensor: Any) -> _Shadow | None:
        shadow = self._shadows.get(_key(tensor)) if isinstance(tensor, Tensor) else None
        is_detached = shadow and self._ledger.mark_of(tensor) == Mark.DETACHED
        if shadow and is_detached and self._ledger.number_of(shadow.tensor) is not None:
            return None
        return shadow

    def _merged(self, op: Any, traits: Traits, args: Any, kwargs: Any) -> Tensor | None:
        """The op's result from the shadows, if its size no longer depends on the selection."""
        if not (torch.is_grad_enabled() or self._ledger.scope):
            return None
        if traits.name == "index_put" and (found := self._mask_in(traits, args)):
            return self._written_back(args[0], *found, *args[2:])
        addends = self._shadow(args[0]) if traits.name == "sum" else None
        if addends and addends.axis in reduced_dims(op, args, kwargs):
            return self._run(op, self._shut(addends), *args[1:], **kwargs)
        if traits.name == "index_add":
            places, addends = self._shadow(args[2]), self._shadow(args[3])
            if places and addends and _is_same(places.selection, addends.selection):
                shadows = places.tensor, self._shut(addends)
                return self._run(aten.index_add.default, *args[:2], *shadows, **kwargs)
        return None

    def _shut(self, shadow: _Shadow) -> Tensor:
        return self._gated(shadow.tensor, shadow.tensor.ndim - 1 - shadow.axis, shadow.selection, 0)

    def _written_back(
        self, target: Tensor, mask: Tensor, axis: int, values: Tensor, accumulate: bool = False
    ) -> Tensor | None:
        rank, shadow = target.ndim - axis - mask.ndim, self._shadow(values)
        if shadow is None and (
            self.has_shadow(values) or math.prod(values.shape[: -rank or None]) != 1
        ):
            return None
        if self.has_shadow(target) or not (shadow or self._ledger.is_live(mask)):
            return None
        if shadow is None:  # One value for all.
            gate, new = mask.view(*mask.shape, *[1] * rank), values
            new = self._run(aten.add.Tensor, target, new) if accumulate else new
            return self._run(aten.where.self, gate, new, target)
        selection = self._select(mask)
        if (
            not _is_same(selection, shadow.selection)
            or shadow.tensor.ndim - 1 - shadow.axis != rank
        ):
            return None
        old, new = self._candidates(target, axis, selection), shadow.tensor
        new = self._run(aten.add.Tensor, old, new) if accumulate else new
        new = self._gated(new, rank, selection, old)
        if selection.coordinates is None:
            return self._reshaped(new, target.shape)
        return self._run(
            aten.index_put.default, target, [*[None] * axis, *selection.coordinates], new
        )

    def _shadows_of(
        self, op: Any, traits: Traits, args: Any, kwargs: Any, results: list[Tensor]
    ) -> list[_Shadow]:
        if found := self._mask_in(traits, args):
            is_new = traits.name != "index_put" and not self.has_shadow(args[0])
            return self._start(traits.name, args[0], *found, results[0]) if is_new else []
        inputs = tensors_in((*args, *kwargs.values()))
        given = {id(t): self._shadow(t) for t in inputs if self.has_shadow(t)}
        shadows = [shadow for shadow in given.values() if shadow is not None]
        if not results or not shadows or len(shadows) < len(given):
            return []
        first = shadows[0]
        selection, rank = first.selection, first.tensor.ndim - 1 - first.axis
        if not all(_is_same(selection, other.selection) for other in shadows[1:]):
            return []
        if traits.in_place and id(args[0]) not in given:
            return []

        def shadow_of(argument: Any) -> Any:
            if isinstance(argument, list | tuple):
                return [shadow_of(item) for item in argument]
            if (shadow := given.get(id(argument))) is not None:
                return shadow.tensor
            if isinstance(argument, Tensor) and traits.is_pointwise:
                return self._entered(argument, rank, selection)
            return argument

        axes = {key: shadow.axis for key, shadow in given.items() if shadow}
        axis = result_axis(op, traits, args, kwargs, axes, results[0])
        if axis is None:
            return []
        size = len(selection.gate)
        shadowed = resized(traits, shadow_of(args), axis, size, results[0])
        made = tensors_in(
            [self._run(op, *shadowed, **{k: shadow_of(v) for k, v in kwargs.items()})]
        )
        if id(args[0]) not in given and traits.index_at is not None:
            made = [self._entered(made[0], made[0].ndim - 1 - axis, selection)]
        count = first.real.shape[first.axis]
        for real, tensor in zip(results, made, strict=False):
            expected = (*real.shape[:axis], size, *real.shape[axis + 1 :])
            if tensor.shape != expected or real.shape[axis] != count:
                return []
        return [_Shadow(t, axis, selection, real) for real, t in zip(results, made, strict=False)]

    def _start(
        self, name: str, source: Tensor, mask: Tensor, axis: int, real: Tensor
    ) -> list[_Shadow]:
        selection = self._select(mask)
        if len(selection.gate) < 2:  # Broadcasting would confuse the axes.
            self._ledger.record.is_held = True
            return []
        if name == "nonzero":
            everywhere = torch.arange(len(selection.gate), device=mask.device)
            tensor = torch.stack(selection.coordinates or unravelled(everywhere, mask.shape), 1)
        else:
            candidates = self._candidates(source, axis, selection)
            tensor = self._entered(candidates, candidates.ndim - 1 - axis, selection)
            if storage_key(tensor) == storage_key(source):  # An op in place must not reach it.
                tensor = self._run(aten.clone.default, tensor)
        return [_Shadow(tensor, axis, selection, real)]


def _key(tensor: Tensor) -> tuple[Any, ...]:
    return storage_key(tensor), tensor.shape, tensor.stride(), tensor.storage_offset()


def _is_same(a: _Selection, b: _Selection) -> bool:
    """By value, as code spells one mask many times. Each use keeps its own gate."""
    if a is b:
        return True
    return len(a.gate) == len(b.gate) and torch.equal(a.chosen.flatten(), b.chosen.flatten())
