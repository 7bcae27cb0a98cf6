from functools import cache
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

    for remembering in (backend_choice.obstacle, backend_choice._warn_once):
        monkeypatch.setattr(backend_choice, remembering.__name__, cache(remembering.__wrapped__))
    return replace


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


@pytest.mark.parametrize(
    ("installation", "device", "remedy"),
    [
        ({"error": ModuleNotFoundError()}, CPU, "reinstall it with a C\\+\\+ compiler"),
        ({"error": ImportError("undefined symbol")}, CPU, "undefined symbol; reinstall"),
        ({"has_cuda": False}, CUDA, "without CUDA .*nvcc on the PATH"),
    ],
)
def test_missing_kernels_warn_once_and_say_how_to_mend_it(install, installation, device, remedy):
    install(**installation)
    with pytest.raises(RuntimeError, match=remedy):
        backend_choice.resolve("native", device)
    with pytest.warns(RuntimeWarning, match=remedy) as caught:
        assert not any(backend_choice.resolve("auto", device) for _ in range(2))
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_there_is_no_warning_where_nothing_can_be_mended_or_torch_was_chosen(install):
    install(error=ModuleNotFoundError())
    assert not backend_choice.resolve("torch", CPU)
    assert not backend_choice.resolve("auto", torch.device("mps"))
    with pytest.raises(RuntimeError, match="CPU and CUDA only"):
        backend_choice.resolve("native", torch.device("mps"))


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
