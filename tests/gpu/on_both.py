"""Losses that run on any device, and the comparison of a device's result with the CPU's."""

import pytest
from torch.nn.functional import pad
from torch.utils._pytree import tree_leaves


def string(u):
    return (1 + (pad(u, (1, 1)).diff() * len(u)) ** 2).sqrt().mean() + u.mean()


def sheet(u):
    padded = pad(u, (1, 1, 1, 1))
    return sum(padded.diff(dim=axis).square().sum() for axis in (0, 1)) + (u.exp() / 50).sum()


def assert_alike(found, expected, device, rel=1e-7, abs=1e-12):
    assert expected.success
    assert found.status == expected.status
    assert found.fun == pytest.approx(expected.fun, rel=rel, abs=abs)
    assert found.nhev <= 2 * expected.nhev
    assert all(part.device == device for part in tree_leaves(found.x))
