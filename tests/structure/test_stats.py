from dataclasses import astuple

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.nn.functional as F

from torch_psqn import StructureWarning, partition, problems
from torch_psqn.structure.split import terms


def stats(loss, n):
    return partition(loss, torch.linspace(0.5, 1.5, n, dtype=torch.float64)).stats


def test_the_papers_example_has_three_elements_and_two_functions():
    def loss(x):
        x1, x2, x3, x4, x5 = x
        return (
            (x1 * x3) ** 4 / (x2**2 + 1)
            + (x3 * x5) ** 4 / (x4**2 + 1)
            + torch.exp((x1 + x3 + x5) ** 2)
        )

    assert astuple(stats(loss, 5)) == (5, 3, 2, 3, 3.0, 3)


@pytest.mark.parametrize(
    "row",
    [
        (36, 4, 18, 21.75, 31),
        (625, 42, 75, 100.238, 127),
        (2500, 92, 150, 200.38, 252),
        (10_000, 192, 300, 400.443, 502),
    ],
)
def test_limit_has_the_sizes_of_the_papers_section_7_2(row):
    limit = problems.get("limit", row[0])
    found = partition(limit.loss, limit.x0).stats
    sizes = found.min_size, round(found.mean_size, 3), found.max_size
    assert (found.n_variables, found.n_elements, *sizes) == row


def test_merged_terms_count_apart_and_a_loop_counts_like_slices():
    def sliced(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def looped(x):
        return sum(100 * (x[k + 1] - x[k] ** 2) ** 2 + (1 - x[k]) ** 2 for k in range(39))

    assert astuple(stats(sliced, 40)) == astuple(stats(looped, 40)) == (40, 78, 2, 1, 1.5, 2)


def test_padding_and_repeats_are_not_variables():
    padded = stats(lambda x: F.pad(x, (3, 1)).diff().pow(4).sum(), 10)
    assert (padded.n_elements, padded.min_size, padded.max_size) == (11, 1, 2)
    arrowhead = stats(lambda x: (x * x[0]).sin().sum(), 10)
    assert (arrowhead.min_size, arrowhead.mean_size) == (1, 1.9)


def test_a_shared_sum_counts_as_its_variables():
    found = stats(lambda x: ((x - x[:50_000].mean()) ** 4).sum(), 100_000)
    assert astuple(found) == (100_000, 100_000, 1, 50_000, 50_000.5, 50_001)


def test_linear_terms_are_not_elements():
    assert astuple(stats(lambda x: 3 * x.sum() + 1, 10)) == (10, 0, 0, 0, 0.0, 0)


def test_what_does_not_split_is_one_element():
    def spectrum(x):
        return torch.fft.rfft(x).abs().pow(4).sum()

    with pytest.warns(StructureWarning):
        assert astuple(stats(spectrum, 12)) == (12, 1, 1, 12, 12.0, 12)
    with pytest.warns(StructureWarning):
        found = stats(lambda x: spectrum(x) + x.diff().cos().sum(), 12)
    assert (found.n_elements, found.n_groups, found.min_size, found.max_size) == (12, 2, 2, 12)


@pytest.mark.parametrize("chunk", [7, 1 << 24])
def test_counts_equal_those_of_python_sets(chunk, monkeypatch):
    monkeypatch.setattr(terms, "_ENTRIES_PER_CHUNK", chunk)
    rng = np.random.default_rng(0)
    summed = rng.random((6, 20)) < 0.3
    index = rng.integers(0, 27, (5, 300))
    reach = [{v} for v in range(20)] + [set(np.flatnonzero(row)) for row in summed] + [set()]
    expected = [len(set().union(*(reach[at] for at in column))) for column in index.T]
    assert terms.count_variables(index, sp.csr_array(summed * 1.0)).tolist() == expected
