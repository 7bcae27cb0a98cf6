"""Tensors as the recorder sees them: windows on storages."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from . import torch_internals as internals
from .record import View

# By the id of a snapshot: itself, and the tensor that it was taken from.
Originals = dict[int, tuple[Tensor, Tensor]]
_originals: ContextVar[Originals | None] = ContextVar("originals", default=None)


def storage_key(tensor: Tensor) -> Any:
    if tensor.layout != torch.strided:
        return id(tensor)
    return internals.storage_address(tensor), tensor.dtype, tensor.is_conj(), tensor.is_neg()


def view_of(storage: int, tensor: Tensor) -> View:
    return View(storage, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))


def tensors_in(arguments: Sequence[Any]) -> list[Tensor]:
    found = []
    for argument in arguments:
        if isinstance(argument, Tensor):
            found.append(argument)
        elif isinstance(argument, list | tuple):
            found += [item for item in argument if isinstance(item, Tensor)]
    return found


@contextmanager
def noting_originals() -> Iterator[Originals]:
    """Of the snapshots taken meanwhile, those of tensors that require grad."""
    found: Originals = {}
    token = _originals.set(found)
    try:
        yield found
    finally:
        _originals.reset(token)


def snapshot(tensor: Tensor) -> Tensor:
    """A copy that later writes cannot reach. Broadcast dimensions stay unexpanded."""
    copy = _copied(tensor)
    if tensor.requires_grad and (originals := _originals.get()) is not None:
        originals[id(copy)] = copy, tensor
    return copy


def _copied(tensor: Tensor) -> Tensor:
    if type(tensor) is not Tensor:
        tensor = tensor.as_subclass(Tensor)
    if 0 not in tensor.stride():
        return tensor.detach().clone(memory_format=torch.contiguous_format)
    compact = tensor.detach()[tuple(slice(None if step else 1) for step in tensor.stride())]
    return compact.clone(memory_format=torch.contiguous_format).expand(tensor.shape)
