"""The choice between torch and the native kernels."""

import functools
import importlib
import warnings
from types import ModuleType

import torch

BACKENDS = ("auto", "torch", "native")
MODULES = ("tape", "sparse", "quasi_newton")


def resolve(backend: str, device: torch.device) -> bool:
    """Return whether `backend` means the native kernels for tensors on `device`."""
    if backend not in BACKENDS:
        choices = ", ".join(map(repr, BACKENDS))
        raise ValueError(f"backend must be one of {choices}, not {backend!r}")
    if backend == "torch":
        return False
    obstacle = _obstacle(device)
    if obstacle is not None and backend == "native":
        raise RuntimeError(
            f"backend='native' is not available on {device}: {obstacle}. "
            "Use backend='auto' or backend='torch'."
        )
    return obstacle is None


@functools.cache
def load(name: str) -> ModuleType:
    """Return the extension module built from csrc/`name`, or raise ImportError."""
    return importlib.import_module(f"{__package__}._{name}")


def stream_handle(device: torch.device) -> int:
    """Return torch's current CUDA stream as the kernels take it; 0 on the CPU."""
    return torch.cuda.current_stream(device).cuda_stream if device.type == "cuda" else 0


@functools.cache
def _obstacle(device: torch.device) -> str | None:
    """Return why the native kernels cannot run on `device`, or None if they can."""
    if device.type not in ("cpu", "cuda"):
        return "there are native kernels for the CPU and CUDA only"
    try:
        modules = [load(name) for name in MODULES]
    except ModuleNotFoundError:
        return "torch_psqn was installed without its kernels (reinstall it with a C++ compiler)"
    except ImportError as error:
        return _warn_of_fallback(f"the kernels failed to load ({error})", device)
    if device.type == "cpu":
        return None
    if not all(module.has_cuda for module in modules):
        return "torch_psqn was built without CUDA (reinstall it with nvcc on the PATH)"
    return _failed_self_check(device)


def _failed_self_check(device: torch.device) -> str | None:
    for name in MODULES:
        try:
            importlib.import_module(f"{__package__}.{name}").self_check(device)
        except Exception as error:  # However a kernel fails, torch can still do its work.
            return _warn_of_fallback(f"the {name} kernels failed their check ({error})", device)
    return None


def _warn_of_fallback(reason: str, device: torch.device) -> str:
    message = f"torch_psqn falls back to torch on {device}: {reason}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return reason
