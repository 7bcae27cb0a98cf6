"""Each error names its cause and its remedy, and leaves the parameters whole."""

import numpy as np
import pytest
import torch
from springs import F64, Chain, converge

from torch_psqn import PSQN, StructureWarning, minimize

pytestmark = pytest.mark.filterwarnings("error")


def with_backward(loss):
    loss.backward()
    return loss


def under(mode, function):
    def closure(u):
        with mode:
            return function(u)

    return closure


FOREIGN = torch.ones(2, requires_grad=True)
BAD_LOSSES = {
    "vector": (lambda u: u**2, r"scalar.*\(12,\).*sum"),
    "vector, backward": (lambda u: with_backward(u**2), "scalar.*sum"),
    "none": (lambda u: u.sum().backward(), "returned NoneType. Return the loss"),
    "tuple": (lambda u: (u.sum(), u), "returned tuple. Return the loss"),
    "complex": (lambda u: u.sum() * 1j, "complex.*real"),
    "nan": (lambda u: (u - 1).log().sum(), "nan at the start.*domain"),
    "infinite": (lambda u: with_backward((1 / u).sum()), "inf at the start.*domain"),
    "nan gradient": (lambda u: u.sqrt().sum(), "gradient.*at the start.*sqrt"),
    "constant": (lambda u: torch.ones(()), "does not depend.*inside the closure"),
    "constant, backward": (lambda u: with_backward(torch.ones(())), "does not depend"),
    "number": (lambda u: u.exp().sum().item(), "does not depend.*item"),
    "detached": (lambda u: u.exp().sum().detach(), "does not depend.*detach"),
    "no_grad": (under(torch.no_grad(), lambda u: u.exp().sum()), "does not depend.*no_grad"),
    "of others": (lambda u: with_backward(FOREIGN.exp().sum()), "does not depend"),
    "cleared": (lambda u: (with_backward(u.exp().sum()), u.grad.zero_())[0], "zero_grad.*before"),
    "a count": (lambda u: (u > 0).sum(), "does not depend"),
    "half": (lambda u: u.half().exp().sum(), "float16.*float32"),
    "autocast": (
        under(torch.autocast("cpu"), lambda u: (torch.eye(12) @ u.float()[:, None]).exp().sum()),
        "autocast.*float32",
    ),
}


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("name", BAD_LOSSES)
def test_a_bad_loss_is_explained_and_does_no_harm(name, is_first):
    (loss, message), chain = BAD_LOSSES[name], Chain()
    optimizer = chain.optimizer("pbfgs")
    if not is_first:
        optimizer.step(chain.closure)
    chain.u.data.zero_()
    gradient = chain.u.grad = torch.ones_like(chain.u)
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.step(lambda: loss(chain.u))
    assert not chain.u.any()
    assert chain.u.grad is gradient and (gradient == 1).all()
    converge(optimizer, chain.closure)
    chain.assert_solved()


@pytest.mark.parametrize("style", ["returned", "backward", "spent", "part", "view"])
def test_a_loss_from_outside_the_closure(style):
    chain = Chain()
    loss, part = chain.energy(chain.u), chain.u.exp()
    if style == "spent":
        loss.backward()
    closure = {
        "returned": lambda: loss,
        "part": lambda: with_backward(chain.energy(part)),
        "view": lambda: chain.energy(chain.u) + part[:2].sum(),
    }.get(style, lambda: with_backward(loss))
    with pytest.raises(ValueError, match=r"outside the closure.*inside the closure"):
        chain.optimizer().step(closure)
    assert not chain.u.any()


@pytest.mark.parametrize("arguments", [(), (torch.ones(()),)])
def test_no_closure(arguments):
    with pytest.raises(TypeError, match=r"needs a closure.*step\(closure\)"):
        Chain().optimizer().step(*arguments)


BAD_OPTIONS = [
    ({"method": "pbgfs"}, "method must be one of.*Did you mean 'pbfgs'"),
    ({"method": "PSR1"}, "Did you mean 'psr1'"),
    ({"maxiter": 3}, "no option 'maxiter'. Did you mean 'max_iter'"),
    ({"preconditioner": "jacoby"}, "Did you mean 'jacobi'"),
    ({"backend": "cuda"}, "backend must be one of"),
    ({"max_iter": -1}, "max_iter.*at least 0"),
    ({"max_iter": 2.5}, "max_iter.*whole"),
    ({"memory": 0}, "memory.*at least 1"),
    ({"gtol": float("nan")}, "gtol.*at least 0"),
    ({"gtol": "1e-3"}, "gtol must be a number"),
    ({"gtol": np.ones(2)}, "gtol must be a number"),
    ({"callback": 1}, "callback must be a function"),
    ({"process_group": "world"}, "process_group.*init_process_group"),
    ({"bounds": (1, 0)}, "crossed.*low <= high"),
    ({"bounds": (float("nan"), 0)}, "NaN.*low <= high"),
    ({"bounds": (torch.zeros(5), None)}, r"\(5,\).*\(3,\).*broadcast"),
    ({"bounds": [(0, 1)] * 3}, r"pair \(low, high\)"),
]


