"""Long sums, lookups, decompositions and special functions on a device."""

import pytest
import torch
import torch.nn.functional as F
from on_both import assert_alike

from torch_psqn import minimize


def ramp(like, *shape):
    count = torch.Size(shape).numel()
    return torch.linspace(0, 1, count, dtype=like.dtype, device=like.device).view(shape)


def long_sums(x):
    return (x - ramp(x, 288)).square().logsumexp(0) + (x.diff().square().sum() + 1).sqrt()


def lookup(x):
    samples = F.grid_sample(ramp(x, 1, 1, 9, 9), x.view(1, 12, 12, 2), "bicubic", "border", True)
    return (samples - 0.4).square().sum() + x.square().sum()


def polar(x):
    strain = x.view(-1, 3, 3) + torch.eye(3, dtype=x.dtype, device=x.device)
    left, _, right = torch.linalg.svd(strain)
    return (strain - left @ right).square().sum() + (x - ramp(x, 288) / 9).square().sum()


def special(x):
    return (x.exp().lgamma() + (ramp(x, 288) * x.exp()).sqrt() + x.square()).sum()


@pytest.mark.parametrize("loss", [long_sums, lookup, polar, special])
def test_ends_as_on_the_cpu(loss, device):
    start = torch.zeros(288, dtype=torch.float64)
    found = minimize(loss, start.to(device), backend="native")
    assert_alike(found, minimize(loss, start), device)
