"""The choice between torch and the native kernels, which must first prove right on a GPU."""

import functools
import warnings

import torch

from ..kernels import backend, sparse, tape
from .dense import DenseOperator
from .limited_memory import LimitedMemoryOperator

BACKENDS = ("auto", "torch", "native")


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
def _obstacle(device: torch.device) -> str | None:
    """Return why the native kernels cannot run on `device`, or None if they can."""
    if device.type not in ("cpu", "cuda"):
        return "there are native kernels for the CPU and CUDA only"
    try:
        modules = [backend.load(name) for name in backend.MODULES]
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
    for name, check in SELF_CHECKS.items():
        try:
            check(device)
        except Exception as error:  # However a kernel fails, torch can still do its work.
            return _warn_of_fallback(f"the {name} kernels failed their check ({error})", device)
    return None


def _warn_of_fallback(reason: str, device: torch.device) -> str:
    message = f"torch_psqn falls back to torch on {device}: {reason}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return reason


def self_check(device: torch.device) -> None:
    """Raise if the kernels disagree with torch on `device`."""
    generator = torch.Generator().manual_seed(0)
    count, size = 50, 20
    for kind in (DenseOperator, LimitedMemoryOperator):
        for dtype in (torch.float32, torch.float64):
            for k in (3, 40):  # a thread to an element, and a warp
                index = torch.randint(size, (count, k), generator=generator, device="cpu")
                index = index.to(device, torch.int32)
                vectors = torch.randn(3, size + 1, generator=generator, device="cpu")
                vectors[:, -1] = 0
                *steps, v = vectors.to(device, dtype)
                # Curvatures far from every threshold; the negative ones make SR1 updates.
                curvatures = torch.linspace(2, 3, k, dtype=dtype, device=device).repeat(count, 1)
                curvatures[::2] *= -1
                products = []
                for native in (True, False):
                    operator = kind(index, size, dtype, rule="se", native=native, rescale=False)
                    for step in steps:
                        operator.update(step, curvatures * step[index])
                    products.append(torch.zeros_like(v))
                    operator.add_product(v, products[-1])
                found, expected = (product[:-1] for product in products)
                error = float((found - expected).norm() / expected.norm())
                if not error <= torch.finfo(dtype).eps ** 0.5:
                    raise RuntimeError(f"{kind.__name__} is off by {error:.1e} in {dtype}, k = {k}")


SELF_CHECKS = {"tape": tape.self_check, "sparse": sparse.self_check, "quasi_newton": self_check}
