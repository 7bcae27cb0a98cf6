"""Constraints in `PSQN`: steps that follow a changing problem, and checkpoints."""

import copy
import io

import pytest
import torch
from programs import chain, randn, solved

from torch_psqn import PSQN, Constraint, minimize


class Hanging:
    """The chain, with a wind and a length that a loop may change."""

    def __init__(self, **options):
        program = chain(20)
        self.joints = program["x0"].clone().requires_grad_()
        self.wind, self.slack = 0.0, torch.zeros((), dtype=torch.float64)
        self.stretch, self.bounds = program["constraints"][0].fun, program["bounds"]
        limit = Constraint(lambda: self.stretch(self.joints), None, self.slack)
        self.optimizer = PSQN([self.joints], constraints=[limit], bounds=self.bounds, **options)

    def loss(self, joints):
        return (joints[:, 1] - self.wind * joints[:, 0]).mean()

    def step(self):
        def closure():
            self.optimizer.zero_grad()
            loss = self.loss(self.joints)
            loss.backward()
            return loss

        before = self.optimizer.result.nit if self.optimizer.result else 0
        self.optimizer.step(closure)
        return self.optimizer.result.nit - before

    def afresh(self):
        return solved(self.loss, chain(20)["x0"], [(self.stretch, None, self.slack)], self.bounds)

    def reloaded(self, **options):
        file, twin = io.BytesIO(), Hanging(**options)
        torch.save(self.optimizer.state_dict(), file)
        twin.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        twin.joints.data.copy_(self.joints)
        return twin


def test_the_next_step_starts_from_the_last_multipliers():
    hanging = Hanging(max_iter=100)
    cold = hanging.step()
    assert hanging.step() == 0
    for change in (lambda: setattr(hanging, "wind", 0.01), lambda: hanging.slack.add_(1e-3)):
        change()
        assert 0 < hanging.step() <= cold * 0.6 and hanging.optimizer.result.success
        assert hanging.optimizer.result.fun == pytest.approx(hanging.afresh().fun, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "psr1"])
def test_short_steps_and_a_checkpoint_take_the_path_of_one_long_step(method):
    whole, first = Hanging(method=method, max_iter=6), Hanging(method=method, max_iter=3)
    whole.step(), first.step()
    twin = first.reloaded()
    assert twin.optimizer.result.history[1].violation == first.optimizer.result.history[1].violation
    torch.testing.assert_close(
        twin.optimizer.result.multipliers, first.optimizer.result.multipliers
    )
    first.step(), twin.step()
    assert torch.equal(first.joints, whole.joints) and torch.equal(twin.joints, whole.joints)


def test_a_checkpoint_holds_the_multipliers_for_a_changed_problem():
    hanging = Hanging(max_iter=100)
    hanging.step()
    twin = hanging.reloaded()
    hanging.wind = twin.wind = 0.01
    assert twin.step() == hanging.step()
    torch.testing.assert_close(twin.joints, hanging.joints)


def test_a_constraint_may_change_its_constants_and_its_shape():
    x, rows = torch.zeros(6, dtype=torch.float64, requires_grad=True), []
    optimizer = PSQN([x], constraints=[(lambda: rows[-1] @ x.sinh() - 1, 0, 0)], max_iter=50)
    for seed, count in enumerate([2, 2, 3]):
        rows.append(randn(seed, count, 6))
        optimizer.step(lambda: x.square().sum())
        best = solved(lambda u: u @ u, 0 * x.detach(), [(lambda u: rows[-1] @ u.sinh(), 1, 1)])
        torch.testing.assert_close(x.detach(), best.x, atol=1e-6, rtol=0)


@pytest.mark.parametrize("length", [torch.abs, lambda x: x.view(4, 3).norm(dim=1)])
def test_a_path_of_penalties_with_a_checkpoint_on_the_way(length):
    y, x = randn(0, 12), torch.zeros(12, dtype=torch.float64, requires_grad=True)
    optimizer = PSQN([x], max_iter=50)
    for weight in (0.0, 2.0, 1.9, 0.5, 0.0):

        def loss(u, weight=weight):
            return (u - y).square().sum() + weight * length(u).sum()

        optimizer.step(lambda: loss(x))
        assert optimizer.result.success
        assert optimizer.result.fun == pytest.approx(minimize(loss, y).fun, abs=1e-6)
        if weight == 1.9:
            state, optimizer = copy.deepcopy(optimizer.state_dict()), PSQN([x], max_iter=50)
            optimizer.load_state_dict(state)


def test_a_bad_constraint_leaves_the_parameters_whole():
    x = torch.zeros(3, requires_grad=True)
    optimizer = PSQN([x], constraints=[(lambda: (x - 2).log(), 0, 1)], bounds=(0, 1))
    with pytest.raises(ValueError, match="NaN"):
        optimizer.step(lambda: x.sum())
    assert not x.any() and x.grad is None


def test_a_step_goes_on_after_an_exception():
    def callback(result):
        if result.nit == 3:
            raise KeyboardInterrupt

    hanging = Hanging(max_iter=100, callback=callback)
    with pytest.raises(KeyboardInterrupt):
        hanging.step()
    hanging.step()
    assert hanging.optimizer.result.fun == pytest.approx(hanging.afresh().fun, abs=1e-8)
