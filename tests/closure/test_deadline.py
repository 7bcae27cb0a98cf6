"""`max_time` cuts a partition short, and the next step completes it."""

import pytest
import torch

from torch_psqn import PSQN
from torch_psqn.closure import tracking


@pytest.mark.filterwarnings("error::torch_psqn.StructureWarning")
def test_a_cut_partition_is_no_obstacle(monkeypatch):
    monkeypatch.setattr(tracking, "_LEAST_SECONDS", 0)
    x = torch.zeros(30, dtype=torch.float64, requires_grad=True)
    optimizer = PSQN([x], max_time=1e-9, max_iter=100)

    def closure():
        return (x - 1).square().sum() + x.diff().pow(4).sum()

    def n_groups():
        return len(optimizer._run.objective.tracker.loss.groups)

    assert optimizer.step(closure) == 30
    assert (optimizer.result.status, n_groups()) == ("max_time", 0)
    optimizer.step(closure)
    assert n_groups() > 0
    optimizer.param_groups[0]["max_time"] = None
    optimizer.step(closure)
    torch.testing.assert_close(x, torch.ones_like(x))
