"""Closures as people write them."""

import warnings

import pytest
import torch
from springs import F64, Chain, converge, minimum, value_and_gradient

from torch_psqn import PSQN, StructureWarning, minimize

pytestmark = pytest.mark.filterwarnings("error")


def bare(chain, optimizer):
    return chain.energy(chain.u)


def without_zero_grad(chain, optimizer):
    loss = chain.energy(chain.u)
    loss.backward()
    return loss


def zeroing_in_place(chain, optimizer):
    optimizer.zero_grad(set_to_none=False)
    return without_zero_grad(chain, optimizer)


def guarded(chain, optimizer):
    if torch.is_grad_enabled():
        optimizer.zero_grad()
    loss = chain.energy(chain.u)
    if loss.requires_grad:
        loss.backward(retain_graph=True)
    return loss


def logging(chain, optimizer):
    loss = chain.closure()
    chain.log = loss.item(), f"{loss:.3f} {chain.u}", chain.u.grad.norm().item(), chain.u.tolist()
    return loss


def logging_a_part(chain, optimizer):
    half = chain.energy(chain.u) / 2
    chain.log = half.item()
    loss = half + half
    loss.backward()
    return loss


def accumulating(chain, optimizer):
    total = 0.0
    for share in (0.25, 0.75):
        loss = share * chain.energy(chain.u)
        loss.backward()
        total += loss.item()
    return total


def clipping(chain, optimizer):
    loss = chain.closure()
    torch.nn.utils.clip_grad_norm_([chain.u], 0.01)
    return loss


def assigning_the_gradient(chain, optimizer):
    loss = chain.energy(chain.u)
    (chain.u.grad,) = torch.autograd.grad(loss, chain.u)
    return loss


STYLES = {
    "detached": lambda chain, _: chain.closure().detach(),
    "float": lambda chain, _: chain.closure().item(),
    "numpy": lambda chain, _: chain.closure().detach().numpy(),
    "one entry": lambda chain, _: chain.closure().view(1),
    **{
        style.__name__: style
        for style in (
            *(bare, without_zero_grad, zeroing_in_place, guarded, logging, logging_a_part),
            *(accumulating, clipping, assigning_the_gradient),
        )
    },
}


@pytest.mark.parametrize("style", STYLES)
def test_every_style_is_split_and_solved(style):
    chain = Chain()
    optimizer = chain.optimizer()
    start = chain.energy(chain.u).item()
    returned = optimizer.step(lambda: STYLES[style](chain, optimizer))
    assert torch.as_tensor(returned, dtype=F64).item() == pytest.approx(start)
    assert optimizer.result.success
    chain.assert_solved()
    chain.load *= -2
    optimizer.step(lambda: STYLES[style](chain, optimizer))
    chain.assert_solved()


@pytest.mark.parametrize("style", STYLES)
def test_a_step_costs_at_most_two_calls_beyond_its_iterations(style):
    chain, calls = Chain(), []
    optimizer = chain.optimizer(max_iter=3)

    def closure():
        calls.append(None)
        return STYLES[style](chain, optimizer)

    optimizer.step(closure)
    calls.clear()
    chain.load *= 1.1
    optimizer.step(closure)
    assert len(calls) <= (5 if style in ("logging_a_part", "accumulating") else 1)


@pytest.mark.parametrize("returned", [lambda loss: loss / 128, lambda loss: -loss.detach()])
def test_what_went_through_backward_is_minimised_whatever_is_returned(returned):
    chain = Chain()
    optimizer = chain.optimizer()
    for _ in range(2):
        chain.load *= -2
        optimizer.step(lambda: returned(chain.closure()))
        chain.assert_solved()


def test_a_compiled_loss_is_recorded_eagerly():
    chain, graphs = Chain(), []
    energy = torch.compile(chain.energy, backend=lambda graph, _: graphs.append(graph) or graph)
    converge(chain.optimizer(), lambda: energy(chain.u))
    chain.assert_solved()
    assert graphs == []


def test_a_step_leaves_the_gradient_at_the_new_point():
    chain = Chain()
    optimizer = chain.optimizer(max_iter=1)
    optimizer.step(chain.closure)
    value, gradient = value_and_gradient(chain.energy, chain.u)
    torch.testing.assert_close(chain.u.grad, gradient)
    assert optimizer.result.fun == pytest.approx(value.item())
    assert torch.equal(optimizer.result.x[0], chain.u)


@pytest.mark.parametrize("how", ["index", "data", "assign", "hook"])
@pytest.mark.parametrize("method", ["auto", "pbfgs"])
def test_a_gradient_mask_holds_even_where_it_starts_as_a_no_op(how, method):
    chain = Chain()
    chain.load[:6] = 0
    free = torch.arange(12) > 0
    if how == "hook":
        chain.u.register_hook(lambda gradient: gradient * free)

    def closure():
        loss = chain.closure()
        if how == "index":
            chain.u.grad[0] = 0
        elif how == "data":
            chain.u.grad.data.mul_(free)
        elif how == "assign":
            chain.u.grad = chain.u.grad * free
        return loss

    with pytest.warns(StructureWarning, match="edits the gradient.*bounds"):
        converge(chain.optimizer(method), closure)
    assert chain.u[0] == 0
    expected = minimum(lambda v: chain.energy(torch.cat([v.new_zeros(1), v])), chain.u[1:])
    torch.testing.assert_close(chain.u[1:].detach(), expected, atol=1e-6, rtol=0)


