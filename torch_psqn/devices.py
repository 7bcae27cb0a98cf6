"""How the arithmetic of a device differs from the CPU's."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any

import torch

from .shared_changes import SharedChanges

_SHORT_FORMATS = ("tf32", "bf16")
# cusolverDnXsyevBatched fails from about 32,000: https://github.com/mujocolab/mjlab/pull/732
_LARGEST_EIGH_BATCH = 2**14
_switches = SharedChanges()


@cache
def widest_float(device: torch.device) -> torch.dtype:
    """The dtype for long sums: float64, unless the device lacks it, as Apple's MPS does."""
    try:
        torch.ones(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        torch.ones(1, dtype=torch.float32, device=device)  # Any other fault is raised again.
        return torch.float32
    return torch.float64


def widened(tensor: torch.Tensor) -> torch.Tensor:
    """`tensor.double()`, where the device has float64."""
    return tensor.to(widest_float(tensor.device))


def eigh(matrices: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """`torch.linalg.eigh` of a batch [m, n, n]. MPS has none, and cuSOLVER limits the batch."""
    if matrices.is_cpu:
        return torch.linalg.eigh(matrices)
    try:
        parts = [torch.linalg.eigh(part) for part in matrices.split(_LARGEST_EIGH_BATCH)]
    except NotImplementedError:
        parts = [torch.linalg.eigh(matrices.cpu())]
    values, vectors = (torch.cat(side).to(matrices.device) for side in zip(*parts, strict=True))
    return values, vectors


def is_repeatable(device: torch.device) -> bool:
    """Whether the same input gives the same bits. A GPU's atomic sums come in any order."""
    return device.type == "cpu" or torch.are_deterministic_algorithms_enabled()


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep products and convolutions in float32 from rounding to TF32, with its three digits.

    The switches are the process's own, so the last thread to leave sets them back.
    """
    with _switches.held([("precision", _switch_off_short_formats)]):
        yield


def _switch_off_short_formats(undo: ExitStack) -> None:
    cudnn = torch.backends.cudnn
    older: list[tuple[Callable[[], Any], Callable[[Any], None], Any]] = [
        (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"),
        (partial(getattr, cudnn, "allow_tf32"), partial(setattr, cudnn, "allow_tf32"), False),
    ]
    for switch in reversed(_precision_switches()):
        undo.callback(_set_precision, switch, switch.fp32_precision)
    # The older switches move the newer ones too. The reverse would leave them unreadable.
    for read, write, exact in older:
        with suppress(RuntimeError):  # As they are once the user has set the newer ones.
            if (before := read()) != exact:
                undo.callback(write, before)
                write(exact)
    for switch in _precision_switches():
        if switch.fp32_precision in _SHORT_FORMATS:
            switch.fp32_precision = "ieee"


@cache
def _precision_switches() -> list[Any]:
    """Those of torch 2.9 onward, each before the ones that inherit from it."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return []
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    return [backends, cudnn, backends.cuda.matmul, cudnn.conv, mkldnn.matmul, mkldnn.conv]


def _set_precision(switch: Any, precision: str) -> None:
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision
