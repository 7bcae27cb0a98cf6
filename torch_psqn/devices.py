"""How the arithmetic of a device differs from the CPU's."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any

import torch

_SHORT_FORMATS = ("tf32", "bf16")


@cache
def widest_float(device: torch.device) -> torch.dtype:
    """The dtype for long sums: float64, unless the device lacks it, as Apple's MPS does."""
    try:
        torch.ones(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        torch.ones(1, dtype=torch.float32, device=device)  # Any other fault is raised again.
        return torch.float32
    return torch.float64


def is_repeatable(device: torch.device) -> bool:
    """Whether the same input gives the same bits. A GPU's atomic sums come in any order."""
    return device.type == "cpu" or torch.are_deterministic_algorithms_enabled()


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep products and convolutions in float32 from rounding to TF32, with its three digits."""
    cudnn = torch.backends.cudnn
    older: list[tuple[Callable[[], Any], Callable[[Any], None], Any]] = [
        (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"),
        (partial(getattr, cudnn, "allow_tf32"), partial(setattr, cudnn, "allow_tf32"), False),
    ]
    with ExitStack() as undo:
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
        yield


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
