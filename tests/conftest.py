"""Say which kernels the tests run on. Without kernels many tests skip, so that can be refused."""

import pytest
import torch

from torch_psqn.kernels import backend
from torch_psqn.operators import backend_choice

CPU = torch.device("cpu")
# A stand-in device changes torch for good, so these run apart, by `make test-device`.
collect_ignore = ["gpu"]


def pytest_addoption(parser):
    parser.addoption(
        "--require-native", action="store_true", help="fail if the native kernels do not load"
    )


def pytest_configure(config):
    if config.getoption("--require-native"):
        try:
            backend_choice.resolve("native", CPU)
        except RuntimeError as error:
            raise pytest.UsageError(f"--require-native: {error}") from error


def pytest_report_header():
    if backend_choice.obstacle(CPU):
        return "native kernels: none"
    tape = backend.load("tape")
    features = f"{tape.simd_level()}, OpenMP {tape.has_openmp}, CUDA {tape.has_cuda}"
    return f"native kernels: {features}, from {tape.__file__}"
