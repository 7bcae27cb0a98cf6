"""What devices do that the CPU does not: TF32, no float64, default devices, atomic sums."""

import copy

import pytest
import torch
from on_both import assert_alike, sheet, string
from torch.nn.functional import conv2d

from torch_psqn import PSQN, minimize, partition

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def deblurring(device):
    blur = torch.tensor([[[[1.0, 2, 1], [2, 5, 2], [1, 2, 1]]]], device=device) / 17
    seen = torch.arange(144.0, device=device).square().sin().view(1, 1, 12, 12)

    def loss(image):
        return (conv2d(image, blur, padding=1) - seen).cosh().sum() + image.square().sum() / 10

    return loss, seen.clone()


def turning(device):
    """With constants that the structure pass computes: a function of data, and an inverse."""
    frames = torch.arange(90.0, device=device).square().sin().view(10, 3, 3)
    frames += 3 * torch.eye(3, device=device)

    def loss(x):
        turned = torch.linalg.solve(frames, x) @ frames.cos()
        return (turned - frames.exp().log1p()).cosh().sum() + x.square().sum()

    return loss, torch.full_like(frames, 0.3)


def with_a_remainder(device):
    def loss(x):
        return (x - 1).cosh().sum() + (x.cumprod(0).sort().values / 9).square().sum()

    return loss, torch.linspace(0.1, 0.9, 6, device=device)


def long_string(device):
    return string, torch.zeros(400, device=device)


@pytest.fixture
def tf32_products():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("problem", [deblurring, turning])
def test_tf32_loses_neither_the_split_nor_the_minimum(problem, device, tf32_products):
    assert_alike(minimize(*problem(device)), minimize(*problem("cpu")), device, rel=1e-6)
    assert partition(*problem(device)).stats == partition(*problem("cpu")).stats
    assert torch.backends.cudnn.allow_tf32 and torch.backends.cuda.matmul.allow_tf32


PROBLEMS = [deblurring, turning, long_string, with_a_remainder]


@pytest.mark.parametrize(
    ("problem", "method"), [*((problem, "auto") for problem in PROBLEMS), (turning, "lbfgs-tr")]
)
def test_a_device_without_float64(problem, method, stand_in, device):
    stand_in.has_float64 = False
    options = {"method": method, "backend": "torch"}
    found, expected = (minimize(*problem(where), **options) for where in (device, "cpu"))
    assert_alike(found, expected, device, rel=1e-4)


def test_the_optimizer_without_float64(stand_in, device):
    stand_in.has_float64 = False
    u = torch.zeros(9, 9, device=device, requires_grad=True)
    u.register_hook(lambda gradient: gradient)
    optimizer = PSQN([u], backend="torch", bounds=(-0.05, None), max_iter=100)
    optimizer.step(lambda: (loss := sheet(u), loss.backward())[0])
    assert optimizer.result.success
    assert u.min().item() == pytest.approx(-0.05)


@pytest.mark.parametrize("on_cpu", [False, True], ids=["there", "on the CPU"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_under_a_default_device(problem, on_cpu, device):
    where = torch.device("cpu") if on_cpu else device
    with device:
        found = minimize(*problem(where))
    assert_alike(found, minimize(*problem("cpu")), where, rel=1e-4)


def steps(u, count, state=None):
    u = u.detach().clone().requires_grad_()
    optimizer = PSQN([u], method="newton", max_iter=1)
    if state is not None:
        optimizer.load_state_dict(state)
    for _ in range(count):
        optimizer.step(lambda: sheet(u) + (u[1:] * u[:-1].flip(1)).cosh().sum())
    return u, optimizer


@pytest.mark.parametrize("is_saved", [False, True], ids=["next step", "checkpoint"])
def test_a_resumed_run_keeps_its_region_though_sums_vary(is_saved, device):
    start = torch.arange(225, dtype=F64).square().sin().view(15, 15) * 3
    expected = steps(start, 6)[1].result
    u, optimizer = steps(start.to(device), 3 if is_saved else 6)
    if is_saved:
        optimizer = steps(u, 3, copy.deepcopy(optimizer.state_dict()))[1]
    for found, entry in zip(optimizer.result.history[1:], expected.history[1:], strict=True):
        assert (found.radius, found.fun) == pytest.approx((entry.radius, entry.fun), rel=1e-6)


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_a_deterministic_run_repeats_its_bits(backend, device, cudss, deterministic):
    start = torch.arange(400, dtype=F64, device=device).square().sin().view(20, 20)
    first, second = (minimize(sheet, start, backend=backend) for _ in range(2))
    assert first.success
    assert torch.equal(first.x, second.x)
