"""A Python check that only guards costs neither the split nor a warning."""

import logging
import math
import warnings

import pytest
import torch

from torch_psqn import StructureWarning, minimize

START = torch.linspace(0, 1, 20, dtype=torch.float64)
pytestmark = pytest.mark.filterwarnings("error::torch_psqn.StructureWarning")


def warns(x):
    if torch.isnan(x).any():
        warnings.warn("NaN", stacklevel=1)


def asserts(x):
    assert x.min() > -100, f"out of range: {x}"


def raises(x):
    if not (x.isfinite().all() and torch.allclose(x, x)):
        message = "bad input"
        raise ValueError(message)


def logs(x):
    for part in x.split(10):
        if math.isinf(part.sum().item()) or part.norm() > 1e9:
            logging.getLogger(__name__).debug("large")
            print("large")


def is_sane(x):
    return bool(x.abs().max() < 1e9)


def asks(x):
    if not is_sane(x):
        raise FloatingPointError


def counts(x):
    is_bad = x.isnan().any()
    if is_bad:
        counts.failures += 1


def solved(guard):
    calls = []

    def loss(x):
        calls.append(guard(x))
        return (x - 3).pow(4).sum() + x.diff().square().sum() + x.square().sum()

    result = minimize(loss, START)
    assert result.success
    return result, len(calls)


@pytest.mark.parametrize("guard", [warns, asserts, raises, logs, asks])
def test_a_guard_costs_one_more_run_of_the_closure(guard):
    result, n_calls = solved(guard)
    assert n_calls == 2
    assert torch.equal(result.x, solved(id)[0].x)


def test_a_check_that_might_do_more_is_watched_in_silence():
    torch.testing.assert_close(solved(counts)[0].x, solved(id)[0].x)


def test_a_check_that_changes_the_loss_warns_when_it_does():
    def loss(x):
        total = (x - 3).pow(4).sum()
        if (x > 1.5).any():
            total = total + (x - 1.5).relu().pow(3).sum()
        return total

    with pytest.warns(StructureWarning, match="branches"):
        result = minimize(loss, START)
    assert torch.func.grad(loss)(result.x).abs().max() < 1e-6


def test_an_exception_that_is_caught_is_no_guard():
    def loss(x):
        try:
            assert x.max() < 1.5
        except AssertionError:
            return (x - 2).square().sum()
        return (x - 3).square().sum()

    torch.testing.assert_close(minimize(loss, START).x, torch.full_like(START, 2))
