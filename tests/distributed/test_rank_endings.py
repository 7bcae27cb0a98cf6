"""The certificate of convergence, and the messages of a run's end, hold across ranks."""

import ending_scenarios
import pytest
from forked_ranks import notes_of
from verdicts import agreed


def found(name):
    return agreed(notes_of(ending_scenarios)[name, 2])


@pytest.mark.parametrize("name", ending_scenarios.SADDLES)
def test_a_saddle_on_one_rank_is_left(name):
    assert found(name)["status"] == "converged"
    assert found(name)["fun"] == pytest.approx(11, abs=1e-12)


def test_a_variable_that_runs_off_is_named_with_its_rank():
    assert "x0[5] of rank 1 ran off" in found("run off")["message"]


def test_a_nan_slope_does_not_hold_a_variable_at_its_bound():
    assert found("blind bound")["status"] == "converged"
    assert found("blind bound")["fun"] < -5 * 4 / 27


def test_the_op_behind_a_nan_is_named_with_its_rank():
    for outcome in notes_of(ending_scenarios)["nan", 2]:
        assert outcome["status"] == "non_finite"
        assert "on rank 1, `sqrt`" in outcome["message"]
