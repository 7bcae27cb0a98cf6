"""Which storages depend on the variables, and the record that is being written of them.

Tensors are followed by storage, so views need no rules and in-place writes are seen through
every alias. Anything that does not depend on the variables is copied as a constant when used.
"""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from . import torch_internals as internals
from .call_sites import call_site
from .op_traits import traits_of
from .record import Call, Obstacle, Record, SparseValue, Storage, Value, View
from .storages import snapshot, storage_key, tensors_in, view_of

USE_TORCH = "Write that part with differentiable torch ops."


class Mark(IntEnum):
    """How a constant stems from the variables all the same. The larger mark prevails."""

    NONE = 0
    DETACHED = 1  # Constant for a step, as its author meant.
    HELD = 2  # An index or a mask, which may be another at the next point.


@dataclass(slots=True)
class Memory:
    """A storage that depends on the variables: in the graph (`number`), or outside it (`mark`)."""

    keep_alive: Tensor  # A freed storage's address would be reused.
    number: int | None = None
    differentiable: bool = False
    mark: Mark = Mark.NONE


@dataclass
class Scope:
    """Where autograd is off, and yet gradients flow: through `inputs`, and all that is new."""

    first_storage: int
    inputs: Container[int | None]
    # Gives the storage that is read in place of an older one.
    substitute: Callable[[int], int] | None = None
    has_leaked: bool = False


