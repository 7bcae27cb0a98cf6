"""Every private name of torch that the package uses, so that a new release breaks one file."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

Op = torch._ops.OpOverload
pytree = _pytree
without_recording = _disable_current_modes
_OWN_APPLY = vars(torch.autograd.Function)["apply"]


def _framed_apply(cls: type, *args: Any, **kwargs: Any) -> Any:
    return _OWN_APPLY.__get__(None, cls)(*args, **kwargs)


_APPLY = getattr(torch.autograd.Function.apply, "__code__", _framed_apply.__code__)


@contextmanager
def functions_framed() -> Iterator[None]:
    """From torch 2.14 `Function.apply` has no Python frame, so lend it one for a while."""
    function: Any = torch.autograd.Function
    if _APPLY is _framed_apply.__code__:
        function.apply = classmethod(_framed_apply)
    try:
        yield
    finally:
        if _APPLY is _framed_apply.__code__:
            function.apply = _OWN_APPLY


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports dynamo on first use, which takes seconds.


def storage_address(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def schema(op: Op) -> Any:
    return op._schema


def has_custom_backward(tensor: Tensor) -> bool:
    return isinstance(tensor.grad_fn, BackwardCFunction)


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
    return coo._indices(), coo._values()


def next_autograd_node() -> int:
    return torch.autograd._get_sequence_nr()  # type: ignore[attr-defined]


def made_before(tensor: Tensor, node: int) -> bool:
    """Whether the tensor's history ends before the autograd node of this number."""
    return tensor.grad_fn is not None and tensor.grad_fn._sequence_nr() < node


def autograd_node_of(tensor: Tensor) -> int:
    return -1 if tensor.grad_fn is None else tensor.grad_fn._sequence_nr()


def running_autograd_node() -> Any:
    return torch._C._current_autograd_node()


def number_of(node: Any) -> int:
    return node._sequence_nr()


def saved_by(node: Any, name: str) -> Any:
    """An argument that a node of autograd keeps, by its name in ATen's schema."""
    return getattr(node, f"_saved_{name}")


def keeps_graph() -> bool:
    """Whether the running backward pass has `retain_graph`."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


def running_function() -> FrameType | None:
    """The frame of the outermost `autograd.Function.apply` in progress."""
    found = None
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code is _APPLY:
            found = frame
        frame = frame.f_back
    return found


def function_call(
    frame: FrameType, op: Op | None, args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[Any, Sequence[Any]] | None:
    """What to call, and with what, to repeat a running function whose first op is `op`."""
    function = frame.f_locals["cls"]
    if function.__name__.startswith("GeneratedBackwardFor"):  # From torch.library.custom_op.
        function = op
    elif function.__module__.startswith("torch."):  # Checkpointing, say, calls back into the loss.
        return None
    else:
        args, kwargs = frame.f_locals["args"], frame.f_locals["kwargs"]
    is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor
    if kwargs or any(isinstance(argument, Tensor) and is_wrapped(argument) for argument in args):
        return None
    # A callback may reach the variables by another way than the arguments.
    return None if any(map(callable, args)) else (function, args)
