"""Tests of the device path. They run on a stand-in, or on a real device with `--device cuda`."""

import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from torch_psqn.devices import widest_float
from torch_psqn.linear.cudss import cudss_obstacle

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
pytest.register_assert_rewrite("on_both")


def pytest_addoption(parser):
    parser.addoption("--device", help="a real device, such as cuda; the default is the stand-in")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if config.getoption("--device"):
        return
    if torch.__version__ < "2.13" or (torch.version.cuda and torch.cuda.is_available()):
        raise pytest.UsageError("the stand-in needs torch 2.13 and no GPU in sight: use --device")
    import stand_in_device
    import stand_in_kernels

    if not hasattr(config, "workerinput"):  # xdist's workers start after this has run.
        stand_in_kernels.build()
    stand_in_kernels.install(stand_in_device.DEVICE)


@pytest.fixture
def device(request, monkeypatch):
    """The stand-in starts each test with no cuDSS, and with the same order of its atomic sums."""
    cudss_obstacle.cache_clear()
    widest_float.cache_clear()
    if name := request.config.getoption("--device"):
        return torch.empty(0, device=name).device
    import stand_in_device
    import stand_in_kernels

    stand_in_device.reset()
    stand_in_kernels.variable("seed").value = 0
    monkeypatch.setitem(sys.modules, "nvmath", None)
    return stand_in_device.DEVICE


@pytest.fixture
def stand_in(request, device):
    """The stand-in's state, for tests that no real device can run."""
    if request.config.getoption("--device"):
        pytest.skip("needs the stand-in")
    return sys.modules["stand_in_device"].state


@pytest.fixture
def counting(stand_in):
    """A context that counts synchronisations, and launches of torch's ops and of our kernels."""
    kernels = sys.modules["stand_in_kernels"].variable("launches")

    @contextmanager
    def count():
        counts = SimpleNamespace()
        stand_in.ops = stand_in.synchronisations = kernels.value = 0
        yield counts
        counts.synchronisations, counts.kernels = stand_in.synchronisations, kernels.value
        counts.launches = stand_in.ops + kernels.value

    return count


@pytest.fixture(scope="session")
def nvmath():
    return pytest.importorskip("nvmath")


@pytest.fixture
def cudss(request, nvmath, device, monkeypatch):
    """Make cuDSS available. Return the stand-in's count of calls, or None on a real device."""
    if request.config.getoption("--device"):
        return None
    monkeypatch.setitem(sys.modules, "nvmath", nvmath)
    import stand_in_cudss
    import stand_in_device

    def sparse_csr_tensor(*args, on_host=torch.sparse_csr_tensor, **kwargs):
        is_held = stand_in_device.is_on_device(args[0])
        return (stand_in_device.sparse_csr_tensor if is_held else on_host)(*args, **kwargs)

    monkeypatch.setattr(torch, "sparse_csr_tensor", sparse_csr_tensor)
    stand_in_cudss.install(monkeypatch)
    assert cudss_obstacle(device) is None
    stand_in_cudss.calls.clear()
    return stand_in_cudss.calls


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
