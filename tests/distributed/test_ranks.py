"""Two and three real processes on loopback, against one process."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest
import rank_scenarios
import torch
from forked_ranks import ENVIRONMENT, notes_of
from rank_scenarios import FOR_THREE, METHODS, PRECONDITIONERS, RELEASED
from shared_losses import PROBLEMS, FarReading, Sheet
from verdicts import agreed, assert_optimal

from torch_psqn import minimize

HERE = Path(__file__).parent
both_sizes = pytest.mark.parametrize("size", [2, 3])


def with_sizes(names):
    return [(name, size) for name in names for size in (2, 3) if size == 2 or name in FOR_THREE]


def found(name, size=2):
    return notes_of(rank_scenarios)[name, size]


SOLVES = [" ".join(pair) for pair in rank_scenarios.SOLVES]
ODD_SHARES = [" ".join(pair) for pair in rank_scenarios.ODD_SHARES]


@pytest.mark.parametrize(("name", "size"), with_sizes(SOLVES))
def test_uneven_shares_give_the_optimum_of_one_process(name, size):
    (problem, method), outcomes = name.split(), found(name, size)
    assert_optimal(outcomes, PROBLEMS[problem]())
    assert method in ("auto", outcomes[0]["method"])


@pytest.mark.parametrize(("name", "size"), with_sizes([*ODD_SHARES, "changed_alone"]))
def test_one_rank_may_be_empty_fall_back_or_partition_again(name, size):
    assert_optimal(found(name, size))


@pytest.mark.parametrize("kind", FarReading.KINDS)
def test_a_rank_gets_every_variable_that_its_loss_reads(kind):
    assert_optimal(found(kind), FarReading(kind))


def test_gauss_newton_needs_squares_on_one_rank_only():
    assert agreed(found("squares_on_one_rank"))["x"] == pytest.approx([1, 1, 1])


def test_all_ranks_are_warned_of_kinks_on_one():
    assert all("loss has kinks" in warning for warning in found("kinks_on_one_rank"))


def test_messages_in_batches_as_for_nccl():
    assert_optimal(found("as_on_nccl"), Sheet(14, stiffness=10))


def test_bounds():
    assert_optimal(found("bounded"), bounds=(None, 0.2))


def test_single_precision():
    outcome, alone = agreed(found("float32")), minimize(Sheet().loss, Sheet().start)
    assert outcome["status"] == "converged"
    torch.testing.assert_close(alone.x.new_tensor(outcome["x"]), alone.x, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("name", "size"), with_sizes(PRECONDITIONERS))
def test_preconditioners_work_across_ranks(name, size):
    assert_optimal(found(name, size), Sheet(14, stiffness=10))
    assert found(name, size)[0]["preconditioner"] == PRECONDITIONERS[name]


@pytest.mark.parametrize(("kind", "name"), rank_scenarios.ODD_CUTS)
def test_strong_preconditioners_take_any_shares(kind, name):
    outcomes, bounds = found(f"{kind} {name}"), (None, 0.7) if kind == "bounded" else None
    assert_optimal(outcomes, Sheet(14, stiffness=10), bounds=bounds)
    assert outcomes[0]["nhev"] < 10 * outcomes[0]["nit"]


def test_a_small_problem_is_factorised_whole():
    assert "cholesky" in found("fit auto")[0]["preconditioner"]


def test_ranks_may_differ_in_threads_and_back_end():
    assert_optimal(found("mixed back ends"))
    assert_optimal(found("uneven_threads"))
    assert found("uneven_threads")[0]["is_restored"]


@both_sizes
def test_one_ranks_clock_or_callback_stops_all(size):
    assert agreed(found("late_alone", size))["status"] == "max_time"
    stopped = agreed(found("stopped_alone", size))
    assert (stopped["status"], stopped["nit"]) == ("callback", 2)


@pytest.mark.parametrize("name", [*METHODS, "lbfgs-tr", "two-level", "deepcopy", "pickle"])
def test_each_rank_resumes_bit_for_bit(name):
    agreed([outcome for pair in found(f"resumed {name}") for outcome in pair])


@pytest.mark.parametrize("how", ["alone", "from rank 0"])
def test_ranks_that_load_unevenly_stay_in_step(how):
    assert_optimal(found(f"restored {how}"))


@pytest.mark.parametrize("name", RELEASED)
def test_what_the_release_saved_resumes(name):
    (make, options), outcomes = RELEASED[name], found(f"released {name}")
    assert_optimal(outcomes, make(), bounds=options.get("bounds"))
    assert outcomes[0]["first"] == [0, 1, 2, 3]
    assert not outcomes[0]["is_dropped"]


def test_what_the_release_pickled_resumes():
    assert_optimal(found("pickled_by_the_release"), Sheet(4))


@pytest.mark.parametrize(("kind", "message"), rank_scenarios.REFUSALS.items())
def test_bad_input_is_refused_on_all_ranks(kind, message):
    for error in found(f"refusal {kind}"):
        assert message in error


def test_the_example_runs_under_torchrun():
    pytest.importorskip("pymetis")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    loopback = ["--master-addr", "127.0.0.1", "--master-port", str(port)]
    example = [HERE.parents[1] / "examples" / "sharded_mesh.py", "--side", "12"]
    run = subprocess.run(
        [*torchrun, *loopback, *example],
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    assert "rank 1 of 2" in run.stdout
    assert "converged" in run.stdout
