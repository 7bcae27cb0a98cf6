"""Every private name of torch that the package uses, so that a new release breaks one file.

None is needed for the import. If one has gone, `missing_names` says so, and nothing is recorded.
"""

import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial, partialmethod, wraps
from pkgutil import resolve_name
from types import FunctionType
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ...shared_changes import Change, SharedChanges

missing_names: list[str] = []


def _found(name: str, otherwise: Any = None) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        missing_names.append(name.replace(":", "."))
        return otherwise


if TYPE_CHECKING:
    from torch._ops import OpOverload
    from torch.utils._python_dispatch import TorchDispatchMode
else:
    OpOverload = _found("torch._ops:OpOverload", object)
    TorchDispatchMode = _found("torch.utils._python_dispatch:TorchDispatchMode", object)
Op = OpOverload
tree_flatten = _found("torch.utils._pytree:tree_flatten")
without_recording = _found("torch.utils._python_dispatch:_disable_current_modes")
next_autograd_node: Callable[[], int] = _found("torch.autograd:_get_sequence_nr")
running_autograd_node: Callable[[], Any] = _found("torch._C:_current_autograd_node")
# Whether a tensor is a wrapper of torch.func, with no storage of its own.
is_transformed: Callable[[Tensor], bool] = _found("torch:_C._functorch.is_functorch_wrapped_tensor")
# Whether a tensor is forward mode's stand-in for zeros, which has a history and no memory.
is_zero_tangent: Callable[[Tensor], bool] = _found("torch:Tensor._is_zerotensor")
_count_modes = _found("torch._C:_len_torch_dispatch_stack")
_sparse_indices, _sparse_values = _found("torch:Tensor._indices"), _found("torch:Tensor._values")
_found("torch:UntypedStorage._cdata")
_found("torch:ops.aten.add.Tensor._schema")
_found("torch._C:_FunctionBase._sequence_nr")


class Handler(Protocol):
    """Runs a custom function's `call`, which has these `args`."""

    def apply(self, function: Any, call: Callable[[], Any], args: Sequence[Any]) -> Any: ...

    def forward(self, call: Callable[[], Any], args: Sequence[Any]) -> Any:
        """Only where a call of `apply` may go unseen."""


_handler: ContextVar[Handler | None] = ContextVar("handler", default=None)
_is_applying = ContextVar("is_applying", default=False)


def _apply_function(own: Any, function: type, *args: Any, **kwargs: Any) -> Any:
    apply, handler = partial(own.__get__(None, function), *args, **kwargs), _handler.get()
    if handler is None:
        return apply()
    token = _is_applying.set(True)
    try:
        return handler.apply(function, apply, args)
    finally:
        _is_applying.reset(token)


def _watched_forward(own: Callable[..., Any]) -> Any:
    @wraps(own)  # torch takes the defaults of `apply` from this signature.
    def forward(*args: Any, **kwargs: Any) -> Any:
        call, handler = partial(own, *args, **kwargs), _handler.get()
        if handler is None or _is_applying.get():
            return call()
        return handler.forward(call, (*args, *kwargs.values()))

    return staticmethod(forward)


def _subclasses(kind: type) -> set[type]:
    children: list[type] = kind.__subclasses__()
    return set(children).union(*map(_subclasses, children))


_cold_scripts: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()


def _call_script(own: Any, script: Any, *args: Any, **kwargs: Any) -> Any:
    """A warm script runs fused, behind one autograd node. A copy that is kept cold does not."""
    if _handler.get() is None:
        return own(script, *args, **kwargs)
    owner = [script.owner] if isinstance(script, torch.ScriptMethod) else []
    if script not in _cold_scripts:
        graph = script.inlined_graph
        _cold_scripts[script] = torch._C._create_function_from_graph(script.name, graph)
    rest = script.schema.arguments[len(owner) + len(args) :]
    if any(not (a.name in kwargs or a.has_default_value()) for a in rest):
        return own(script, *args, **kwargs)  # It will complain.
    given = [*owner, *args, *(kwargs.get(a.name, a.default_value) for a in rest)]
    with torch.jit.optimized_execution(False):  # type: ignore[attr-defined]
        return _OWN_SCRIPT_CALL(_cold_scripts[script], *given)