@pytest.mark.parametrize(("options", "message"), BAD_OPTIONS)
def test_a_bad_option(options, message):
    x = torch.ones(3, requires_grad=True)
    with pytest.raises((TypeError, ValueError), match=message):
        PSQN([x], **options)
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(torch.sum, x, **options)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"params": torch.ones(2, dtype=torch.int64)}, r"int64.*integers.*float\(\)"),
        ({"params": torch.ones(2).half()}, r"float16.*half precision.*float\(\)"),
        ({"params": torch.ones(2).bfloat16()}, "bfloat16"),
        ({"params": torch.ones(2).to_sparse()}, "sparse.*to_dense"),
        ({"params": torch.ones(2, device="meta")}, r"devices \(cpu, meta\).*one device"),
        ({"method": "pse"}, "conflict in the option method.*PSQN itself"),
        ({"max_iter": 3}, "conflict in the option max_iter"),
        ({"bound": (0, 1)}, "Did you mean 'bounds'"),
        ({"maximize": True}, "maximize.*negate the loss"),
        ({"callback": print}, "PSQN itself"),
        ({"history_size": "many"}, "history_size must be a number"),
        ({"line_search_fn": "armijo"}, "line_search_fn.*leave it out"),
    ],
)
def test_a_bad_group_is_not_added(group, message):
    chain = Chain()
    optimizer = chain.optimizer()
    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.add_param_group({"params": torch.ones(2, requires_grad=True), **group})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (lambda x: [x], "no parameter requires grad.*requires_grad_"),
        (lambda x: [x.expand(2, 3).requires_grad_()], "overlap.*clone"),
        (lambda x: [x[:2].requires_grad_(), x[1:].requires_grad_()], "overlap.*same tensor"),
        (lambda x: [x.requires_grad_(), (x / 0).detach().requires_grad_()], "3 variables are NaN"),
    ],
)
def test_parameters_that_cannot_be_solved_for(parameters, message):
    parameters = parameters(torch.ones(3))
    with pytest.raises(ValueError, match=message):
        PSQN(parameters).step(lambda: parameters[0].square().sum())


@pytest.mark.parametrize(
    "x0",
    [
        [1, 2],
        [1.0, torch.tensor(2.0, requires_grad=True)],
        np.array([1, 2]),
        np.array([2.0, 1.0])[::-1],
        np.array([1.0, 2.0], ">f8"),
        np.broadcast_to(1.0, 2),
    ],
)
def test_arrays_and_lists_are_starts(x0):
    before = repr(x0)
    result = minimize(lambda x: (x - 3).square().sum(), x0)
    torch.testing.assert_close(result.x, torch.full((2,), 3, dtype=F64))
    assert repr(x0) == before


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ([], "empty"),
        ([[1.0], [1.0, 2.0]], "rows of one length.*tuple"),
        ({"x": "one"}, "must hold numbers"),
        (torch.ones(2, dtype=torch.int32), r"integers.*float\(\)"),
    ],
)
def test_a_bad_start(x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(torch.sum, x0)


def test_minimize_reports_a_non_finite_start():
    with pytest.warns(RuntimeWarning, match="nan at the start") as caught:
        result = minimize(lambda x: x.log().sum(), [-1.0])
    assert (result.status, result.x.item(), len(caught)) == ("non_finite", -1, 1)


def wide(x):
    return (x.unfold(0, 40, 10) - 1).square().sum(1).add(1).sqrt().sum()


def test_past_the_budget_auto_takes_a_cheaper_model_and_a_named_method_refuses():
    x = torch.zeros(400, dtype=F64, requires_grad=True)
    optimizer = PSQN([x], "pbfgs", memory_budget=200_000)
    with pytest.raises(MemoryError, match=r"needs about.*[\d,]{7} bytes.*memory_budget"):
        optimizer.step(lambda: wide(x))
    assert not x.any()
    optimizer.param_groups[0]["method"] = "auto"
    converge(optimizer, lambda: wide(x))
    assert optimizer.result.method in ("plse", "lbfgs-tr")
    assert minimize(wide, x * 0).method not in ("plse", "lbfgs-tr")
    torch.testing.assert_close(x.detach(), torch.ones_like(x))


def test_a_deep_graph_meets_a_stated_limit():
    def loss(x):
        for _ in range(1500):
            x = x.sin()
        return (x - 0.02).square().sum()

    with pytest.warns(StructureWarning, match=r"\d+"):
        result = minimize(loss, [0.01, 0.03], gtol=1e-4)
    assert result.success
