"""Ranks that hold only their own variables, and how their work grows."""

import mesh_scenarios
import pytest
import torch
from forked_ranks import notes_of
from mesh_scenarios import MISTAKES, STRONG, cube, film, floor_of

from torch_psqn import minimize


def found(name, size=2):
    outcomes = notes_of(mesh_scenarios)[name, size]
    assert not str(outcomes[0]).startswith("Traceback"), outcomes[0]
    return outcomes


def assert_parts_of_the_optimum(outcomes, mesh, cells, offset=0, **options):
    numbers, start, loss = mesh(cells, 0, 1)
    alone = minimize(loss, start, **options)
    for outcome in outcomes:
        assert outcome["status"] == "converged"
        assert outcome["fun"] == outcomes[0]["fun"] == pytest.approx(alone.fun + offset, rel=1e-10)
        part = alone.x[torch.searchsorted(numbers, outcome["numbers"])]
        torch.testing.assert_close(outcome["x"], part, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("mesh", "cells"), [(film, 57), (cube, 10)])
def test_twice_the_ranks_solve_twice_the_mesh_in_as_many_products(mesh, cells):
    two, four = (found(mesh.__name__, size) for size in (2, 4))
    assert_parts_of_the_optimum(four, mesh, cells)
    assert four[0]["products"] <= 1.5 * two[0]["products"] <= 40


def test_where_multigrid_is_slow_the_ranks_factorise():
    outcomes = found("after_slow_multigrid")
    assert_parts_of_the_optimum(outcomes, film, 40)
    assert outcomes[0]["preconditioner"] == "two-level"


def test_bytes_grow_with_the_cut_and_not_with_the_mesh():
    small, large = (sum(own["bytes"] for own in found(f"film of {n}")) for n in (70, 140))
    assert large < 2.5 * small
    assert large < 8 * 139**2 / 4


def test_variables_may_come_in_any_order_by_any_numbers():
    assert_parts_of_the_optimum(found("shuffled"), cube, 5)


def test_one_model_of_the_total():
    assert_parts_of_the_optimum(found("lbfgs-tr"), film, 6)


def test_bounds_may_be_on_one_rank_alone():
    outcomes, floor = found("bounded_on_one_rank"), floor_of(film(24, 0, 1)[0])
    assert_parts_of_the_optimum(outcomes, film, 24, bounds=(floor, None))
    assert (outcomes[1]["x"] == -1 / 16).any()


def test_one_ranks_callback_sees_the_whole_point():
    outcomes = found("watched_by_one_rank")
    assert_parts_of_the_optimum(outcomes, film, 70)
    assert outcomes[1]["seen"] == [69**2] * outcomes[1]["nit"]


def test_parameters_may_be_whole_frozen_or_empty():
    first, last = outcomes = found("several_parameters")
    assert_parts_of_the_optimum(outcomes, film, 24, offset=2)
    assert [first["level"], last["level"], *last["spare"]] == pytest.approx([2] * 4)
    assert first["slope"] < 1e-7  # That of the total: a share's is large at the cut.


@pytest.mark.parametrize("name", STRONG)
def test_each_rank_resumes_its_part_bit_for_bit(name):
    for reloaded, unbroken in found(f"resumed {name}"):
        assert reloaded == unbroken


@pytest.mark.parametrize("kind", MISTAKES)
def test_one_ranks_mistake_is_named_on_all(kind):
    for error in found(kind):
        assert MISTAKES[kind][1] in error


def test_global_indices_need_a_group():
    with pytest.raises(ValueError, match="need a process_group"):
        minimize(torch.sum, torch.zeros(2), global_indices=torch.arange(2))
