"""Judge what the ranks noted, against one process."""

import pytest
import torch
from shared_losses import Sheet

from torch_psqn import minimize


def agreed(outcomes):
    assert isinstance(outcomes[0], dict), outcomes[0]
    assert all(outcome == outcomes[0] for outcome in outcomes)
    return outcomes[0]


def assert_optimal(outcomes, problem=None, atol=1e-5, **options):
    outcome, problem = agreed(outcomes), problem or Sheet()
    alone = minimize(problem.loss, problem.start, **options)
    assert outcome["status"] == "converged"
    assert outcome["fun"] == pytest.approx(alone.fun, rel=1e-9)
    torch.testing.assert_close(alone.x.new_tensor(outcome["x"]), alone.x, atol=atol, rtol=0)
