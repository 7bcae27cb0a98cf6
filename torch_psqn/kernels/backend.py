"""The compiled modules."""

import functools
import importlib
from types import ModuleType

import torch

MODULES = ("tape", "sparse", "quasi_newton")
HOST_MODULES = ("dense",)  # On a device, torch does their work.


@functools.cache
def load(name: str) -> ModuleType:
    """Return the extension module built from csrc/`name`, or raise ImportError."""
    return importlib.import_module(f"{__package__}._{name}")


def is_cuda(device: torch.device) -> bool:
    return device.type == "cuda"


def stream_handle(device: torch.device) -> int:
    """Return torch's current CUDA stream as the kernels take it; 0 on the CPU."""
    return torch.cuda.current_stream(device).cuda_stream if is_cuda(device) else 0
