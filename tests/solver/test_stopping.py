import pytest
import torch
from sample_losses import F64, beam, convex_chain, gradient_norm, rosenbrock, seeded

from torch_psqn import minimize

START = torch.full((8,), -1.2, dtype=F64)
METHODS = ["auto", "newton", "pse", "plse", "lbfgs-tr"]


def unfinished(loss, start, method="auto", **options):
    with pytest.warns(RuntimeWarning, match="did not converge") as caught:
        result = minimize(loss, start, method, **options)
    assert len(caught) == 1
    assert not result.success
    return result


@pytest.mark.parametrize(("dtype", "accuracy"), [(F64, 1e-7), (torch.float32, 2e-4)])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("method", METHODS)
def test_the_scale_of_the_loss_does_not_change_the_answer(method, scale, dtype, accuracy):
    expected = minimize(convex_chain, START, gtol=1e-13).x.to(dtype)
    result = minimize(lambda x: scale * convex_chain(x), START.to(dtype), method)
    assert result.success
    torch.testing.assert_close(result.x, expected, atol=accuracy, rtol=0)


@pytest.mark.parametrize("offset", [-1e12, 1e12])
def test_a_constant_does_not_change_the_answer(offset):
    result = minimize(lambda x: rosenbrock(x) + offset, START)
    torch.testing.assert_close(result.x, torch.ones_like(START))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_float32_beam_ends_at_float32_accuracy(scale):
    loss, start = beam(24, 3, torch.float32)
    result, exact = minimize(lambda u: scale * loss(u), start), minimize(*beam(24, 3))
    assert (result.success, result.x.dtype) == (True, torch.float32)
    torch.testing.assert_close(result.x.double(), exact.x, atol=5e-3, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_at_the_minimum_is_a_success(method):
    best = minimize(convex_chain, START).x
    result = minimize(convex_chain, best, method)
    assert result.success
    torch.testing.assert_close(result.x, best)


@pytest.mark.parametrize(
    ("loss", "answer"),
    [
        (lambda x: (x**4).sum(), 0),
        (lambda x: (x - 3).cosh().log().sum(), 3),
        (lambda x: (x - 1e9).square().sum(), 1e9),
        (lambda x: (1e9 * x - 1).square().sum(), 1e-9),
    ],
)
def test_minima_of_zero(loss, answer):
    result = minimize(loss, START)
    assert result.success
    assert result.x.tolist() == pytest.approx([answer] * 8, rel=1e-9, abs=0 if answer else 1e-7)


@pytest.mark.parametrize("method", ["auto", "newton", "pse", "lbfgs-tr"])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x: x.sum(),
        lambda x: -x.square().sum(),
        lambda x: -(-x).exp().sum(),
        lambda x: x[0] + x[1:].square().sum(),
        lambda x: -(-x).log().sum(),
    ],
)
def test_unbounded_losses(loss, method):
    result = unfinished(loss, START, method)
    assert result.status == "unbounded"
    assert result.x.isfinite().all()
    assert "bounds" in result.message


def test_a_kink_that_is_not_a_term_of_the_sum_stalls():
    data = seeded(8)
    result = unfinished(lambda x: x.diff().abs().sinh().sum() + (x - data).square().sum(), START)
    assert result.status == "stalled"
    assert "kink" in result.message


def test_a_pole_is_no_minimum():
    assert unfinished(lambda x: (-x).log().sum(), START).status == "stalled"


@pytest.mark.parametrize("method", METHODS)
def test_a_tolerance_below_round_off_stalls(method):
    result = unfinished(convex_chain, seeded(200).float(), method, gtol=1e-14)
    assert result.status == "stalled"
    assert "float64" in result.message


@pytest.mark.parametrize("budget", [{"max_iter": 3}, {"max_eval": 4}, {"max_time": 0}])
def test_budgets(budget):
    (name,) = budget
    result = unfinished(rosenbrock, START, **budget)
    assert result.status == name
    assert f"Raise {name}" in result.message
    assert result.nit <= 3 and result.nfev <= budget.get("max_eval", 99)


@pytest.mark.parametrize("loss", [lambda x: x.log().sum(), lambda x: (x + 1.2).sqrt().sum()])
def test_a_start_that_is_not_finite(loss):
    result = unfinished(loss, START)
    assert (result.status, result.nit) == ("non_finite", 0)
    assert torch.equal(result.x, START)


def test_tolerances_and_targets_stop_at_the_first_point_that_meets_them():
    limit = 1e-3 * gradient_norm(rosenbrock, START)
    for options in ({"gtol": 1e-3}, {"gatol": limit}):
        *_, before, last = minimize(rosenbrock, START, **options).history
        assert last.grad_norm <= limit < before.grad_norm
    result = minimize(rosenbrock, START, f_target=1.0)
    assert result.status == "target"
    assert result.fun <= 1 < result.history[-2].fun


def test_a_callback_can_stop_the_run():
    result = minimize(rosenbrock, START, callback=lambda so_far: so_far.nit == 2)
    assert (result.status, result.nit) == ("callback", 2)
