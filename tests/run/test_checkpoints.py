"""A saved run goes on as if it had never stopped."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from make_checkpoint import CASES, path_of
from springs import F64, METHODS, ONE_OF_EACH_KIND, Chain, OpaqueChain, converge, rosenbrock

from torch_psqn import PSQN

pytestmark = pytest.mark.filterwarnings("error", "ignore::torch_psqn.StructureWarning")


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def summary(result):
    fields = {**vars(result), "x": [part.tolist() for part in result.x]}
    return {**fields, "history": [repr(entry[:-1]) for entry in result.history]}


class Valley(Chain):
    def energy(self, u):
        return rosenbrock(u)


class Contact(Chain):
    """Its partition changes with the point."""

    def energy(self, u):
        return rosenbrock(u) + (u[u > 0.05] - 0.05).pow(3).sum()


def assert_resumes(make, between=lambda chain: None, **options):
    """Reloading into a new optimizer before each step must not change a bit."""

    def run(reloads):
        chain = make()
        optimizer = chain.optimizer(max_iter=2, **options)
        for _ in range(4):
            if reloads:
                state = through_a_file(optimizer.state_dict())
                chain.u = chain.u.detach().clone().requires_grad_()
                optimizer = chain.optimizer()
                optimizer.load_state_dict(state)
            between(chain)
            optimizer.step(chain.closure)
        return summary(optimizer.result)

    assert run(True) == run(False)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_bit_for_bit(method):
    assert_resumes(Valley, method=method)


@pytest.mark.parametrize("method", ONE_OF_EACH_KIND)
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (OpaqueChain, {}),
        (Contact, {}),
        (lambda: Valley(dtype=torch.float32), {}),
        (Valley, {"backend": "torch"}),
        (Valley, {"bounds": (np.zeros(12), np.float64(0.5)), "gtol": np.float64(1e-9)}),
        (lambda: Valley(2000), {}),
        (lambda: Valley(2000), {"preconditioner": "cholesky"}),
        (Valley, {"preconditioner": "block-jacobi"}),
    ],
)
def test_other_kinds_of_run_resume_bit_for_bit(make, options, method):
    assert_resumes(make, method=method, **options)


@pytest.mark.parametrize("method", ONE_OF_EACH_KIND)
@pytest.mark.parametrize(
    "change",
    [
        lambda chain: chain.load.mul_(-1.5),
        lambda chain: chain.u.data.add_(0.5),
        lambda chain: chain.right.copy_(chain.right.roll(1)),
        lambda chain: vars(chain).update(left=chain.left[1:], right=chain.right[1:]),
    ],
)
def test_a_changing_problem_resumes_bit_for_bit(change, method):
    assert_resumes(Chain, change, method=method)


def stepped(method="pbfgs", **options):
    chain = Chain()
    optimizer = chain.optimizer(method, max_iter=3, **options)
    optimizer.step(chain.closure)
    return chain, optimizer


def test_a_state_is_a_snapshot_that_holds_the_result_and_can_be_used_twice():
    chain, optimizer = stepped()
    state, u, before = optimizer.state_dict(), chain.u.detach().clone(), summary(optimizer.result)
    ends = []
    for _ in range(3):
        optimizer.step(chain.closure)
        ends.append(chain.u.tolist())
        chain.u.data.copy_(u)
        optimizer.load_state_dict(state)
        optimizer.load_state_dict(optimizer.state_dict())
        assert summary(optimizer.result) == before
    assert ends[0] == ends[1] == ends[2]


def test_a_state_saved_in_a_callback_resumes():
    saved = []
    end, chain = stepped()[0].u, Chain()
    optimizer = chain.optimizer(
        "pbfgs", callback=lambda result: saved.append((result.x[0], optimizer.state_dict()))
    )
    optimizer.step(chain.closure)
    chain.u.data.copy_(saved[0][0])
    optimizer.load_state_dict(saved[0][1])
    optimizer.param_groups[0]["max_iter"] = 2
    optimizer.step(chain.closure)
    assert torch.equal(chain.u, end)


def test_hooks_see_and_may_change_the_whole_state():
    _, optimizer = stepped()
    optimizer.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    fresh, seen = Chain().optimizer(), []
    fresh.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    fresh.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.result.nit))
    assert list(optimizer.state_dict()) == ["wrapped"]
    fresh.load_state_dict(optimizer.state_dict())
    assert seen == [3]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
@pytest.mark.parametrize("callback", [None, lambda _: None, repr])
def test_a_copy_takes_the_same_path_by_itself(clone, callback):
    chain, optimizer = stepped(callback=callback)
    torch.optim.lr_scheduler.StepLR(optimizer, 1)
    other_chain, other = clone((chain, optimizer))
    other.step(other_chain.closure)
    assert not torch.equal(chain.u, other_chain.u)
    optimizer.step(chain.closure)
    assert summary(other.result) == summary(optimizer.result)


def test_a_deep_copy_calls_the_same_callback():
    seen = []
    chain, optimizer = copy.deepcopy(stepped(callback=lambda result: seen.append(result.nit)))
    optimizer.step(chain.closure)
    assert seen == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: Chain(5).optimizer().state_dict(), r"another problem.*\[\[5\]\].*\[\[12\]\]"),
        (lambda: {**stepped()[1].state_dict(), "format_version": 3}, "version 3.*Upgrade"),
        (lambda: torch.optim.LBFGS([Chain().u]).state_dict(), "another optimizer"),
    ],
)
def test_a_foreign_state_is_refused_and_does_no_harm(state, message):
    (chain, optimizer), (twin_chain, twin) = stepped(), stepped()
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(state())
    optimizer.step(chain.closure)
    twin.step(twin_chain.closure)
    assert torch.equal(chain.u, twin_chain.u)


def test_the_state_of_another_loss_is_refused_at_the_first_step():
    x = torch.zeros(12, dtype=F64, requires_grad=True)
    optimizer = PSQN([x])
    optimizer.load_state_dict(stepped()[1].state_dict())
    with pytest.raises(ValueError, match=r"another problem.*step again"):
        optimizer.step(lambda: rosenbrock(x))
    assert not x.any()
    converge(optimizer, lambda: rosenbrock(x))
    assert x.tolist() == pytest.approx([1] * 12)


def assert_holds(state, saved, path=""):
    """Everything in `saved` is in `state`, which may have gained entries."""
    if isinstance(saved, dict):
        for key, value in saved.items():
            assert_holds(state[key], value, f"{path}/{key}")
    elif isinstance(saved, list | tuple):
        for place, pair in enumerate(zip(state, saved, strict=True)):
            assert_holds(*pair, f"{path}/{place}")
    elif isinstance(saved, torch.Tensor):
        assert torch.equal(state, saved), path
    else:
        assert repr(state) == repr(saved), path


@pytest.mark.parametrize("case", CASES)
def test_a_file_of_format_1_opens_whole_and_resumes(case):
    saved = torch.load(path_of(1), weights_only=True)[case]
    state, chain = saved["optimizer"], Chain()
    run = state["psqn"]["run"]
    chain.u.data.copy_(saved["u"])
    # As a later release or another torch will find it.
    run.update(writer=["0.0.1", "2.0.0", 0], ops=["aten::gone"], wiring="")
    optimizer = chain.optimizer()
    optimizer.load_state_dict(state)
    assert_holds(optimizer.state_dict()["psqn"], state["psqn"])
    assert_holds(optimizer.state_dict()["param_groups"], state["param_groups"])
    assert optimizer.result.nit == state["psqn"]["nit"] > 0

    # Other hardware may round the gradient otherwise, which would count as a changed problem.
    optimizer.param_groups[0]["max_iter"] = 0
    optimizer.step(chain.closure)
    point = optimizer.state_dict()["psqn"]["run"]["point"]
    torch.testing.assert_close(point, run["point"])
    run["point"] = point
    state["param_groups"][0]["max_iter"] = run["options"]["max_iter"] = 0
    optimizer.load_state_dict(state)
    optimizer.step(chain.closure)
    resumed = optimizer.state_dict()["psqn"]["run"]
    del run["solver"]["start_sizes"]  # No step is scaled by the start any more.
    for part in ("model", "solver", "box", "options"):
        assert_holds(resumed[part], run[part], part)

    optimizer.param_groups[0]["max_iter"] = 20
    converge(optimizer, chain.closure)
    chain.assert_solved()