# TorchScript is deprecated, and nothing is amiss once it has gone.
_HAS_SCRIPTS = hasattr(torch._C, "_create_function_from_graph") and hasattr(torch, "ScriptMethod")
_OWN_SCRIPT_CALL: Any = torch.jit.ScriptFunction.__call__ if _HAS_SCRIPTS else None


# While it is, its base sees also the calls of an alias `f = Custom.apply`. From 2.14 it is C++.
_IS_APPLY_PYTHON = hasattr(torch.autograd.Function.apply, "__code__")


def _forward_replacements() -> Iterator[tuple[type, str, Any]]:
    for kind in () if _IS_APPLY_PYTHON else _subclasses(torch.autograd.Function):
        own = vars(kind).get("forward")
        if isinstance(own, staticmethod | FunctionType) and not kind.__module__.startswith(
            "torch."
        ):
            yield kind, "forward", _watched_forward(own.__get__(None, kind))


def _replacements() -> Iterator[tuple[type, str, Any]]:
    function = torch.autograd.Function
    owner = function.__mro__[1] if _IS_APPLY_PYTHON else function
    own = next(vars(base)["apply"] for base in owner.__mro__ if "apply" in vars(base))
    yield owner, "apply", classmethod(lambda *args, **kwargs: _apply_function(own, *args, **kwargs))
    for kind in (torch.jit.ScriptFunction, torch.ScriptMethod) if _HAS_SCRIPTS else ():
        yield kind, "__call__", partialmethod(partial(_call_script, kind.__call__))


_LASTING_REPLACEMENTS = list(_replacements())
# In place while any thread records. The other threads pass straight through them.
_patched = SharedChanges()


def _patches() -> Iterator[tuple[Hashable, Change]]:
    for owner, name, new in (*_LASTING_REPLACEMENTS, *_forward_replacements()):
        yield (owner, name), partial(_patch, owner, name, new)


def _patch(owner: type, name: str, new: Any, undo: ExitStack) -> None:
    undo.callback(_restore, owner, name, vars(owner).get(name))
    setattr(owner, name, new)


def _restore(owner: type, name: str, old: Any) -> None:
    if old is not None:
        setattr(owner, name, old)
    elif name in vars(owner):
        delattr(owner, name)


@contextmanager
def intercepting(handler: Handler) -> Iterator[None]:
    """Pass this thread's calls of custom autograd functions to `handler`, and run scripts cold."""
    token = _handler.set(handler)
    try:
        with _patched.held(_patches()):
            yield
    finally:
        _handler.reset(token)


def is_recording_paused() -> bool:
    return _count_modes() == 0


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports dynamo on first use, which takes seconds.


def may_have_hooks(tensor: Tensor) -> bool:
    return bool(getattr(tensor, "_backward_hooks", True))


def storage_address(tensor: Tensor) -> int:
    storage = tensor.untyped_storage()
    return storage.data_ptr() if missing_names else storage._cdata


def schema(op: Op) -> Any:
    return op._schema


def passes_custom_backward(tensor: Tensor) -> bool:
    """Whether any part of the tensor's history is a custom autograd function."""
    pending, seen = [tensor.grad_fn], set()
    while pending:
        node = pending.pop()
        if isinstance(node, BackwardCFunction):
            return True
        if node is not None and node not in seen:
            seen.add(node)
            pending += [following for following, _ in node.next_functions]
    return False


def sparse_entries(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Indices and values as stored. Coalescing would cost a sort in every closure call."""
    coo = matrix.to_sparse_coo()
    return _sparse_indices(coo), _sparse_values(coo)


def made_before(tensor: Tensor, node: int) -> bool:
    """Whether the tensor's history ends before the autograd node of this number."""
    return tensor.grad_fn is not None and tensor.grad_fn._sequence_nr() < node


def number_of(node: Any) -> int:
    return node._sequence_nr()


def saved_by(node: Any, name: str) -> Any:
    """An argument that a node of autograd keeps, by its name in ATen's schema."""
    return getattr(node, f"_saved_{name}")


def keeps_graph() -> bool:
    """Whether the running backward pass has `retain_graph`."""
    return torch._C._autograd._get_current_graph_task_keep_graph()
