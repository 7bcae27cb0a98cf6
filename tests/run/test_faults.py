"""After an exception, Ctrl-C or a NaN, nothing is lost."""

import gc
import io
import os
import signal
import sys

import pytest
import torch
from springs import F64, ONE_OF_EACH_KIND, Chain, OpaqueChain, converge

import torch_psqn
from torch_psqn import PSQN, StructureWarning, minimize

pytestmark = pytest.mark.filterwarnings("error", "ignore::torch_psqn.StructureWarning")


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
@pytest.mark.parametrize(
    ("kind", "call"), [(Chain, 1), (Chain, 3), *((OpaqueChain, n) for n in (1, 2, 5, 6))]
)
def test_an_exception_in_the_closure_does_not_change_the_path(kind, call, error):
    def path(failing_call):
        chain, points = kind(), [[0] * 12]
        optimizer = chain.optimizer(
            "pbfgs", max_iter=2, callback=lambda r: points.append(r.x[0].tolist())
        )

        def closure():
            loss = chain.closure()
            if chain.calls == failing_call:
                raise error
            return loss

        if failing_call:
            with pytest.raises(error):
                converge(optimizer, closure)
            assert chain.u.tolist() == points[-1]
        converge(optimizer, closure)
        return points

    assert path(call) == path(None)


def interrupted(function, at):
    """Raise KeyboardInterrupt in the package's call number `at`. Return the number of calls."""
    package, calls = os.path.dirname(torch_psqn.__file__), 0

    def trace(frame, event, _):
        nonlocal calls
        # An exception from a trace function skips the `finally` of a generator that it resumes.
        is_generator = frame.f_code.co_flags & 0x20
        if frame.f_code.co_filename.startswith(package) and not is_generator:
            calls += 1
            if calls == at:
                raise KeyboardInterrupt

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        function()
    finally:
        sys.settrace(before)
    return calls


@pytest.mark.parametrize("method", ["auto", "pse", "plbfgs"])
def test_ctrl_c_anywhere_leaves_an_accepted_point_and_a_working_optimizer(method):
    def prepared():
        chain = Chain(4)
        optimizer = chain.optimizer(method, max_iter=2)
        optimizer.step(chain.closure)
        chain.load *= -1
        return chain, optimizer

    chain, optimizer = prepared()
    accepted = [chain.u.tolist()]
    optimizer.param_groups[0]["max_iter"] = 1
    for _ in range(2):
        optimizer.step(chain.closure)
        accepted.append(chain.u.tolist())
    gc.collect()  # The number of calls may grow with the custom functions that are alive.
    chain, optimizer = prepared()
    calls = interrupted(lambda: optimizer.step(chain.closure), None)
    for at in range(1, calls, calls // 20 + 1):
        chain, optimizer = prepared()
        with pytest.raises(KeyboardInterrupt):
            interrupted(lambda: optimizer.step(chain.closure), at)  # noqa: B023
        assert chain.u.tolist() in accepted
        assert torch.is_grad_enabled()
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        if at % 2:
            optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        optimizer.param_groups[0]["max_iter"] = 100
        optimizer.step(chain.closure)
        chain.assert_solved()


def test_a_real_sigint_ends_the_iteration_that_it_meets():
    chain = Chain()

    def callback(result):
        if result.nit == 2:
            signal.raise_signal(signal.SIGINT)

    optimizer = chain.optimizer("pbfgs", callback=callback)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            optimizer.step(chain.closure)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (optimizer.result.status, optimizer.result.nit) == ("interrupted", 2)
    assert optimizer.result.fun == pytest.approx(chain.energy(chain.u).item())


@pytest.mark.parametrize("method", ONE_OF_EACH_KIND)
def test_a_batch_with_nan_is_refused_and_leaves_no_trace(method):
    def end(has_bad_batch):
        chain = Chain()
        optimizer = chain.optimizer(method, max_iter=2)
        optimizer.step(chain.closure)
        if has_bad_batch:
            good, chain.load = chain.load, chain.load * torch.nan
            with pytest.raises(ValueError, match="nan at the start"):
                optimizer.step(chain.closure)
            chain.load = good
        optimizer.step(chain.closure)
        return chain.u.tolist()

    assert end(True) == end(False)


def test_a_closure_that_turns_to_nan_leaves_the_last_accepted_point():
    chain = OpaqueChain()
    optimizer = chain.optimizer(max_iter=200)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        optimizer.step(lambda: chain.closure() * (torch.nan if chain.calls > 3 else 1))
    assert optimizer.result.fun == pytest.approx(chain.energy(chain.u).item())
    converge(optimizer, chain.closure)
    chain.assert_solved()


@pytest.mark.parametrize("method", ONE_OF_EACH_KIND)
def test_nan_beyond_the_domain_never_reaches_the_parameters(method):
    x = torch.full((3,), 5.0, dtype=F64, requires_grad=True)
    converge(PSQN([x], method), lambda: (x - 0.01 * x.log()).sum())
    assert x.tolist() == pytest.approx([0.01] * 3)


def test_a_run_that_cannot_converge_warns_once_at_the_users_line():
    x = torch.ones(2, dtype=F64, requires_grad=True)
    optimizer = PSQN([x], max_iter=100)
    with pytest.warns(RuntimeWarning, match="unbounded") as caught:
        for _ in range(5):
            optimizer.step(lambda: -x.square().sum())
    assert [warning.filename for warning in caught] == [__file__]
    assert x.isfinite().all()


@pytest.mark.parametrize("budget", [{"max_iter": 1}, {"max_eval": 2}, {"max_time": 0}])
def test_a_spent_budget_warns_in_minimize_but_not_in_a_step(budget):
    chain = Chain()
    with pytest.warns(RuntimeWarning, match=f"Raise {next(iter(budget))}") as caught:
        minimize(chain.energy, chain.u, **budget)
    assert [warning.filename for warning in caught] == [__file__]
    optimizer = chain.optimizer(**budget)
    optimizer.step(chain.closure)
    assert [optimizer.result.status] == list(budget)


def test_an_optimizer_gives_one_structure_warning():
    chain = OpaqueChain()
    optimizer = chain.optimizer(max_iter=2)
    with pytest.warns(StructureWarning) as caught:
        for _ in range(3):
            optimizer.step(chain.closure)
            optimizer.add_param_group({"params": torch.ones(1, requires_grad=True)})
    assert len(caught) == 1
