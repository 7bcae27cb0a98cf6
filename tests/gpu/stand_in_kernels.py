"""The CUDA kernels, compiled for the host by cuda_on_host/, serving the stand-in device."""

import ctypes
import os
import subprocess
import sys
import sysconfig
from importlib.machinery import PathFinder
from pathlib import Path
from types import SimpleNamespace

import torch

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build" / f"cuda_on_host.{sys.implementation.cache_tag}"


def build():
    """Incrementally. Little is optimised, as compiling takes longer than the tests run."""
    tools = {**os.environ, "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]}
    options = {
        "PSQN_CUDA_ON_HOST": "ON",
        "CMAKE_BUILD_TYPE": "Unoptimised",
        "Python_EXECUTABLE": sys.executable,
    }
    configure = ["cmake", "-S", ROOT, "-B", BUILD, "-G", "Ninja"]
    configure += [f"-D{name}={value}" for name, value in options.items()]
    for command in (configure, ["cmake", "--build", BUILD]):
        done = subprocess.run(command, env=tools, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"the kernels did not build:\n{done.stdout}{done.stderr}")


def _find_spec(name, *_):
    is_kernel = name.startswith("torch_psqn.kernels._")
    return PathFinder.find_spec(name, [str(BUILD)]) if is_kernel else None


def install(device):
    """Make the package take `device` for a CUDA device, and load these kernels for all devices."""
    from torch_psqn.kernels import backend

    assert not any(name.startswith("torch_psqn.kernels._") for name in sys.modules)
    sys.meta_path.insert(0, SimpleNamespace(find_spec=_find_spec))
    backend.is_cuda = lambda other: other.type == device.type
    torch.Tensor.is_cuda = property(lambda tensor: backend.is_cuda(tensor.device))
    torch.cuda.current_stream = lambda _: SimpleNamespace(cuda_stream=0)


def variable(name):
    """One of cuda_on_host/runtime.cpp."""
    return ctypes.c_long.in_dll(ctypes.CDLL(next(BUILD.glob("libcuda_on_host.*"))), name)