class Ledger:
    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.record = Record([], [], [], [], [], {})
        self.marks: dict[int, Mark] = {}
        self.scope: Scope | None = None
        self.has_constants_with_gradients = False
        # Real tensors that are known to be in the graph, by id.
        self.seen: dict[int, tuple[Tensor, View]] = {}
        self.unfiled: list[tuple[Tensor, View]] = []
        self._filed: dict[Any, Memory] = {}
        self._vouched: dict[int, Tensor] = {}
        for parameter in parameters:
            # What lies between the entries of a parameter is none of our business.
            self.record.parameters.append(view := self.adopt(parameter, True))
            if parameter.is_floating_point():
                self.seen[id(parameter)] = parameter, view
        self.n_parameter_storages = len(self.record.storages)

    @property
    def _memory(self) -> dict[Any, Memory]:
        """The storages that we follow. Looking one up is slow, so the short cut puts that off."""
        while self.unfiled:
            tensor, view = self.unfiled.pop()
            self._filed[storage_key(tensor)] = Memory(tensor, view.storage, differentiable=True)
        return self._filed

    def memory_of(self, tensor: Tensor) -> Memory | None:
        return self._memory.get(storage_key(tensor))

    def number_of(self, tensor: Tensor) -> int | None:
        memory = self._memory.get(storage_key(tensor))
        return None if memory is None else memory.number

    def is_live(self, tensor: Tensor) -> bool:
        """Whether gradients, or a comparison that we can redo, flow through this tensor."""
        memory = self._memory.get(storage_key(tensor))
        if memory is None or memory.number is None:
            return False
        if (scope := self.scope) is None:
            if not torch.is_grad_enabled():
                return False
        elif memory.number >= scope.first_storage or memory.number in scope.inputs:
            return True
        return not memory.differentiable or self.has_gradient(tensor)

    def has_gradient(self, tensor: Tensor) -> bool:
        return tensor.requires_grad or id(tensor) in self._vouched

    def vouch_for(self, tensor: Tensor) -> None:
        """Gradients flow through this tensor, though it was made behind autograd's back."""
        if self.is_differentiable(tensor):
            self._vouched[id(tensor)] = tensor

    def is_differentiable(self, tensor: Tensor) -> bool:
        memory = self.memory_of(tensor)
        return memory is not None and memory.differentiable

    def block(self, cause: str, remedy: str) -> None:
        self.record.blocked = self.record.blocked or Obstacle(cause, call_site(), remedy)

    def append(self, call: Call) -> None:
        self.record.calls.append(call)
        self.record.sites.append(call_site())

    def define(self, tensor: Tensor, op: Any, *args: Any, differentiable: bool = True) -> None:
        """Record that `tensor` is `op(*args)`, however it was really computed."""
        operands = traits_of(op).operands
        noted = tuple(self.note(arg, at in operands) for at, arg in enumerate(args))
        self.append(Call(op, noted, {}, (self.adopt(tensor, differentiable),), False))

    def adopt(self, tensor: Tensor, differentiable: bool, *, keep_contents: bool = False) -> View:
        """Follow the storage of `tensor` from now on."""
        memory = self._memory.setdefault(storage_key(tensor), Memory(tensor))
        if memory.number is None:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            initial = None
            if keep_contents:
                whole = snapshot(tensor.detach().as_strided((size,), (1,), 0))
                initial = self.constant(whole, memory.mark)
            memory.number = len(self.record.storages)
            self.record.storages.append(Storage(size, tensor.dtype, initial))
        memory.differentiable |= differentiable and _is_continuous(tensor)
        return view_of(memory.number, tensor)

    def note(self, argument: Any, is_operand: bool, live: Container[int] | None = None) -> Any:
        """An argument as the record holds it. `live` has the ids of the tensors in the graph."""
        if isinstance(argument, View):
            return argument
        if isinstance(argument, list | tuple):
            return [self.note(item, False, live) for item in argument]
        if not isinstance(argument, Tensor):
            is_data = is_operand and isinstance(argument, int | float | complex)
            return self.constant(argument) if is_data else argument
        if argument.layout != torch.strided:
            indices, values = internals.sparse_entries(argument.detach())
            parts = (self.constant(part.clone()) for part in (indices, values))
            return SparseValue(next(parts), next(parts), tuple(argument.shape), argument.layout)
        if not (self.is_live(argument) if live is None else id(argument) in live):
            self.has_constants_with_gradients |= argument.requires_grad
            return self.constant(snapshot(argument), self.mark_of(argument))
        number, scope = self.number_of(argument), self.scope
        assert number is not None
        if scope and scope.substitute and number < scope.first_storage and _is_continuous(argument):
            number = scope.substitute(number)
        return view_of(number, argument)

    def make_floating(self, noted: list[Any], dtype: torch.dtype) -> None:
        """Counts and masks that only weigh a term are data, which may change like any other."""
        for place in (a.place for a in noted if isinstance(a, Value) and a.place not in self.marks):
            value = self.record.values[place]
            if isinstance(value, Tensor) and not (value.is_floating_point() or value.is_complex()):
                self.record.values[place] = value if 0 in value.stride() else value.to(dtype)

    def constant(self, value: Any, mark: Mark = Mark.NONE) -> Value:
        place = len(self.record.values)
        self.record.values[place] = value
        if mark:
            self.marks[place] = mark
        return Value(place)

    def mark_of(self, tensor: Tensor) -> Mark:
        """The mark that a tensor gets if it is taken as a constant."""
        memory = self.memory_of(tensor)
        if memory is None or memory.number is None:
            return memory.mark if memory else Mark.NONE
        return Mark.HELD if self.is_live(tensor) else Mark.DETACHED

    def set_mark(self, results: Any, mark: Mark, name: str) -> None:
        """Remember that the results of the op `name` are constants of this kind."""
        for tensor in tensors_in([results]):
            memory = self._memory.setdefault(storage_key(tensor), Memory(tensor))
            if memory.number is not None and _is_continuous(tensor):
                remedy = "Use `bounds` for projections, and out-of-place ops otherwise."
                self.block(f"`{name}_` writes where autograd does not look", remedy)
            elif memory.number is not None:
                memory.number, mark = None, Mark.HELD
            memory.mark = max(memory.mark, mark)


def _is_continuous(tensor: Tensor) -> bool:
    return tensor.dtype.is_floating_point or tensor.dtype.is_complex
