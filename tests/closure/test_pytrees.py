from collections import OrderedDict, namedtuple
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils import _pytree as pytree

from torch_psqn import minimize, partition
from torch_psqn.closure.start import Start

F64 = torch.float64
Layer = namedtuple("Layer", "weight bias")


def zeros(*shape):
    return torch.zeros(shape, dtype=F64)


class Pair:
    def __init__(self, first, second):
        self.first, self.second = first, second


pytree.register_pytree_node(Pair, lambda p: ([p.first, p.second], None), lambda v, _: Pair(*v))


def distance_to_counting_numbers(*trees):
    return sum((leaf - n).square().sum() for n, leaf in enumerate(pytree.tree_leaves(trees), 1))


@pytest.mark.parametrize(
    "x0",
    [
        {"w": zeros(2, 3), "b": zeros()},
        OrderedDict(z=zeros(2), a={"inner": [zeros(), zeros()], "none": []}),
        [(zeros(2), zeros(2)), (zeros(3), zeros(1))],
        [{"a": zeros(2)}, {"a": zeros(2)}],
        (zeros(2), {"layer": Layer(zeros(2), zeros())}),
        Layer(zeros(2), zeros(2)),
        Pair(zeros(2), {"k": zeros(1)}),
    ],
)
def test_the_result_is_shaped_like_x0(x0):
    leaves, layout = pytree.tree_flatten(minimize(distance_to_counting_numbers, x0).x)
    assert layout == pytree.tree_structure(x0)
    assert_close(leaves, [zero + n for n, zero in enumerate(pytree.tree_leaves(x0), 1)])


def test_numbers_dataclasses_and_other_mappings():
    @dataclass(frozen=True)
    class Line:
        slope: float
        knots: list

    x = minimize(lambda p: (p.slope - 2) ** 2 + (p.knots - 3).square().sum(), Line(0, [0, 1])).x
    assert_close([x.slope, x.knots], [zeros() + 2, zeros(2) + 3])
    x = minimize(distance_to_counting_numbers, MappingProxyType({"a": np.zeros(2)})).x
    assert_close(x, {"a": zeros(2) + 1})


@pytest.mark.parametrize(
    ("x0", "expected"),
    [
        ([zeros(), zeros()], zeros(2) + 1),
        ([np.zeros(2), np.zeros(2)], zeros(2, 2) + 1),
        ([zeros(2), zeros(2)], (zeros(2) + 1, zeros(2) + 2)),
        (((0, 0), [zeros(), 0]), (zeros(2) + 1, zeros(2) + 2)),
    ],
)
def test_lists_of_numbers_are_tensors_and_lists_of_tensors_are_arguments(x0, expected):
    x = minimize(distance_to_counting_numbers, x0).x
    assert type(x) is type(expected)
    assert_close(x, expected)


def test_a_modules_parameters():
    module, inputs = torch.nn.Linear(2, 1).double(), torch.eye(3, 2, dtype=F64)

    def loss(parameters):
        return (torch.func.functional_call(module, parameters, inputs) - 5).square().sum()

    x0 = dict(module.named_parameters())
    assert_close(minimize(loss, x0).x, {"weight": zeros(1, 2), "bias": zeros(1) + 5})
    assert partition(loss, x0).stats.n_variables == 3


@pytest.mark.parametrize(
    "bounds",
    [
        (None, {"rest": [1.5, [2.5, 9]]}),
        ({"w": 0}, {"rest": (1.5, torch.tensor([2.5, 9])), "w": None}),
        {"rest": (0, [1.5, [2.5, 9]]), "w": None},
        (0, torch.tensor([9, 9, 1.5, 2.5, 9])),
    ],
)
def test_bounds_are_shaped_like_x0(bounds):
    x0 = {"w": zeros(2), "rest": [zeros(), zeros(2)]}
    x = minimize(distance_to_counting_numbers, x0, bounds=bounds).x
    assert_close(x, {"w": zeros(2) + 1, "rest": [zeros() + 1.5, torch.tensor([2.5, 3], dtype=F64)]})


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (({"W": 0}, None), r"keys \['W'\] where x0 has \['w', 'b'\]"),
        (([0, 0], None), "Shape each side like x0"),
        ({"w": 0}, "must hold pairs"),
        ({"b": (2, 1)}, r"crossed.*x0\['b'\]"),
        ({"w": (zeros(3), None)}, r"do not fit x0\['w'\]"),
    ],
)
def test_bounds_that_do_not_fit(bounds, message):
    with pytest.raises(ValueError, match=message):
        minimize(distance_to_counting_numbers, {"w": zeros(2), "b": zeros()}, bounds=bounds)


def test_variables_are_named_by_their_keys():
    x0 = {"w": zeros(4, 2), "empty": zeros(0), "layer": Layer(zeros(1) + 0j, zeros())}
    names = Start(x0).variables.names_of([7, 9, 10, 0], most=3)
    assert names == "x0['w'][3, 1], x0['layer'].weight[0].imag, x0['layer'].bias and 1 more"
    with pytest.raises(TypeError, match=r"x0\[1\]\['n'\] has dtype"):
        Start((zeros(1), {"n": torch.arange(2)}))


def test_a_part_that_is_none_stays_none():
    x0 = {"layer": Layer(zeros(2), None), "unused": None}
    result = minimize(lambda p: (p["layer"].weight - 3).square().sum(), x0, bounds=(None, 2))
    assert result.x["unused"] is None and result.x["layer"].bias is None
    assert_close(result.x["layer"].weight, zeros(2) + 2)


def test_torchs_containers_of_parameters_are_dicts_and_lists():
    x0 = torch.nn.ParameterDict({"a": zeros(2), "b": torch.nn.ParameterList([zeros(1)])})
    result = minimize(distance_to_counting_numbers, x0)
    assert_close(result.x, {"a": zeros(2) + 1, "b": [zeros(1) + 2]})
    assert not x0["a"].any()
