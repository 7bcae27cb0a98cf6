"""What cannot be split gives right answers and one warning. So do very long and deep graphs."""

import sys
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from against_autograd import BACKENDS, assert_agrees, check, random, split_quietly

from torch_psqn import StructureWarning, partition
from torch_psqn.structure.rules import registry
from torch_psqn.structure.split import sizes
from torch_psqn.structure.split.sizes import MAX_DEPTH

N = 24
IMAGE, INPUTS = random(1, 1, 5, 5), random(30, 2)
LINKS = random(N, N).triu().tril(1).to_sparse_csr()


@torch.library.custom_op("psqn_tests::cube", mutates_args=())
def cube(x: torch.Tensor) -> torch.Tensor:
    return x**3


cube.register_autograd(
    lambda ctx, grad: 3 * grad * ctx.saved_tensors[0] ** 2,
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
)


class Circle(torch.autograd.Function):
    @staticmethod
    def forward(radii, angles):
        phases = radii * np.exp(1j * angles.numpy())
        return "phases", torch.tensor(phases.real), torch.tensor(phases.imag)

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*output[1:])

    @staticmethod
    def backward(ctx, _, along_x, along_y):
        x, y = ctx.saved_tensors
        return None, along_y * x - along_x * y


# A term, and what the warning must name.
KEPT_WHOLE = {
    "fft": (lambda x: torch.fft.rfft(x).abs().pow(3).sum(), "fft"),
    "sort": (lambda x: (x.sort().values.diff() ** 2).sum(), "sort"),
    "topk": (lambda x: x.topk(3).values.square().sum(), "topk"),
    "median": (lambda x: x.median() * x[0], "median"),
    "custom_op": (lambda x: cube(x).sin().sum(), "cube"),
    "function_in_numpy": (lambda x: torch.mul(*Circle.apply(np.ones(N), x)[1:]).sum(), "Circle"),
    "sparse_maximum": (lambda x: torch.sparse.mm(LINKS, x[:, None], "amax").sum() ** 2, "sparse"),
    "second_output": (lambda x: torch.linalg.lu(x.view(6, 4)).U.square().sum(), "lu"),
    "complex": (lambda x: torch.complex(x[1:], x[:-1]).acos().abs().sum(), "complex"),
    "wide_maximum": (lambda x: x.repeat(3).sin().amax(), "amax"),
    "large_matrix": (lambda x: (x[:, None] * x + torch.eye(N)).logdet(), "slogdet"),
    "moving_grid": (
        lambda x: F.grid_sample(x[0] * IMAGE, x.view(1, 3, 4, 2) - 1, align_corners=True).sum(),
        "grid_sampler",
    ),
}
BY_VALUE = {
    "branch": (lambda x: x.sin().sum() if x[0] > x[1] else x.cos().sum(), "branches"),
    "argmax": (lambda x: x[x.argmax()] ** 3, "argmax"),
    "item": (lambda x: (x * x[0].item()).sin().sum(), "item"),
    "numpy": (lambda x: (x * torch.tensor(np.cos(x.detach().numpy()))).sin().sum(), "numpy"),
}


def warning_once(*names):
    def split(loss, x0, backend="auto"):
        with pytest.warns(StructureWarning) as caught:
            problem = partition(loss, x0, backend=backend)
        (message,) = [str(w.message) for w in caught if w.category is StructureWarning]
        assert all(name in message for name in (*names, f"{__file__}:")), message
        return problem

    return split


@pytest.fixture(autouse=True)
def no_later_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", StructureWarning)
        yield


def with_chain(term):
    return lambda x: x.diff().pow(4).sum() + 0.5 * term(x)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", KEPT_WHOLE)
def test_other_terms_keep_their_structure(name, backend):
    term, cause = KEPT_WHOLE[name]
    split = warning_once(cause, "To split it")
    stats = check(with_chain(term), (N,), backend=backend, split=split).stats
    assert (stats.n_elements, stats.min_size, stats.max_size) == (N, 2, N)


@pytest.mark.parametrize("name", BY_VALUE)
def test_graphs_that_depend_on_values_are_right_elsewhere(name):
    term, cause = BY_VALUE[name]
    check(with_chain(term), (N,), split=warning_once(cause))


@pytest.mark.parametrize("noisy", [F.dropout, lambda x: x * torch.bernoulli(x / 2)])
def test_randomness_is_drawn_anew(noisy):
    def loss(x):
        torch.manual_seed(0)
        return noisy(x).pow(3).sum()

    check(loss, (N,), split=warning_once("random"))


def test_detached_weights_follow_the_point():
    def loss(x):
        return (x.diff().square() * x[1:].detach().exp()).sum()

    assert check(loss, (N,)).stats.max_size == 2


def test_a_logged_value_is_no_obstacle():
    log = []

    def loss(x):
        fit = x.diff().pow(4).sum()
        log.append(fit.item())
        return fit + x.square().sum()

    assert check(loss, (N,)).stats.max_size == 2


def test_a_rule_that_fails_leaves_the_op_to_autograd(monkeypatch):
    monkeypatch.setitem(registry._RULES, "sin", (lambda: None, False))
    check(with_chain(lambda x: x.sin().sum()), (N,), split=warning_once("`sin`"))


def test_a_network_is_one_element():
    def loss(x):
        return ((INPUTS @ x[:64].view(2, 32)).tanh() @ x[64:] - 1).square().sum()

    assert check(loss, (96,), split=warning_once("share")).stats.n_elements == 1


def test_a_deep_chain_meets_the_stated_limit():
    def loss(x):
        y = x
        for _ in range(max(sys.getrecursionlimit(), MAX_DEPTH) + 1):
            y = y.sin()
        return y.sum() + x.diff().pow(4).sum()

    assert check(loss, (N,), split=warning_once(str(MAX_DEPTH))).stats.min_size == 2


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_chain_within_the_limit_splits(backend):
    def loss(x):
        for _ in range(MAX_DEPTH - 1):
            x = x.sin()
        return x.sum()

    assert check(loss, (N,), backend=backend).stats.max_size == 1


def test_a_long_recurrence_splits_up_to_the_limit(monkeypatch):
    monkeypatch.setattr(sizes, "MAX_DEPTH", 60)

    def loss(controls):
        state, total = 0, 0
        for control in controls:
            state = (state + control).sin() * 0.9
            total = total + state**2
        return total

    assert check(loss, (100,), split=warning_once("chain")).stats.n_elements > 1


@pytest.mark.parametrize(
    ("term", "size", "limit"),
    [
        (lambda x: x.view(2, -1, 3).prod(2).sum(1).sin().sum(), 1200, "over 512 variables"),
        (lambda x: x.cumsum(0).sin().mean(), 4000, "4000 entries"),
    ],
)
def test_wide_elements_meet_the_stated_limits(term, size, limit):
    assert check(with_chain(term), (size,), split=warning_once(limit)).stats.min_size == 2


def test_long_linear_chains_have_no_limit():
    def loss(x):
        buffer = torch.ones(3, dtype=x.dtype)
        buffer[0] = x[0]
        total, constant = 0, torch.zeros_like(x).copy_(x).zero_()
        for k in range(max(sys.getrecursionlimit(), MAX_DEPTH) + 1):
            constant = constant.cos()
            total = (total + x[k % N] ** 2).clone()
        return total + (constant * x**3).sum() + buffer.square().sum()

    x = random(N)
    assert_agrees(split_quietly(loss, x), loss, x + 1)
