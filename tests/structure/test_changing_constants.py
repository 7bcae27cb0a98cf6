"""Constants that rules look at are followed: the structure stays if it can, and is never stale."""

import pytest
import torch
import torch.nn.functional as F
from against_autograd import random
from torch.autograd.functional import vjp

from torch_psqn.closure.calling import Closure
from torch_psqn.closure.tracking import Change, Tracker
from torch_psqn.closure.variables import Variables
from torch_psqn.structure.record.recorder import record_closure


class Scaled(torch.autograd.Function):
    factor = torch.ones(())
    forward = staticmethod(lambda ctx, x: x * Scaled.factor)
    backward = staticmethod(lambda ctx, grad: grad * Scaled.factor)


def hidden_factor(x, factor):
    Scaled.factor = factor
    return Scaled.apply(x[1:])


def solve(x, matrix):
    return torch.linalg.solve(matrix + 6 * torch.eye(6), x)


def stencil(x, kernel):
    return F.conv1d(x[:, None], torch.tensor([[kernel]], dtype=x.dtype))


def sample(x, place):
    grid = torch.full((1, 1, 2, 2), place, dtype=x.dtype)
    return F.grid_sample(x[None, None], grid, align_corners=True)


CASES = {
    "solve": (solve, random(6, 6), random(6, 6, seed=1), Change.VALUES),
    "stencil_values": (stencil, [1, 0, 2], [3, 0, -1], Change.VALUES),
    "stencil_zeros": (stencil, [1, 0, 2], [1, 5, 2], Change.STRUCTURE),
    "grid_within_a_cell": (sample, 0.05, 0.1, Change.VALUES),
    "grid_across_cells": (sample, 0.05, -0.7, Change.STRUCTURE),
    "scalar_option": (lambda x, beta: F.softplus(x, beta), 1.0, 3.0, Change.VALUES),
    "custom_function": (hidden_factor, torch.tensor(2.0), torch.tensor(3.0), Change.VALUES),
}


@pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning")
@pytest.mark.parametrize("name", CASES)
def test_new_constants_are_followed(name):
    function, constant, new_constant, expected = CASES[name]
    parameter = random(6, 4).requires_grad_()

    def loss(x):
        return function(x, constant).sin().sum() + x.pow(4).sum()

    variables = Variables([parameter])
    tracker, x = Tracker(Closure(lambda: loss(parameter), variables), "auto"), variables.read()
    tracker.refresh(x)
    assert tracker.refresh(x) == Change.NONE
    constant = new_constant
    assert tracker.refresh(x) == expected
    elsewhere = random(6, 4, seed=2)
    gradient = tracker.loss.gradient(elsewhere.flatten())
    torch.testing.assert_close(gradient, vjp(loss, elsewhere)[1].flatten())


def test_a_view_changed_in_place_is_recorded_with_its_new_shape():
    parameter = random(2, 3).requires_grad_()
    _, record = record_closure(lambda: (parameter * 2).t_().sin().sum(), [parameter])
    assert record.calls[1].args[0].shape == (3, 2)