def test_a_hook_that_only_looks_costs_no_structure():
    chain = Chain()
    chain.u.register_hook(lambda gradient: None)
    converge(chain.optimizer(), chain.closure)
    chain.assert_solved()


@pytest.mark.parametrize("logs", [False, True])
def test_detached_weights_are_renewed_before_a_step_says_converged(logs):
    data = torch.tensor([0.0, 1, 2, 3, 100], dtype=F64)
    centre = torch.tensor(10.0, dtype=F64, requires_grad=True)

    def weights(centre):
        return (1 + (data - centre.detach()).square()).rsqrt()

    def loss(centre):
        terms = weights(centre) * (data - centre).square()
        if logs:
            terms.max().item()
        return terms.sum()

    optimizer = PSQN([centre], max_iter=1000)
    optimizer.step(lambda: loss(centre))
    assert optimizer.result.success
    assert optimizer.result.fun == pytest.approx(loss(centre).item())
    expected = weights(centre) @ data / weights(centre).sum()
    assert centre.item() == pytest.approx(expected.item(), rel=1e-6)
    assert minimize(loss, 10.0).x.item() == pytest.approx(centre.item(), rel=1e-5)


def test_a_number_that_comes_back_is_followed_and_warned_of_once():
    chain = Chain()

    def loss(u):
        return chain.energy(u) * (3 if u[0].item() > 0.1 else 4)

    with pytest.warns(StructureWarning, match="item") as caught:
        converge(optimizer := chain.optimizer(max_iter=2), lambda: loss(chain.u))
    assert len(caught) == 1
    assert optimizer.result.fun == pytest.approx(loss(chain.u).item())
    chain.assert_solved()


@pytest.mark.parametrize("infinity", [float("inf"), torch.tensor(torch.inf), float("nan")])
def test_a_branch_may_guard_the_domain(infinity):
    def loss(x):
        return infinity if (x <= 0).any() else (x - 0.01 * x.log()).sum()

    with pytest.warns(StructureWarning, match="branches"):
        result = minimize(loss, [5.0, 3.0])
    torch.testing.assert_close(result.x, torch.full((2,), 0.01, dtype=F64))


def test_a_random_closure_gets_close_and_is_warned_of_once():
    torch.manual_seed(0)
    chain = Chain()
    optimizer = chain.optimizer(max_iter=5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(6):
            optimizer.step(lambda: chain.energy(chain.u + 1e-3 * torch.randn(12, dtype=F64)))
    (warning,) = (warning for warning in caught if warning.category is StructureWarning)
    assert "random" in str(warning.message)
    assert (chain.u - minimum(chain.energy, chain.u)).abs().max() < 0.02


def test_a_closure_that_logs_sees_no_point_outside_the_bounds():
    chain, seen = Chain(), []

    def closure():
        seen.extend(chain.u.tolist())
        return chain.closure()

    converge(chain.optimizer(bounds=(0, 0.4)), closure)
    assert (min(seen), max(seen)) == (0, 0.4)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_the_callers_grad_mode_reaches_only_the_callback(mode):
    chain, modes = Chain(), set()
    optimizer = chain.optimizer(callback=lambda _: modes.add(torch.is_grad_enabled()))
    with mode():
        optimizer.step(chain.closure)
    chain.assert_solved()
    assert modes == {mode is torch.enable_grad}


def test_a_callback_sees_accepted_points_and_can_stop_a_step():
    chain = Chain()

    def callback(result):
        assert torch.equal(result.x[0], chain.u)
        assert optimizer.result.nit == result.nit
        return result.nit == 2

    optimizer = chain.optimizer("pbfgs", callback=callback)
    optimizer.step(chain.closure)
    assert (optimizer.result.status, optimizer.result.nit) == ("callback", 2)
    converge(optimizer, chain.closure)
    chain.assert_solved()


@pytest.mark.filterwarnings("error")
def test_a_check_of_the_loss_after_backward_costs_nothing():
    x = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    optimizer, finite = PSQN([x]), []

    def closure():
        loss = (x - 1).cosh().sum() + x.diff().square().sum()
        loss.backward()
        if not loss.isnan() and loss < 1e9:
            finite.append(loss)
        return loss

    optimizer.step(closure)
    assert len(finite) == 1
    torch.testing.assert_close(x.detach(), torch.ones_like(x))


@pytest.mark.filterwarnings("error")
def test_one_inaccurate_run_of_the_closure_does_not_cost_the_structure():
    x = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    optimizer, errors = PSQN([x]), [1e-3]

    def closure():
        terms = (x - 1).cosh()
        if errors:
            scale = 1 + errors.pop()
            terms.register_hook(lambda gradient: scale * gradient)
        return terms.sum()

    optimizer.step(closure)
    assert (optimizer.result.success, optimizer.result.method) == (True, "newton")
