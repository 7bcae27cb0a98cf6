"""A rank that raises or dies ends the others with an error, and leaves the parameters whole."""

import fault_scenarios
import pytest
import torch.distributed as dist
from fault_scenarios import FAULTS, FOR_THREE, STRIKES
from forked_ranks import notes_of
from shared_losses import Sheet
from verdicts import assert_optimal

from torch_psqn.distributed.wire import is_killed_by_timeout

MESSAGES = {
    "closure": "ZeroDivisionError",
    "no closure": "needs a closure",
    "nan": "nan at the start",
    "callback": "in the callback",
    "option": "differ in their option gtol",
    "bounds": "differ in their bounds",
    "parameters": "differ in their parameters",
}


def found(name, size=2):
    return notes_of(fault_scenarios)[name, size]


@pytest.mark.parametrize(
    ("kind", "size"), [(k, n) for k in FAULTS for n in (2, 3) if n == 2 or k in FOR_THREE]
)
def test_a_fault_on_one_rank_raises_on_all_and_they_can_go_on(kind, size):
    outcomes = found(kind, size)
    for outcome in outcomes:
        assert MESSAGES[kind] in outcome["error"]
        assert outcome["is_accepted"] if kind == "parameters" else outcome["u"] == outcomes[0]["u"]
    assert outcomes[0]["is_accepted"]
    assert_optimal([outcome["later"] for outcome in outcomes])


@pytest.mark.parametrize("kind", STRIKES)
def test_wherever_a_step_is_struck_all_end_at_one_accepted_point(kind):
    first, last = found(kind)
    assert isinstance(first, dict), first
    for (told, u, rise), (own, other_u, _) in zip(first["struck"], last["struck"], strict=True):
        assert own.startswith("MemoryError" if kind == "exception" else "KeyboardInterrupt")
        assert told.endswith(own)
        assert u == other_u
        assert rise <= 0
    assert len({rise < 0 for _, _, rise in first["struck"]}) == 2
    assert_optimal([first["later"], last["later"]], Sheet(14, stiffness=10))


@pytest.mark.parametrize("size", [2, 3])
def test_a_dead_rank_is_an_error_on_the_others(size):
    for outcome in found("death", size)[:-1]:
        assert "has died" in outcome["error"]
        assert outcome["is_accepted"]


def test_a_rank_that_hangs_is_an_error_on_all_after_the_timeout():
    for outcome in found("hang"):
        assert "does not answer" in outcome["error"]
        assert outcome["is_accepted"]


@pytest.mark.parametrize(
    ("backends", "blocking", "is_killed"),
    [("cuda:nccl", "0", True), ("cuda:nccl", "1", False), ("cpu:gloo,cuda:nccl", "0", False)],
)
def test_we_know_when_nccl_would_end_the_process(monkeypatch, backends, blocking, is_killed):
    monkeypatch.setattr(dist, "get_backend_config", lambda _: backends)
    monkeypatch.setenv("TORCH_NCCL_BLOCKING_WAIT", blocking)
    assert is_killed_by_timeout(None) == is_killed
