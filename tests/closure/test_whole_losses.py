"""A loss that does not split costs little beyond its own evaluations."""

import pytest
import torch
from torch import nn

from torch_psqn import PSQN, StructureWarning
from torch_psqn.closure.calling import Closure
from torch_psqn.structure.split.expansion import Expander

pytestmark = pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning")


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: (calls.append(name), original(*args))[1])
    return calls


def network_fit(width=16):
    torch.manual_seed(0)
    inputs = torch.randn(40, 16, dtype=torch.float64)
    network = nn.Sequential(nn.Linear(16, width), nn.Tanh(), nn.Linear(width, 1)).double()
    return list(network.parameters()), lambda: (network(inputs) - inputs[:, :1]).square().mean()


def test_a_network_is_given_up_after_a_few_units(monkeypatch):
    parameters, loss = network_fit(200)
    variables = counted(monkeypatch, Expander, "_variable")
    with pytest.warns(StructureWarning, match="all share over 64"):
        PSQN(parameters, max_iter=1).step(loss)
    assert len(variables) < 100


def test_a_whole_loss_is_recorded_rarely_and_takes_the_same_steps(monkeypatch):
    parameters, loss = network_fit()
    at_once = PSQN(parameters, max_iter=30)
    at_once.step(loss)
    parameters, loss = network_fit()
    records, singly = counted(monkeypatch, Closure, "record"), PSQN(parameters, max_iter=1)
    for _ in range(30):
        singly.step(loss)
    assert len(records) <= 7
    assert singly.result.fun == at_once.result.fun
    assert singly.result.nhev == 0


def test_a_loss_that_comes_to_split_is_followed_at_once_and_split_soon():
    parameters, loss = network_fit()
    optimizer = PSQN(parameters, max_iter=1)
    for _ in range(5):
        optimizer.step(loss)

    def plain():
        return sum((p - 1).square().sum() for p in parameters)

    for _ in range(5):
        optimizer.step(plain)
        assert optimizer.result.fun == pytest.approx(plain().item(), abs=1e-20)
    assert optimizer.result.method != "lbfgs-tr"


def test_a_whole_loss_that_loses_its_graph_is_refused():
    parameters, loss = network_fit()
    optimizer = PSQN(parameters, max_iter=1)
    for _ in range(5):
        optimizer.step(loss)
    with pytest.raises(ValueError, match="does not depend"):
        optimizer.step(lambda: loss().detach())
