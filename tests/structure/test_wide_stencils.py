"""Wide windows stay whole where splitting would cost more time or memory than it saves."""

import tracemalloc

import pytest
import torch
import torch.nn.functional as F
from against_autograd import assert_agrees, random, split_quietly

from torch_psqn import StructureWarning, minimize, partition


def blurred(image, width):
    return F.conv2d(image[None, None], image.new_ones(1, 1, width, width) / width**2)


def contrast(width):
    return lambda u: (blurred(u.exp(), width) + 1).log().sum()


def deconvolution(width):
    return lambda u: (blurred(u.exp(), width) - 1).square().sum()


@pytest.mark.parametrize(("loss", "size"), [(contrast(5), 25), (deconvolution(7), 49)])
def test_a_narrow_window_splits(loss, size):
    assert split_quietly(loss, random(48, 48)).stats.max_size == size


@pytest.mark.parametrize(("loss", "limit"), [(contrast(7), 32), (deconvolution(9), 64)])
def test_a_wide_window_stays_whole(loss, limit):
    with pytest.warns(StructureWarning, match=f"window of over {limit} variables"):
        problem = partition(loss, random(48, 48))
    assert_agrees(problem, lambda x: loss(x.view(48, 48)), random(48 * 48, seed=1))


def test_a_separable_filter_counts_as_its_whole_window():
    taps = torch.ones(1, 1, 1, 11, dtype=torch.float64)

    def smooth(u):
        return F.conv2d(F.pad(F.conv2d(u[None, None], taps), (1, 1)), taps.mT)

    problem = split_quietly(lambda u: smooth(u).square().sum(), random(40, 40))
    assert (problem.stats.max_size, len(problem.groups[0].index)) == (121, 1)
    with pytest.warns(StructureWarning, match="window of over 64"):
        partition(lambda u: smooth(u.exp()).square().sum(), random(40, 40))


def test_wide_elements_that_do_not_slide_split():
    i, j = (random(2, 2000) * 30).long()
    problem = split_quietly(lambda x: (x[i] * x[30 + j]).sum(1).sin().sum(), random(60, 40))
    assert problem.stats.max_size == 80


@pytest.mark.parametrize(
    "loss",
    [
        contrast(15),
        lambda u: (blurred(u, 15) - 1).square().sum(),
        lambda u: blurred(u.cosh(), 15).sum(),
        lambda u: F.avg_pool2d(u[None], 15, 1).square().sum(),
    ],
)
def test_the_pass_keeps_within_the_memory_budget(loss):
    budget, start = 2**26, random(330, 330, dtype=torch.float32)
    tracemalloc.start()  # It sees NumPy's arrays, in which the pass works.
    try:
        with pytest.warns(RuntimeWarning), pytest.warns(StructureWarning, match="memory_budget"):
            result = minimize(loss, start, max_iter=1, memory_budget=budget)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.fun < loss(start)
    assert peak < 1.2 * budget
