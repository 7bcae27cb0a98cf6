"""Run a closure once and record, at the ATen level, what it does to the variables.

Tensors are followed by storage, so views need no rules and in-place writes are seen through
every alias. Anything that does not depend on the variables is copied as a constant when used.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import torch_internals as internals
from .call_sites import call_site, is_argument_check
from .collector import collector_paused
from .custom_function import CustomFunction
from .op_traits import Traits, traits_of
from .record import Call, Obstacle, Record, SparseValue, Storage, Value, View, leaves
from .storages import snapshot, storage_key, tensors_in, view_of

_USE_WHERE = "Use torch.where or a smooth weight, so that the same ops run at every point."
_USE_TORCH = "Write that part with differentiable torch ops."
_DRAW_OUTSIDE = "Draw random numbers outside the closure."
_DETACHED = Obstacle("detached", "", "")
_BACKWARD = (Tensor.backward, torch.autograd.backward)
_EXPORTS = (Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__)
_PRINTING = (Tensor.__repr__, Tensor.__format__)
_WATCHED = frozenset([*_BACKWARD, *_EXPORTS, *_PRINTING])
_FILL = torch.ops.aten.masked_fill_.Tensor


@dataclass(slots=True)
class _Memory:
    """A storage that depends on the variables: in the graph (`number`), or outside it (`mark`)."""

    keep_alive: Tensor  # A freed storage's address would be reused.
    number: int | None = None
    differentiable: bool = False
    mark: Obstacle | None = None


@dataclass(slots=True)
class _FunctionCall:
    """A custom autograd function, which can be replayed if it reads only `storages`."""

    frame: FrameType
    position: int | None
    storages: set[Any]


def record_closure(closure: Callable[[], Any], parameters: Sequence[Tensor]) -> tuple[Any, Record]:
    """Return what `closure` returned, and the record of how it got there from `parameters`."""
    recorder = _Recorder(parameters)
    with collector_paused():
        with internals.functions_framed(), _PythonLevel(recorder), recorder:
            returned = closure()
        return returned, recorder.finish(returned)


class _PythonLevel(TorchFunctionMode):
    """Sees what never reaches the dispatcher: `backward`, and exports to NumPy or lists."""

    def __init__(self, recorder: "_Recorder") -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _WATCHED:
            return func(*args, **(kwargs or {}))
        if func in _BACKWARD:
            self._recorder.note_backward(args[0])
        elif func in _EXPORTS:
            self._recorder.note_leak(args[0], f"`{func.__name__}`")
        with internals.without_recording():
            return func(*args, **(kwargs or {}))


class _Recorder(internals.DispatchMode):
    def __init__(self, parameters: Sequence[Tensor]) -> None:
        super().__init__()
        self._parameters = {id(parameter) for parameter in parameters}
        self._filed: dict[Any, _Memory] = {}
        self._unfiled: list[tuple[Tensor, View]] = []
        self._marks: dict[int, Obstacle] = {}
        self._leaks: list[tuple[int, Obstacle]] = []
        # After `backward`, a branch is a log or a check, unless another `backward` follows.
        self._late_branches: list[Obstacle] = []
        self._first_autograd_node = internals.next_autograd_node()
        self._foreign: set[Any] = set()
        # Calls of custom autograd functions, by the number of their autograd node.
        self._functions: dict[int, _FunctionCall] = {}
        self._record = Record([], [], [], [], [], {})
        # Real tensors that are known to be in the graph, by id.
        self._seen: dict[int, tuple[Tensor, View]] = {}
        for parameter in parameters:
            self._record.parameters.append(self._adopt(parameter, True, keep_contents=True))
            if parameter.is_floating_point():
                self._seen[id(parameter)] = parameter, self._record.parameters[-1]
        self._parameter_storages = len(self._record.storages)

    @property
    def _memory(self) -> dict[Any, _Memory]:
        """The storages that we follow. Looking one up is slow, so the short cut puts that off."""
        while self._unfiled:
            tensor, view = self._unfiled.pop()
            self._filed[storage_key(tensor)] = _Memory(tensor, view.storage, differentiable=True)
        return self._filed

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        traits = traits_of(op)
        if traits.is_plain and not (kwargs or traits.is_random) and torch.is_grad_enabled():
            result = self._run_plain(op, traits, args)
            if result is not None:
                return result
        if traits.is_view:
            if traits.in_place:
                self._seen.pop(id(args[0]), None)
            if args[0].grad_fn is not None:
                self._check_history(args[0])
            self._enter_function(op, args, kwargs)
            return op(*args, **kwargs)
        if (function := self._enter_function(op, args, kwargs)) is not None:
            result = op(*args, **kwargs)
            function.storages.update(map(storage_key, tensors_in([result])))
            self._pass_marks(traits, tensors_in(args), result)  # For outputs without a gradient.
            return result
        if traits.name == "index_put" and _fills_by_mask(*args):
            # As a fill, `x[x < 0] = 0` has shapes that do not depend on the mask.
            target, (mask,), value = args[:3]
            mask = mask.view(*mask.shape, *[1] * (target.ndim - mask.ndim))
            if self._is_live(mask, traits_of(_FILL)) and traits.in_place:
                op, args, traits = _FILL, (target, mask, value), traits_of(_FILL)
        if traits.is_random and not self._record.local:
            cause = f"`{traits.name}` is random"
            self._record.local.append(Obstacle(cause, call_site(), _DRAW_OUTSIDE))
        inputs = tensors_in((*args, *kwargs.values())) if traits.reads_values else []
        if any([self._is_live(tensor, traits) for tensor in inputs]):
            return self._run_live(op, traits, args, kwargs, inputs)
        result = op(*args, **kwargs)
        self._pass_marks(traits, inputs, result)
        return result

    def _run_plain(self, op: Any, traits: Traits, args: Any) -> Tensor | None:
        """A short cut for arithmetic on earlier results, which is most of a Python loop."""
        seen, record = self._seen, self._record
        is_live = False
        for argument in args:
            if id(argument) in seen and argument.requires_grad:
                is_live = True
            elif type(argument) not in (int, float):
                return None
        if not is_live:
            return None
        result: Tensor = op(*args)
        if traits.is_view:
            seen[id(result)] = result, view_of(seen[id(args[0])][1].storage, result)
            return result
        noted = [
            seen[id(argument)][1]
            if id(argument) in seen
            else self._constant(argument, None)
            if position in traits.operands
            else argument
            for position, argument in enumerate(args)
        ]
        output: View | None
        if (dtype := result.dtype).is_floating_point:
            output = View(len(record.storages), tuple(result.shape), result.stride(), 0)
            record.storages.append(Storage(result.numel(), dtype, None))
            seen[id(result)] = entry = result, output
            self._unfiled.append(entry)
        else:
            output = self._note_output(result, traits, True)
        record.calls.append(Call(op, tuple(noted), {}, (output,), False))
        record.sites.append(call_site())
        return result

    def note_backward(self, roots: Tensor | Sequence[Tensor]) -> None:
        self._record.local += self._late_branches
        self._late_branches = []
        for root in tensors_in([roots]):
            self._add_root(root)

    def note_leak(self, tensor: Tensor, how: str) -> None:
        if storage_key(tensor) not in self._memory or self._enter_function(None, [tensor], {}):
            return
        if tensor.is_floating_point():
            cause = f"{how} takes a value out of torch"
            self._leaks.append((len(self._record.calls), Obstacle(cause, call_site(), _USE_TORCH)))
        elif not is_argument_check():
            branch = Obstacle("Python branches on the variables' values", call_site(), _USE_WHERE)
            mark = self._memory[storage_key(tensor)].mark
            branches = self._late_branches if self._record.roots else self._record.local
            branches.append(mark if mark and mark is not _DETACHED else branch)

    def finish(self, returned: Any) -> Record:
        """Drop the calls that the loss does not need, such as those of a log."""
        record = self._record
        if not record.roots and isinstance(returned, Tensor):
            self._add_root(returned)
        self._functions.clear()  # Their frames lead back to this recorder.
        needed = {root.storage for root in record.roots}
        places, kept = set(), []
        last_storage = self._parameter_storages - 1
        for position in reversed(range(len(record.calls))):
            call = record.calls[position]
            written = [output.storage for output in call.outputs if output]
            if not needed.isdisjoint(written):
                kept.append(position)
                last_storage = max(last_storage, *written)
                for leaf in leaves((*call.args, *call.kwargs.values())):
                    if isinstance(leaf, View):
                        needed.add(leaf.storage)
                    else:
                        places.add(leaf.place)
        del record.storages[max([last_storage, *needed]) + 1 :]
        places.update(storage.initial.place for storage in record.storages if storage.initial)
        record.calls = [record.calls[position] for position in reversed(kept)]
        record.sites = [record.sites[position] for position in reversed(kept)]
        record.values = {place: record.values[place] for place in sorted(places)}
        marks = [mark for place, mark in self._marks.items() if place in places]
        record.detached = _DETACHED in marks
        record.local += [mark for mark in marks if mark is not _DETACHED]
        last = kept[0] if kept else -1
        record.leaked = next((leak for at, leak in self._leaks if at <= last), None)
        return record

    def _add_root(self, root: Tensor) -> None:
        if id(root) in self._seen and root.numel() == 1 and not internals.has_custom_backward(root):
            self._record.roots.append(self._seen[id(root)][1])
            return
        self._check_history(root)
        memory = self._memory.get(storage_key(root))
        if memory is not None and memory.number is not None and root.numel() == 1:
            self._record.roots.append(view_of(memory.number, root))

    def _is_live(self, tensor: Tensor, traits: Traits) -> bool:
        """Whether gradients, or a comparison that we can redo, flow through this argument."""
        if tensor.grad_fn is not None:
            self._check_history(tensor)
        memory = self._memory.get(storage_key(tensor))
        if memory is None or memory.number is None:
            return False
        if not torch.is_grad_enabled():
            # cosine_similarity and gaussian_nll_loss guard a divisor in this way.
            is_guard = traits.in_place and traits.name.startswith("clamp")
            return is_guard and tensor.grad_fn is not None and not self._is_parameter(memory)
        if memory.differentiable:
            return tensor.requires_grad
        return not (traits.selects_by_mask and tensor.dtype == torch.bool)

    def _is_parameter(self, memory: _Memory) -> bool:
        return any(view.storage == memory.number for view in self._record.parameters)

    def _check_history(self, tensor: Tensor) -> None:
        """Catch a gradient path to the variables that did not pass through the record."""
        memory = self._memory.get(storage_key(tensor))
        custom = internals.has_custom_backward(tensor)
        if custom and self._adopt_function_output(tensor):
            return
        if (custom or memory is None or memory.number is None) and self._reaches_us(tensor):
            if custom:
                name = type(tensor.grad_fn).__name__.removesuffix("Backward")
                self._block(f"the custom autograd function `{name}` is opaque", _USE_TORCH)
            elif internals.made_before(tensor, self._first_autograd_node):
                self._record.is_stale = True
                remedy = "Compute everything that depends on the parameters inside the closure."
                self._block("a tensor was computed outside the closure", remedy)
            else:
                remedy = "Use reverse mode (`grad`, `jacrev`), and stay on the closure's thread."
                self._block("forward-mode autograd or another thread hid some ops", remedy)

    def _enter_function(self, op: Any, args: Sequence[Any], kwargs: Any) -> _FunctionCall | None:
        """The custom autograd function that is running, if it is recorded as a single call."""
        if torch.is_grad_enabled():
            return None
        followed = {storage_key(tensor) for tensor in tensors_in(args)} & self._memory.keys()
        frame = internals.running_function() if followed else None
        if frame is None:
            return None
        entry = next(reversed(self._functions.values()), None)
        if entry is None or entry.frame is not frame:
            entry = _FunctionCall(frame, None, set())
            self._functions[internals.next_autograd_node() - 1] = entry
            if (found := internals.function_call(frame, op, args, kwargs)) is not None:
                self._note_function(entry, *found)
        if not followed <= entry.storages:
            entry.position = None
        return None if entry.position is None else entry

    def _note_function(self, entry: _FunctionCall, function: Any, args: Sequence[Any]) -> None:
        replay = CustomFunction(function, args)
        tensors = [argument for argument in args if isinstance(argument, Tensor)]
        with torch.enable_grad():
            noted = [self._note(tensor, traits_of(replay), -1) for tensor in tensors]
        if not any(isinstance(argument, View) for argument in noted):
            return
        entry.position, entry.storages = len(self._record.calls), set(map(storage_key, tensors))
        self._record.calls.append(Call(replay, tuple(noted), {}, (), False))
        self._record.sites.append(call_site())

    def _adopt_function_output(self, tensor: Tensor) -> bool:
        entry = self._functions.get(internals.autograd_node_of(tensor))
        if entry is None or entry.position is None:
            return False
        call = self._record.calls[entry.position]
        outputs = dict(enumerate(call.outputs))
        if outputs.get(tensor.output_nr) is not None:
            return True
        memory = self._memory.get(storage_key(tensor))
        if (memory and memory.number is not None) or not tensor.is_floating_point():
            return False
        outputs[tensor.output_nr] = self._adopt(tensor, True, keep_contents=False)
        # The function may read data that we do not see. Its result shows when that changes.
        results = [*call.kwargs.get("results", []), self._constant(snapshot(tensor), None)]
        self._record.calls[entry.position] = call._replace(
            outputs=tuple(outputs.get(place) for place in range(max(outputs) + 1)),
            kwargs={"results": results},
        )
        return True

    def _reaches_us(self, tensor: Tensor) -> bool:
        pending = [tensor.grad_fn] if self._record.blocked is None else []
        while pending:
            function = pending.pop()
            if function is not None and function not in self._foreign:
                if id(getattr(function, "variable", None)) in self._parameters:
                    return True
                self._foreign.add(function)
                pending += [following for following, _ in function.next_functions]
        return False

    def _block(self, cause: str, remedy: str) -> None:
        self._record.blocked = self._record.blocked or Obstacle(cause, call_site(), remedy)

    def _run_live(
        self, op: Any, traits: Traits, args: Any, kwargs: Any, inputs: list[Tensor]
    ) -> Any:
        differentiable = any(tensor.requires_grad for tensor in inputs)
        target: list[View | None] = []
        if traits.in_place and args[0].layout == torch.strided:
            if self._is_untracked_write(args[0]):
                self._block(f"`{traits.name}_` writes where autograd does not look", _USE_TORCH)
            target = [self._adopt(args[0], differentiable, keep_contents=True)]
        noted_args = target + [
            self._note(argument, traits, position)
            for position, argument in enumerate(args)
            if position >= len(target)
        ]
        noted_kwargs = {name: self._note(value, traits, name) for name, value in kwargs.items()}
        result = op(*args, **kwargs)
        results = tensors_in([result])
        if traits.is_random:  # A replay would draw other numbers.
            self._block(f"`{traits.name}` is random", _DRAW_OUTSIDE)
        if traits.writes_elsewhere and "batch_norm" not in traits.name:
            self._block(f"`{traits.name}` writes to its arguments", _USE_TORCH)
        if isinstance(result, bool | int | float):
            self.note_leak(inputs[0], "`item`")
        outputs = target or [self._note_output(out, traits, differentiable) for out in results]
        call = Call(op, tuple(noted_args), noted_kwargs, tuple(outputs), traits.in_place)
        self._record.calls.append(call)
        self._record.sites.append(call_site())
        return result

    def _is_untracked_write(self, target: Tensor) -> bool:
        memory = self._memory.get(storage_key(target))
        return memory is not None and memory.differentiable and not target.requires_grad

    def _note_output(self, tensor: Tensor, traits: Traits, differentiable: bool) -> View | None:
        if tensor.layout != torch.strided:
            remedy = "Use index_add on dense tensors."
            self._block(f"`{traits.name}` makes a sparse tensor of the variables", remedy)
            return None
        dtype = tensor.dtype
        if dtype.is_floating_point or dtype.is_complex or dtype == torch.bool:
            view = self._adopt(tensor, differentiable, keep_contents=False)
            if differentiable and dtype.is_floating_point:
                self._seen[id(tensor)] = tensor, view
            return view
        cause = f"`{traits.name}` picks integers by the variables' values"
        self._memory[storage_key(tensor)] = _Memory(
            tensor, mark=Obstacle(cause, call_site(), _USE_WHERE)
        )
        return None

    def _adopt(self, tensor: Tensor, differentiable: bool, *, keep_contents: bool) -> View:
        """Follow the storage of `tensor` from now on."""
        memory = self._memory.setdefault(storage_key(tensor), _Memory(tensor))
        if memory.number is None:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            initial = None
            is_whole_parameter = id(tensor) in self._parameters and tensor.numel() == size
            if keep_contents and not is_whole_parameter:
                whole = tensor.detach().as_strided((size,), (1,), 0)
                # What lies between the entries of a parameter is none of our business.
                is_parameter = id(tensor) in self._parameters
                initial = None if is_parameter else self._constant(whole.clone(), memory.mark)
            memory.number = len(self._record.storages)
            self._record.storages.append(Storage(size, tensor.dtype, initial))
        memory.differentiable |= differentiable and tensor.dtype != torch.bool
        return view_of(memory.number, tensor)

    def _note(self, argument: Any, traits: Traits, key: int | str) -> Any:
        if isinstance(argument, list | tuple):
            return [self._note(item, traits, -1) for item in argument]
        if isinstance(argument, int | float) and key in traits.operands:
            return self._constant(argument, None)
        if not isinstance(argument, Tensor):
            return argument
        if argument.layout != torch.strided:
            indices, values = internals.sparse_entries(argument.detach())
            parts = (self._constant(part.clone(), None) for part in (indices, values))
            return SparseValue(next(parts), next(parts), tuple(argument.shape), argument.layout)
        if self._is_live(argument, traits):
            return self._adopt(argument, False, keep_contents=False)
        return self._constant(snapshot(argument), self._mark_of(argument, traits))

    def _constant(self, value: Tensor | float, mark: Obstacle | None) -> Value:
        place = len(self._record.values)
        self._record.values[place] = value
        if mark is not None:
            self._marks[place] = mark
        return Value(place)

    def _mark_of(self, tensor: Tensor, traits: Traits) -> Obstacle | None:
        memory = self._memory.get(storage_key(tensor))
        if memory is None or memory.number is None:
            return memory.mark if memory else None
        if tensor.dtype == torch.bool and traits.selects_by_mask:
            return Obstacle("a mask depends on the variables' values", call_site(), _USE_WHERE)
        return _DETACHED

    def _pass_marks(self, traits: Traits, inputs: list[Tensor], result: Any) -> None:
        """Remember which constants stem from the variables all the same."""
        marks = [mark for tensor in inputs if (mark := self._mark_of(tensor, traits))]
        if not marks:
            return
        if isinstance(result, bool | int | float):
            self.note_leak(inputs[0], "`item`")
        for tensor in tensors_in([result]):
            memory = self._memory.setdefault(storage_key(tensor), _Memory(tensor))
            if memory.number is not None:
                remedy = "Use `bounds` for projections, and out-of-place ops otherwise."
                self._block(f"`{traits.name}_` writes where autograd does not look", remedy)
            memory.mark = next((mark for mark in marks if mark is not _DETACHED), _DETACHED)


def _fills_by_mask(_: Tensor, indices: list[Any], value: Tensor, accumulate: bool = False) -> bool:
    is_mask = len(indices) == 1 and indices[0] is not None and indices[0].dtype == torch.bool
    return is_mask and value.ndim == 0 and not accumulate
