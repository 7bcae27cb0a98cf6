"""Two and three real processes on loopback, against one process."""

import os
import pickle
import socket
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import rank_scenarios
import torch
from rank_scenarios import FAULTS, FOR_THREE, INTERRUPTS, METHODS, MORE_METHODS, SHARES
from shared_losses import PROBLEMS, Sheet

from torch_psqn import minimize

HERE = Path(__file__).parent
LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
ENVIRONMENT = {**os.environ, "GLOO_SOCKET_IFNAME": LOOPBACK, "OMP_NUM_THREADS": "1"}
both_sizes = pytest.mark.parametrize("size", [2, 3])


def with_sizes(names):
    return [(name, size) for name in names for size in (2, 3) if size == 2 or name in FOR_THREE]


def read(path):
    with path.open("rb") as file:
        while file.peek():
            yield pickle.load(file)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """found(name, size) lists what each rank noted. All scenarios share one set of processes."""

    @cache
    def run(size):
        folder = tmp_path_factory.mktemp("ranks")
        command = [sys.executable, rank_scenarios.__file__, folder]
        ranks = [
            subprocess.Popen([*command, str(rank), str(size)], env=ENVIRONMENT)
            for rank in range(size)
        ]
        try:
            for process in ranks:
                process.wait(timeout=900)
        finally:
            for process in ranks:
                process.kill()
        return [dict(read(folder / f"{rank}.pickle")) for rank in range(size)]

    return lambda name, size=2: [notes.get(name) for notes in run(size)]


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


SOLVES = [*(f"{n} {m}" for n in PROBLEMS for m in METHODS), *(f"fit {m}" for m in MORE_METHODS)]
ODD_SHARES = [f"{kind} {method}" for kind in SHARES for method in ("auto", "pbfgs")]


@pytest.mark.parametrize(("name", "size"), with_sizes(SOLVES))
def test_uneven_shares_give_the_optimum_of_one_process(found, name, size):
    (problem, method), outcomes = name.split(), found(name, size)
    assert_optimal(outcomes, PROBLEMS[problem]())
    assert method in ("auto", outcomes[0]["method"])


@pytest.mark.parametrize(
    ("name", "size"), with_sizes([*ODD_SHARES, "unsplit newton", "changed_alone"])
)
def test_one_rank_may_be_empty_fall_back_or_partition_again(found, name, size):
    assert_optimal(found(name, size))


def test_gauss_newton_needs_squares_on_one_rank_only(found):
    assert agreed(found("squares_on_one_rank"))["x"] == pytest.approx([1, 1, 1])


def test_bounds(found):
    assert_optimal(found("bounded"), bounds=(None, 0.2))


def test_single_precision(found):
    outcome, alone = agreed(found("float32")), minimize(Sheet().loss, Sheet().start)
    assert outcome["status"] == "converged"
    torch.testing.assert_close(alone.x.new_tensor(outcome["x"]), alone.x, atol=1e-3, rtol=0)


def test_preconditioners_work_across_ranks(found):
    assert_optimal(found("block-jacobi"))
    assert_optimal(found("large"), Sheet(24))
    assert found("block-jacobi")[0]["preconditioner"] == "block-jacobi"
    assert "cholesky" in found("fit auto")[0]["preconditioner"]


def test_ranks_may_differ_in_threads_and_back_end(found):
    assert_optimal(found("mixed back ends"))
    assert_optimal(found("uneven_threads"))
    assert found("uneven_threads")[0]["is_restored"]


@both_sizes
def test_one_ranks_clock_or_callback_stops_all(found, size):
    assert agreed(found("late_alone", size))["status"] == "max_time"
    stopped = agreed(found("stopped_alone", size))
    assert (stopped["status"], stopped["nit"]) == ("callback", 2)


def test_a_product_takes_one_all_reduce(found):
    outcome = agreed(found("all_reduces"))
    others = outcome["calls"] - outcome["nhev"]
    assert 0 < others <= outcome["evaluations"] + 2 * outcome["nit"] + 8 < outcome["nhev"]


@pytest.mark.parametrize("name", [*METHODS, "lbfgs-tr", "deepcopy", "pickle"])
def test_each_rank_resumes_bit_for_bit(found, name):
    agreed([outcome for pair in found(f"resumed {name}") for outcome in pair])


@pytest.mark.parametrize("how", ["alone", "from rank 0"])
def test_ranks_that_load_unevenly_stay_in_step(found, how):
    assert_optimal(found(f"restored {how}"))


MESSAGES = {
    "closure": "ZeroDivisionError",
    "no closure": "needs a closure",
    "nan": "nan at the start",
    "callback": "in the callback",
    "option": "differ in their option gtol",
    "bounds": "differ in their bounds",
    "parameters": "differ in their parameters",
}


@pytest.mark.parametrize(("name", "size"), with_sizes(f"fault {k}" for k in FAULTS + INTERRUPTS))
def test_a_fault_on_one_rank_raises_on_all_and_they_can_go_on(found, name, size):
    kind, outcomes = name.removeprefix("fault "), found(name, size)
    for outcome in outcomes:
        assert MESSAGES.get(kind, "KeyboardInterrupt") in outcome["error"]
        assert outcome["is_accepted"] if kind == "parameters" else outcome["u"] == outcomes[0]["u"]
    assert outcomes[0]["is_accepted"]
    assert_optimal([outcome["later"] for outcome in outcomes])


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("shapes", "differ in their parameter shapes"),
        ("cholesky", "Use 'auto', 'block-jacobi'"),
        ("misspelt", "Did you mean 'pbfgs'"),
        ("no squares", "no least-squares terms"),
        ("all empty", "does not depend on the parameters"),
    ],
)
def test_bad_input_is_refused_on_all_ranks(found, kind, message):
    for error in found(f"refusal {kind}"):
        assert message in error


@both_sizes
def test_a_dead_rank_is_an_error_on_the_others(found, size):
    for outcome in found("death", size)[:-1]:
        assert "has died" in outcome["error"]
        assert outcome["is_accepted"]


def test_the_example_runs_under_torchrun():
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
