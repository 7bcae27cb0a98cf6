"""The versions, kernels and solvers that were found, and their self-checks on a device."""

import importlib.metadata
import platform
from pathlib import Path

import torch

from ..devices import widest_float
from ..kernels import backend
from ..linear.cudss import NOT_INSTALLED, cudss_obstacle
from ..operators.backend_choice import failed_self_check, obstacle

_CPU = torch.device("cpu")
_SOLVERS = ("rslab", "nvmath-python")


def devices() -> list[str]:
    """The names of all but the CPU."""
    if not torch.accelerator.is_available():
        return []
    kind = torch.accelerator.current_accelerator()
    assert kind is not None
    return [f"{kind.type}:{index}" for index in range(torch.accelerator.device_count())]


def describe() -> None:
    _line("torch_psqn", f"{_version('torch-psqn')}, in {Path(__file__).parents[1]}")
    _line("Python", f"{platform.python_version()} on {platform.platform()}")
    threads = f"threads: {torch.get_num_threads()}"
    _line("torch", f"{torch.__version__}; CUDA: {torch.version.cuda or 'none'}; {threads}")
    _line("libraries", _versions("numpy", "scipy"))
    _line("solvers", _versions(*_SOLVERS))
    if obstacle(_CPU) is not None:
        _line("kernels", "none")
        return
    tape = backend.load("tape")
    openmp, cuda = ("yes" if flag else "no" for flag in (tape.has_openmp, tape.has_cuda))
    modules = ", ".join(backend.MODULES + backend.HOST_MODULES)
    _line("kernels", f"{modules}; OpenMP: {openmp}; CUDA: {cuda}")
    _line("SIMD level", tape.simd_level())


def passes_self_checks(device: torch.device) -> bool:
    """A device that has no kernels, or a cuDSS that is not installed, is no failure."""
    is_cuda = backend.is_cuda(device)
    model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    print(f"\n{device}{model}")
    _line("  float64", "yes" if widest_float(device) == torch.float64 else "no")
    if not (is_cuda or device == _CPU):
        _line("  kernels", f"not used: {obstacle(device)}")
        return True
    # On a GPU the checks are part of the choice of the kernels.
    fault = obstacle(device) or (None if is_cuda else failed_self_check(device))
    _line("  kernels", f"FAILED: {fault}" if fault else "agree with torch")
    if not is_cuda:
        return fault is None
    lack = cudss_obstacle(device)
    is_broken = lack is not None and lack != NOT_INSTALLED
    verdict = f"{'FAILED' if is_broken else 'not used'}: {lack}" if lack else "agrees with torch"
    _line("  cuDSS", verdict)
    return fault is None and not is_broken


def _versions(*names: str) -> str:
    return ", ".join(f"{name} {_version(name)}" for name in names)


def _version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _line(label: str, text: str) -> None:
    print(f"{label:<12}{text}", flush=True)
