"""Gradients through a solution, and covariances, are on a device what they are on the CPU."""

import pytest
import torch
from on_both import sheet, string

from torch_psqn import minimize, partition

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def loaded_string(load):
    return lambda u: string(u) + (load * u).mean(), {}


def string_on_a_floor(load):
    return string, {"bounds": (load / 100 - 0.1, None)}


def with_a_long_sum(load):
    return lambda u: string(u) + (load @ u / len(u)).cosh(), {}


def unsplit(load):
    return lambda u: (u - load).cosh().sum() + (u.sort().values[:3] / 9).square().sum(), {}


def gradient(problem, device, dtype=F64, **options):
    load = torch.linspace(0, 1, 320, dtype=dtype, device=device).square().requires_grad_()
    loss, limits = problem(load)
    result = minimize(loss, torch.zeros_like(load), differentiable=True, **limits, **options)
    assert result.success
    (found,) = torch.autograd.grad(result.x.square().sum(), load)
    assert found.device == load.device
    return found.cpu()


def assert_near(found, expected, share):
    torch.testing.assert_close(found, expected, rtol=0, atol=share * expected.abs().max())


@pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning")
@pytest.mark.parametrize("problem", [loaded_string, string_on_a_floor, with_a_long_sum, unsplit])
def test_a_gradient_through_the_solution(problem, device):
    assert_near(gradient(problem, device), gradient(problem, "cpu"), 1e-5)


def test_a_gradient_by_cudss(device, cudss):
    assert_near(gradient(loaded_string, device), gradient(loaded_string, "cpu"), 1e-5)


def test_a_gradient_without_float64(stand_in, device):
    stand_in.has_float64 = False
    with device:
        found = gradient(loaded_string, device, torch.float32, backend="torch")
    assert_near(
        found.double(), gradient(loaded_string, "cpu"), 0.05
    )  # The condition number is 4e4.


def chain(x):
    return (x.diff().sin() - 0.1).square().sum() + (x - 1).square().sum()


@pytest.mark.parametrize("has_float64", [True, False])
@pytest.mark.parametrize("blocks", [None, [[0, 1], [7, 200]]])
@pytest.mark.parametrize(
    ("loss", "shape", "kind"), [(sheet, (15, 15), "likelihood"), (chain, (225,), "least-squares")]
)
def test_a_covariance(loss, shape, kind, blocks, has_float64, stand_in, device):
    def covariance(x, **options):
        positions = None if blocks is None else torch.tensor(blocks, device=x.device)
        return partition(loss, x, **options).covariance(x.flatten(), positions, kind)

    x = minimize(loss, torch.zeros(shape)).x
    stand_in.has_float64 = has_float64
    found = covariance(x.to(device), backend="native" if has_float64 else "torch")
    assert found.device == device
    assert_near(found.cpu(), covariance(x), 1e-4)
