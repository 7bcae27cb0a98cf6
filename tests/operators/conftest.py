import pytest
import torch


@pytest.fixture(params=[False, True], ids=["torch", "native"])
def native(request):
    if request.param:
        pytest.importorskip("torch_psqn.kernels._quasi_newton", reason="the kernels are not built")
    return request.param


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)
