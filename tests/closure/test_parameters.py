"""Parameters of every kind, in one group or several."""

import warnings

import pytest
import torch
from springs import F64, ONE_OF_EACH_KIND, Chain, converge, minimum
from torch import nn

from torch_psqn import PSQN, StructureWarning

pytestmark = pytest.mark.filterwarnings("error")


def leaf(*shape, dtype=F64):
    return torch.zeros(shape, dtype=dtype, requires_grad=True)


def assert_solved(chain, u, atol=1e-6):
    u = u.detach().double()
    torch.testing.assert_close(u, minimum(chain.energy, u), atol=atol, rtol=0)


@pytest.mark.parametrize("method", ONE_OF_EACH_KIND)
def test_odd_parameters_together(method):
    chain, buffer = Chain(), torch.zeros(6, dtype=F64)
    scalar, empty, unused = leaf(), leaf(0, 3), torch.ones(2, dtype=F64, requires_grad=True)
    transposed = torch.zeros(2, 3, dtype=F64).T.requires_grad_()
    even, odd = buffer[::2].requires_grad_(), buffer[1:4:2].requires_grad_()
    frozen = nn.Parameter(torch.tensor(2.0, dtype=F64), requires_grad=False)

    def u():
        parts = scalar, empty, transposed, even, odd
        return frozen * torch.cat([part.flatten() for part in parts])

    groups = [{"params": [scalar, empty, unused, frozen]}, {"params": [transposed, even, odd]}]
    converge(PSQN(groups, method), lambda: chain.energy(u()))
    assert_solved(chain, u())
    assert (unused.tolist(), frozen.item(), buffer[5].item()) == ([1, 1], 2, 0)
    assert transposed.stride() == (1, 3)


def test_adding_freezing_and_thawing():
    a, b = leaf(2), leaf(2)
    optimizer = PSQN([a])

    def solve():
        converge(optimizer, lambda: ((a - b) ** 2 + (a - 3) ** 2 + (b - target) ** 2).sum())
        return a[0].item(), b[0].item()

    target = 0
    assert solve() == pytest.approx((1.5, 0))
    optimizer.add_param_group({"params": b})
    assert solve() == pytest.approx((2, 1))
    a.requires_grad_(False)
    target = 6
    assert solve() == pytest.approx((2, 4))
    a.requires_grad_(True)
    assert solve() == pytest.approx((4, 5))


def test_bounds_are_per_group():
    a, b = leaf(2), leaf(2)
    optimizer = PSQN([{"params": [a], "bounds": (None, 1)}, {"params": [b], "name": "free"}])
    converge(optimizer, lambda: ((a - 3) ** 2 + (b - 3) ** 2).sum())
    assert a.tolist() + b.tolist() == pytest.approx([1, 1, 3, 3])


def test_a_shared_parameter_is_one_variable():
    first, second = nn.Linear(1, 1, bias=False).double(), nn.Linear(1, 1, bias=False).double()
    second.weight = first.weight
    nn.init.ones_(first.weight)
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = PSQN([first.weight, second.weight])
    converge(optimizer, lambda: (second(first(torch.ones(1, dtype=F64))) - 9).square().sum())
    assert first.weight.item() == pytest.approx(3)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_complex_parameters(dtype):
    z, target = leaf(2, dtype=dtype), torch.tensor([1 + 2j, -3j], dtype=dtype)
    converge(PSQN([z]), lambda: (1j * z - target).abs().square().sum())
    torch.testing.assert_close(z.detach(), target / 1j)


def test_parameters_of_two_precisions():
    chain, a, b = Chain(), leaf(6, dtype=torch.float32), leaf(6)
    converge(PSQN([a, b]), lambda: chain.energy(torch.cat([a, b])))
    assert_solved(chain, torch.cat([a, b]), atol=1e-4)
    assert (a.dtype, a.grad.dtype) == (torch.float32, torch.float32)


def test_a_model_may_change_its_precision_between_steps():
    chain, model = Chain(), nn.ParameterList([torch.zeros(12)])
    optimizer = PSQN(model.named_parameters())
    optimizer.step(lambda: chain.energy(model[0]))
    model.double()
    converge(optimizer, lambda: chain.energy(model[0]))
    assert_solved(chain, model[0], atol=1e-9)


@pytest.mark.parametrize(
    "parametrize",
    [
        lambda layer: nn.utils.parametrize.register_parametrization(layer, "weight", nn.Softplus()),
        nn.utils.parametrizations.weight_norm,
        nn.utils.parametrizations.orthogonal,
    ],
)
def test_parametrizations(parametrize):
    warnings.simplefilter("ignore", StructureWarning)
    torch.manual_seed(0)
    layer = parametrize(nn.Linear(3, 1, bias=False).double())
    target = torch.tensor([[1.0, 2, 2]], dtype=F64) / 3
    converge(PSQN(layer.parameters()), lambda: (layer.weight - target).square().sum())
    torch.testing.assert_close(layer.weight.detach(), target)


def test_tensors_that_are_not_ours_are_constants():
    chain = Chain()
    load = chain.load.requires_grad_()
    before = load.tolist()
    converge(chain.optimizer(), chain.closure)
    assert load.tolist() == before
    chain.load = load.detach()
    chain.assert_solved()


def test_autocast_around_a_step_is_turned_off():
    torch.manual_seed(0)
    x, matrix = leaf(3, dtype=torch.float32), torch.randn(8, 3)
    targets = matrix.sum(1)
    with torch.autocast("cpu"):
        converge(
            PSQN([x], "plbfgs"), lambda: ((matrix @ x[:, None])[:, 0] - targets).square().sum()
        )
        assert torch.is_autocast_enabled("cpu")
    torch.testing.assert_close(x.detach(), torch.ones(3), atol=1e-4, rtol=0)
