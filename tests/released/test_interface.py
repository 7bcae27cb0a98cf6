"""The released names, arguments, fields and statuses. Entries are added, and never changed."""

import inspect
from dataclasses import fields

import pytest
import torch
from springs import Chain

import torch_psqn
from torch_psqn import PSQN, Result, minimize, partition, problems

REQUIRED = inspect.Parameter.empty
SHARED = dict(
    max_time=None, gtol=None, gatol=None, f_target=None, bounds=None, initial="scaled",
    preconditioner="auto", backend="auto", memory_budget=2**31, callback=None, progress=False,
    process_group=None,
)  # fmt: skip
# The arguments that may come by position, in order, and those that come by name.
SIGNATURES = {
    PSQN: (
        dict(
            params=REQUIRED, method="auto", max_iter=20, max_eval=None, tolerance_grad=None,
            tolerance_change=None, history_size=None, line_search_fn=None,
        ),
        dict(lr=1.0, maximize=False, memory=None, **SHARED),
    ),
    minimize: (
        dict(loss=REQUIRED, x0=REQUIRED, method="auto"),
        dict(max_iter=10_000, max_eval=None, memory=5, **SHARED),
    ),
    partition: (dict(loss=REQUIRED, x0=REQUIRED), dict(backend="auto")),
    problems.get: (dict(name=REQUIRED, n=5000), dict(dtype=torch.float64, device=None)),
}  # fmt: skip
CHOICES = dict(
    method="auto newton gauss-newton pbfgs psr1 pse pcs plbfgs plsr1 plse lbfgs-tr lsr1-tr",
    initial="scaled identity exact",
    preconditioner="auto none jacobi block-jacobi cholesky multigrid",
    backend="auto torch native",
)


def bowl(x):
    return (x - 1).cosh().sum()


def test_names():
    names = {"PSQN", "Result", "StructureWarning", "minimize", "partition"}
    assert names <= set(torch_psqn.__all__) <= set(dir(torch_psqn))
    assert issubclass(torch_psqn.StructureWarning, UserWarning)
    assert len(problems.NAMES) == 65 and isinstance(problems.get("limit", 36), problems.Problem)


@pytest.mark.parametrize("function", SIGNATURES)
def test_arguments(function):
    by_position, by_name = SIGNATURES[function]
    found = inspect.signature(function).parameters
    positional = [p for p in found.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert [p.name for p in positional[: len(by_position)]] == list(by_position)
    released = by_position | by_name
    assert {name: found[name].default for name in released} == released
    assert all(p.default is not REQUIRED or p.name in released for p in positional)


@pytest.mark.parametrize("option", CHOICES)
def test_choices(option):
    for choice in CHOICES[option].split():
        assert Chain().optimizer(**{option: choice}).defaults[option] == choice


def test_fields():
    released = "x fun grad_norm success status message nit nfev njev nhev method models"
    released = [*released.split(), "preconditioner", "history"]
    assert [field.name for field in fields(Result)][: len(released)] == released
    result = minimize(bowl, [0.0])
    nit, fun, grad_norm, *_, seconds = entry = result.history[-1]
    assert " ".join(entry._fields) == "nit fun grad_norm radius accepted cg_iterations seconds"
    assert (nit, fun, grad_norm, seconds > 0) == (result.nit, result.fun, result.grad_norm, True)

    problem = partition(bowl, [0.0] * 9)
    for owner, names in [
        (result, "plot"),
        (problem, "value gradient hvp hessian plot"),
        (problem.stats, "n_variables n_elements n_groups min_size mean_size max_size"),
        (problem.groups[0], "module index data gather"),
    ]:
        assert set(names.split()) <= set(dir(owner))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("status", "loss", "options"),
    [
        ("converged", bowl, {}),
        ("target", bowl, {"f_target": 2.5}),
        ("stalled", lambda x: x.log().sum(), {}),
        ("unbounded", torch.sum, {}),
        ("max_iter", bowl, {"max_iter": 1}),
        ("max_eval", bowl, {"max_eval": 2}),
        ("max_time", bowl, {"max_time": 0}),
        ("non_finite", lambda x: (-x).log().sum(), {}),
        ("callback", bowl, {"callback": lambda result: result.status == "running"}),
    ],
)
def test_statuses(status, loss, options):
    result = minimize(loss, [3.0, 4.0], **options)
    assert (result.status, result.success) == (status, status in ("converged", "target"))


def test_the_status_after_an_exception():
    chain = Chain()
    optimizer = chain.optimizer(callback=lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        optimizer.step(chain.closure)
    assert optimizer.result.status == "interrupted"
