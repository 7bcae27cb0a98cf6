"""Run a closure once and record, at the ATen level, what it does to the variables."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import indices
from . import torch_internals as internals
from .call_sites import call_site
from .candidates import CandidateFinder
from .collector import collector_paused
from .cutoffs import Cutoffs
from .functions import Functions
from .guards import is_guard
from .history import HistoryCheck
from .ledger import USE_TORCH, Ledger, Mark
from .op_traits import Traits, traits_of
from .pruning import prune, renumber
from .pseudo_ops import GUARDED_DIVISION
from .record import Call, Obstacle, Plan, Record, Storage, View
from .rolling import roll_up
from .selections import Selections
from .storages import tensors_in, view_of

# A tensor of the user's that holds a function of the parameters, and that function.
Placed = tuple[Tensor, Callable[[], Tensor]]

aten = torch.ops.aten
_TOTALS = (aten.sum.default, aten.mean.default)
_USE_WHERE = "Use torch.where or a smooth weight, so that the same ops run at every point."
_ARITHMETIC = ("add", "sub", "rsub", "mul", "div", "xlogy")
_DRAW_OUTSIDE = "Draw random numbers outside the closure."
_BACKWARD = (Tensor.backward, torch.autograd.backward)
_EXPORTS = (Tensor.numpy, Tensor.tolist, Tensor.__array__, Tensor.__dlpack__)
_COUNTS = (Tensor.numel, Tensor.__len__, torch.numel)
_PRINTING = (Tensor.__repr__, Tensor.__format__)
_WATCHED = frozenset([*_BACKWARD, *_EXPORTS, *_COUNTS, *_PRINTING])
_VERDICTS = ("any", "all", "equal", "allclose")


def record_closure(
    closure: Callable[[], Any],
    parameters: Sequence[Tensor],
    plan: Plan | None = None,
    placed: Sequence[Placed] = (),
) -> tuple[Any, Record]:
    """Return what `closure` returned, and the record of how it got there from `parameters`."""
    if internals.missing_names:
        cause = f"torch {torch.__version__} has no {internals.missing_names[0]}"
        obstacle = Obstacle(cause, "", "Upgrade torch_psqn, or install an older torch.")
        return closure(), Record([], [], [], [], [], {}, blocked=obstacle)
    plan = plan or Plan()
    recorder = _Recorder(parameters, plan, [tensor for tensor, _ in placed])
    functions = Functions(recorder.ledger, plan.reading)
    with collector_paused():
        with internals.intercepting(functions), _PythonLevel(recorder), recorder:
            for tensor, function in placed:
                value = function()
                with internals.without_recording():
                    recorder.ledger.define(tensor, aten.clone.default, value)
            returned = closure()
        return returned, recorder.finish(returned)


class _PythonLevel(TorchFunctionMode):
    """Sees what never reaches the dispatcher: `backward`, sizes, and exports to NumPy or lists."""

    def __init__(self, recorder: "_Recorder") -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _WATCHED:
            return func(*args, **(kwargs or {}))
        if func in _COUNTS:
            self._recorder.note_count(args[0])
            return func(*args)
        with internals.without_recording():
            if func in _BACKWARD:
                self._recorder.note_backward(args[0])
                if self._recorder.check_history.has_older_graph:  # The next run needs it too.
                    kwargs = {**kwargs, "retain_graph": True}
            elif func in _EXPORTS:
                self._recorder.note_leak(args[0], f"`{func.__name__}`")
            return func(*args, **(kwargs or {}))


class _Recorder(internals.DispatchMode):
    def __init__(self, parameters: Sequence[Tensor], plan: Plan, placed: list[Tensor]) -> None:
        super().__init__()
        self.ledger = ledger = Ledger(parameters)
        self._record, self._plan, self._device = ledger.record, plan, parameters[0].device
        self.check_history = HistoryCheck(ledger, [*parameters, *placed])
        n_variables = sum(parameter.numel() for parameter in parameters)
        self._finder = CandidateFinder(n_variables, plan.candidates)
        self._cutoffs = Cutoffs(ledger, self._finder, n_variables)
        self._selections = Selections(ledger, self._finder, self._run)
        self._leaks: list[tuple[int, Obstacle]] = []
        # After `backward`, a branch is a log or a check, unless another `backward` follows.
        self._late_branches: list[Obstacle] = []
        self._last_verdict: Any = None
        self._has_selected = False

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        traits = traits_of(op)
        if traits.is_plain and not kwargs and torch.is_grad_enabled() and not self.ledger.scope:
            result = self._run_plain(op, traits, args)
            if result is not None:
                return result
        kwargs = kwargs or {}
        inputs = tensors_in((*args, *kwargs.values()))
        if traits.reads_values:
            for tensor in inputs:
                self.check_history(tensor)
        is_gating = self._plan.gates_masks and not self._record.roots
        if is_gating and self._selections.is_involved(traits, args, inputs):
            self._has_selected = True
            return self._selections.run(op, traits, args, kwargs)
        if (
            is_gating
            and op in _TOTALS
            and (total := self._run_cut_off(op, args[0], kwargs)) is not None
        ):
            return total
        return self._run(op, *args, **kwargs)

    def _run_cut_off(self, op: Any, terms: Tensor, kwargs: Any) -> Tensor | None:
        is_large = terms.numel() > self._cutoffs.fewest_terms and terms.is_floating_point()
        if kwargs or not is_large or not self.ledger.is_live(terms):
            return None
        if (coordinates := self._cutoffs.coordinates_of(terms)) is None:
            return None
        self.ledger.vouch_for(near := self._run(aten.index.Tensor, terms, coordinates))
        self.ledger.vouch_for(total := self._run(aten.sum.default, near))
        self._has_selected = self._record.is_held = True
        return total if op is aten.sum.default else self._run(aten.div.Tensor, total, terms.numel())

    def _run_plain(self, op: Any, traits: Traits, args: Any) -> Tensor | None:
        """A short cut for arithmetic on earlier results, which is most of a Python loop."""
        ledger, record = self.ledger, self._record
        seen, is_live = ledger.seen, False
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
            else ledger.constant(argument)
            if position in traits.operands
            else argument
            for position, argument in enumerate(args)
        ]
        output: View | None
        dtype, size = result.dtype, result.numel()
        if dtype.is_floating_point and size <= self._cutoffs.fewest_terms:
            output = View(len(record.storages), tuple(result.shape), result.stride(), 0)
            record.storages.append(Storage(size, dtype, None))
            seen[id(result)] = entry = result, output
            ledger.unfiled.append(entry)
        else:
            output = self._note_output(result, traits, args, True)
        record.calls.append(Call(op, tuple(noted), {}, (output,), False))
        record.sites.append(call_site())
        return result

    def _run(self, op: Any, /, *args: Any, **kwargs: Any) -> Any:
        ledger, traits = self.ledger, traits_of(op)
        if traits.is_view:
            return self._run_view(op, traits, args, kwargs)
        if traits.is_random and not self._record.local:
            cause = f"`{traits.name}` is random"
            self._record.local.append(Obstacle(cause, call_site(), _DRAW_OUTSIDE))
        inputs = tensors_in((*args, *kwargs.values())) if traits.reads_values else []
        live = [tensor for tensor in inputs if ledger.is_live(tensor)]
        if traits.in_place and self._is_guarding_clamp(traits, args[0]):
            live = [args[0]]
        held = indices.held_arguments(ledger, traits, args, live) if live else []
        if len(live) > len(held):
            live = [tensor for tensor in live if not any(tensor is other for other in held)]
            result = self._run_live(op, traits, args, kwargs, live)
        else:
            mark = max(map(ledger.mark_of, inputs), default=Mark.NONE)
            result = op(*args, **kwargs)
            if not mark or (traits.reinterprets and ledger.memory_of(result)):
                return result
            ledger.set_mark(result, mark, traits.name)
        if traits.name == "clone" and live and (args[0].is_conj() or args[0].is_neg()):
            ledger.vouch_for(result)  # Torch resolves a conjugate below autograd.
        if traits.name in _VERDICTS:
            self._last_verdict = result
        if isinstance(result, bool | int | float):
            followed = next(tensor for tensor in inputs if ledger.memory_of(tensor))
            self.note_leak(followed, "`item`", is_verdict=traits.name in _VERDICTS)
        elif isinstance(result, Tensor) and result.dtype == torch.bool and not traits.in_place:
            self._finder.note_origin(traits.name, args, result)
        return result

    def _run_view(self, op: Any, traits: Traits, args: Any, kwargs: Any) -> Any:
        if traits.in_place:
            self.ledger.seen.pop(id(args[0]), None)
        result = op(*args, **kwargs)
        # Forward mode adds its zero tangents by these two, below autograd.
        if traits.name in ("to", "expand") and self.ledger.is_live(args[0]):
            self.ledger.vouch_for(result)
        return result

    def _is_guarding_clamp(self, traits: Traits, target: Tensor) -> bool:
        """cosine_similarity and gaussian_nll_loss guard a divisor under `no_grad`."""
        if torch.is_grad_enabled() or self.ledger.scope or not traits.name.startswith("clamp"):
            return False
        number = self.ledger.number_of(target)
        return target.grad_fn is not None and (number or 0) >= self.ledger.n_parameter_storages

    def _run_live(self, op: Any, traits: Traits, args: Any, kwargs: Any, live: list[Tensor]) -> Any:
        ledger, name = self.ledger, traits.name
        differentiable = ledger.scope is not None or any(map(ledger.has_gradient, live))
        ids = set(map(id, live))
        target: list[View | None] = []
        if traits.in_place and args[0].layout == torch.strided:
            if ledger.is_differentiable(args[0]) and id(args[0]) not in ids:
                ledger.block(f"`{name}_` writes where autograd does not look", USE_TORCH)
            target = [ledger.adopt(args[0], differentiable, keep_contents=True)]
        noted_args = target + [
            ledger.note(argument, position in traits.operands, ids)
            for position, argument in enumerate(args)
            if position >= len(target)
        ]
        if name in _ARITHMETIC and live[0].is_floating_point():
            ledger.make_floating(noted_args, live[0].dtype)
        noted_kwargs = {k: ledger.note(v, k in traits.operands, ids) for k, v in kwargs.items()}
        result = op(*args, **kwargs)
        if traits.is_random:  # A replay would draw other numbers.
            ledger.block(f"`{name}` is random", _DRAW_OUTSIDE)
        if traits.writes_elsewhere and "batch_norm" not in name:
            ledger.block(f"`{name}` writes to its arguments", USE_TORCH)
        if not (results := tensors_in([result])) or indices.note_extreme(
            ledger, traits, args, result
        ):
            return result
        outputs = target or [self._note_output(t, traits, args, differentiable) for t in results]
        if ledger.scope and name == "div" and not (kwargs or target) and id(args[1]) in ids:
            op = GUARDED_DIVISION if results[0].is_floating_point() else op
        ledger.append(Call(op, tuple(noted_args), noted_kwargs, tuple(outputs), traits.in_place))
        return result

    def _note_output(
        self, tensor: Tensor, traits: Traits, args: Any, differentiable: bool
    ) -> View | None:
        ledger = self.ledger
        if tensor.layout != torch.strided:
            remedy = "Use index_add on dense tensors."
            ledger.block(f"`{traits.name}` makes a sparse tensor of the variables", remedy)
            return None
        if indices.is_integer(tensor) and not indices.has_formula(traits, args, tensor):
            ledger.set_mark(tensor, Mark.HELD, traits.name)
            return None
        view = ledger.adopt(tensor, differentiable)
        if tensor.numel() > self._cutoffs.fewest_terms:
            self._cutoffs.note_origin(traits.name, args, tensor)
        if differentiable and tensor.dtype.is_floating_point and not tensor.is_neg():
            ledger.seen[id(tensor)] = tensor, view
        elif tensor.dtype == torch.bool:
            self._finder.note_origin(traits.name, args, tensor)
        return view

    def note_backward(self, roots: Tensor | Sequence[Tensor]) -> None:
        self._record.local += self._late_branches
        self._late_branches = []
        for root in tensors_in([roots]):
            self._add_root(root)

    def note_count(self, tensor: Tensor) -> None:
        if not self._record.roots and self._selections.counts_by_value(tensor):
            self._record.is_held = True

    def note_leak(self, tensor: Tensor, how: str, *, is_verdict: bool = False) -> None:
        ledger, record = self.ledger, self._record
        if ledger.memory_of(tensor) is None:
            return
        is_number = (tensor.is_floating_point() or tensor.is_complex()) and not is_verdict
        if is_guard():
            record.has_guards |= not record.roots
        elif is_number and ledger.scope:
            ledger.scope.has_leaked = True
        elif is_number:
            cause = f"{how} takes a value out of torch"
            self._leaks.append((len(record.calls), Obstacle(cause, call_site(), USE_TORCH)))
        else:
            cause = "Python branches on the variables' values"
            if indices.is_integer(tensor):
                cause = f"{how} takes an index, as from `argmax`, out of torch"
            branch = Obstacle(cause, call_site(), _USE_WHERE)
            if record.roots:
                self._late_branches.append(branch)
            elif ledger.scope:  # A library's own loop or choice of formula: there is no remedy.
                record.is_held = True
            elif is_verdict or tensor is self._last_verdict:
                record.checked = record.checked or branch
            else:
                record.local.append(branch)

    def _add_root(self, root: Tensor) -> None:
        if id(root) in self.ledger.seen and root.numel() == 1:
            self._record.roots.append(self.ledger.seen[id(root)][1])
            return
        self.check_history(root)
        if (number := self.ledger.number_of(root)) is not None and root.numel() == 1:
            self._record.roots.append(view_of(number, root))

    def finish(self, returned: Any) -> Record:
        record, ledger = self._record, self.ledger
        if not record.roots and isinstance(returned, Tensor):
            self._add_root(returned)
        last, needed = prune(record, ledger.n_parameter_storages)
        marks = {mark for place, mark in ledger.marks.items() if place in record.values}
        gates = self._selections.gates
        record.detached = Mark.DETACHED in marks
        record.has_gates = self._has_selected
        # If the loss has no use for a selection, it may be because that is empty just now.
        record.is_held |= Mark.HELD in marks or (bool(gates) and needed.isdisjoint(gates))
        record.leaked = next((leak for at, leak in self._leaks if at <= last), None)
        record.candidates = self._finder.found
        # Gradients through the solution must find each constant that requires grad.
        is_rolled = not ledger.has_constants_with_gradients and roll_up(record, self._device)
        if is_rolled:
            _, needed = prune(record, ledger.n_parameter_storages)
        if is_rolled or self._has_selected:
            renumber(record, needed)
        del self._selections  # It leads back here, and the cycle would keep every tensor alive.
        return record
