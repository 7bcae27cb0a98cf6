from types import SimpleNamespace

import pytest
import torch

from torch_psqn.kernels import backend
from torch_psqn.operators import backend_choice

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)


@pytest.fixture
def install(monkeypatch):
    """Replaces the extension modules by stand-ins, or by an error on import."""

    def replace(error=None, has_cuda=True, self_check=lambda device: None):
        def load(name):
            if error is not None:
                raise error
            return SimpleNamespace(has_cuda=has_cuda)

        monkeypatch.setattr(backend, "load", load)
        for name in backend.MODULES:
            monkeypatch.setitem(backend_choice.SELF_CHECKS, name, self_check)

    backend_choice._obstacle.cache_clear()
    yield replace
    backend_choice._obstacle.cache_clear()


def test_a_misspelt_backend_lists_the_choices():
    with pytest.raises(ValueError, match="'auto', 'torch', 'native', not 'nativ'"):
        backend_choice.resolve("nativ", CPU)


def test_the_kernels_are_used_unless_torch_is_asked_for(install):
    install()
    assert [backend_choice.resolve(name, CPU) for name in backend_choice.BACKENDS] == [
        True,
        False,
        True,
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("installation", "device", "reason"),
    [
        ({"error": ModuleNotFoundError()}, CPU, "reinstall it with a C\\+\\+ compiler"),
        ({"has_cuda": False}, CUDA, "built without CUDA"),
        ({}, torch.device("mps"), "CPU and CUDA only"),
    ],
)
def test_missing_kernels_are_an_error_only_when_asked_for(install, installation, device, reason):
    install(**installation)
    assert not backend_choice.resolve("auto", device)
    with pytest.raises(RuntimeError, match=reason):
        backend_choice.resolve("native", device)


def test_kernels_that_fail_to_load_give_a_warning(install):
    install(error=ImportError("undefined symbol"))
    with pytest.warns(RuntimeWarning, match="undefined symbol"):
        assert not backend_choice.resolve("auto", CPU)


def test_each_module_is_checked_once_on_a_gpu_and_never_on_the_cpu(install):
    checked = []
    install(self_check=checked.append)
    assert all(backend_choice.resolve("auto", device) for device in (CPU, CUDA, CUDA))
    assert checked == [CUDA] * len(backend.MODULES)


def test_a_failed_check_warns_once_and_falls_back(install):
    def self_check(device):
        raise AssertionError("wrong sums")

    install(self_check=self_check)
    with pytest.warns(RuntimeWarning, match="wrong sums") as caught:
        assert not backend_choice.resolve("auto", CUDA)
        assert not backend_choice.resolve("auto", CUDA)
    assert len(caught) == 1
    assert backend_choice.resolve("auto", CPU)
    with pytest.raises(RuntimeError, match="wrong sums"):
        backend_choice.resolve("native", CUDA)
