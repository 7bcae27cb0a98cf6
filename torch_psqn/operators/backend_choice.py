"""The choice between torch and the native kernels, which must first prove right on a GPU."""

import functools
import warnings

import torch

from ..devices import full_precision
from ..kernels import backend, sparse, tape
from .dense import DenseOperator
from .limited_memory import LimitedMemoryOperator

BACKENDS = ("auto", "torch", "native")
_OTHER_DEVICE = "there are native kernels for the CPU and CUDA only"


def resolve(backend: str, device: torch.device) -> bool:
    """Return whether `backend` means the native kernels for tensors on `device`."""
    if backend not in BACKENDS:
        choices = ", ".join(map(repr, BACKENDS))
        raise ValueError(f"backend must be one of {choices}, not {backend!r}")
    if backend == "torch":
        return False
    found = obstacle(device)
    if found is not None and backend == "native":
        raise RuntimeError(
            f"backend='native' is not available on {device}: {found}. "
            "Use backend='auto' or backend='torch'."
        )
    if found not in (None, _OTHER_DEVICE):
        _warn_once(found, device)
    return found is None


@functools.cache
def obstacle(device: torch.device) -> str | None:
    """Return why the native kernels cannot run on `device` and how to mend it, or None."""
    if device.type != "cpu" and not backend.is_cuda(device):
        return _OTHER_DEVICE
    try:
        modules = [backend.load(name) for name in backend.MODULES]
        for name in backend.HOST_MODULES:
            backend.load(name)
    except ModuleNotFoundError:
        return "it was installed without its kernels (reinstall it with a C++ compiler)"
    except ImportError as error:
        return f"the kernels failed to load ({error}; reinstall it from source on this machine)"
    if device.type == "cpu":
        return None
    if not all(module.has_cuda for module in modules):
        return "it was built without CUDA (reinstall it from source with nvcc on the PATH)"
    return failed_self_check(device)


def failed_self_check(device: torch.device) -> str | None:
    for name, check in SELF_CHECKS.items():
        try:
            with full_precision():
                check(device)
        except Exception as error:  # However a kernel fails, torch can still do its work.
            return (
                f"the {name} kernels failed their check ({error}; reinstall it from source with an "
                "nvcc that is no newer than the driver, and run `python -m torch_psqn check`)"
            )
    return None


@functools.cache
def _warn_once(reason: str, device: torch.device) -> None:
    warnings.warn(
        f"torch_psqn falls back to torch on {device}, which is slower: {reason}. "
        "Pass backend='torch' to accept that.",
        RuntimeWarning,
        stacklevel=3,
    )


def self_check(device: torch.device) -> None:
    """Raise if the kernels disagree with torch on `device`."""
    generator = torch.Generator().manual_seed(0)
    count, size = 50, 20
    for kind in (DenseOperator, LimitedMemoryOperator):
        for dtype in (torch.float32, torch.float64):
            for k in (3, 40):  # a thread to an element, and a warp
                index = torch.randint(size, (count, k), generator=generator, device="cpu")
                index = index.to(device, torch.int32)
                vectors = torch.randn(3, size + 1, generator=generator, dtype=dtype, device="cpu")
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
