"""Every private name of torch that the package uses, so that a new release breaks one file."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

Op = torch._ops.OpOverload
without_recording = _disable_current_modes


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


def sparse_entries(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Indices and values as stored. Coalescing would cost a sort in every closure call."""
    coo = matrix.to_sparse_coo()
    return coo._indices(), coo._values()


def next_autograd_node() -> int:
    return torch.autograd._get_sequence_nr()  # type: ignore[attr-defined]


def made_before(tensor: Tensor, node: int) -> bool:
    """Whether the tensor's history ends before the autograd node of this number."""
    return tensor.grad_fn is not None and tensor.grad_fn._sequence_nr() < node
