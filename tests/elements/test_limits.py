"""Derivatives that exist, though the chain rule makes 0 · ∞ of them."""

import pytest
import torch
from torch.autograd.functional import hessian, jacobian

from torch_psqn import PSQN, partition

F64 = torch.float64
DOSES = torch.tensor([0, 0.1, 0.5, 0, 2, 7], dtype=F64)

# Each with its value at dose 0, where it does not depend on p or h.
MODELS = {
    "hill": (lambda d, p, h: 1 / (1 + (d / p) ** h), 1),
    "hill upside down": (lambda d, p, h: 1 / (1 + (p / d) ** h), 0),
    "falling hill": (lambda d, p, h: 1 / (1 + (d / p) ** -h), 0),
    "log-logistic": (lambda d, p, h: torch.sigmoid(h * (d.log() - p.log())), 0),
    "weibull": (lambda d, p, h: (-((d / p) ** h)).exp(), 1),
    "by logarithms": (lambda d, p, h: (h * (d * p).log()).exp(), 0),
    "arrhenius": (lambda d, p, h: h * (-p / d).exp(), 0),
    "clamped": (lambda d, p, h: (d / p).clamp(min=0) ** h, 0),
    "root": (lambda d, p, h: (d * p + d**2 * h).sqrt(), 0),
    "power": (lambda d, p, h: h * (d * p) ** 1.5, 0),
    "chapman-richards": (lambda d, p, h: (1 - (-p * d).exp()) ** h, 0),
}


@pytest.mark.parametrize("backend", ["torch", "native"])
@pytest.mark.parametrize("name", MODELS)
def test_a_zero_in_the_data_adds_a_constant(name, backend):
    model, at_zero = MODELS[name]

    def loss(x, doses=DOSES):
        return (x[2] * model(doses, x[0], x[1]) - 0.3).square().sum()

    def plain(x):
        return loss(x, DOSES[DOSES > 0]) + 2 * (x[2] * at_zero - 0.3) ** 2

    x = torch.tensor([1.3, 0.7, 2], dtype=F64)
    problem = partition(loss, x, backend=backend)
    torch.testing.assert_close(problem.gradient(x), jacobian(plain, x))
    torch.testing.assert_close(problem.hessian(x).to_dense(), hessian(plain, x))


def test_a_zero_of_the_variables_is_no_constant():
    x = torch.tensor([0.0, 1], dtype=F64)
    problem = partition(lambda x: (DOSES * x[0] * x[1]).sqrt().sum(), x)
    assert problem.gradient(x)[0].isinf()


def test_zeros_that_do_no_harm_cost_nothing():
    def loss(x):
        turned = torch.eye(2, dtype=F64) * x[:, None] + DOSES[1] * x
        return turned.clamp(min=0).sqrt().sum() + (1 / torch.where(x > 0, x, 0)).sum()

    groups = partition(loss, torch.ones(2, dtype=F64))._tracker.loss.groups
    assert not any(row.op == "frozen" for e in groups for row in e.derivatives.program.rows)


def test_a_zero_may_come_with_new_data():
    doses, x = DOSES + 0.01, torch.ones(2, dtype=F64, requires_grad=True)
    optimizer = PSQN([x], max_iter=100)
    for truth in ([1.5, 0.8], [0.9, 0.6]):
        seen = MODELS["hill"][0](doses, *truth)
        optimizer.step(lambda y=seen: (MODELS["hill"][0](doses, *x) - y).square().sum())
        torch.testing.assert_close(x.detach(), torch.tensor(truth, dtype=F64), atol=1e-6, rtol=0)
        doses[:] = DOSES
