"""Independent fits stay on the device: the host reads a few scalars, however many there are."""

import pytest
import torch
from on_both import assert_alike

from torch_psqn import minimize
from torch_psqn.devices import eigh

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def decays(count, device, dtype=torch.float64):
    t = torch.linspace(0, 4, 8, dtype=dtype, device=device)
    rates = torch.linspace(0.5, 2, count, dtype=dtype, device=device)[:, None]
    seen = 2 * (-rates * t).exp() + 0.01 * (1000 * rates * t).sin()

    def loss(p):
        return (p[:, :1] * (-p[:, 1:] * t).exp() - seen).square().sum()

    return loss, t.new_ones(count, 2)


@pytest.mark.parametrize("bounds", [None, (None, 1.9)])
@pytest.mark.parametrize("count", [1, 60])
def test_fits_end_as_on_the_cpu(count, bounds, device):
    found, expected = (minimize(*decays(count, where), bounds=bounds) for where in (device, "cpu"))
    assert_alike(found, expected, device)


def test_fits_without_float64_and_under_a_default_device(stand_in, device):
    stand_in.has_float64 = False
    with device:
        found = minimize(*decays(60, device, torch.float32), backend="torch")
    assert_alike(found, minimize(*decays(60, "cpu", torch.float32)), device, rel=1e-4)


def test_the_synchronisations_of_an_iteration(stand_in, device):
    marks = []

    def mark(_):
        marks.append((stand_in.entries_read, stand_in.synchronisations, stand_in.ops))

    assert minimize(*decays(500, device), callback=mark).success
    entries, waits, launches = torch.tensor(marks).diff(dim=0).T
    print(f"An iteration takes {waits.median()} synchronisations, {launches.median()} launches")
    assert entries.median() <= 20
    assert entries.max() < 500  # The positions of the fits at work, when the others are dropped.


def test_more_matrices_than_cusolver_takes_are_decomposed(device):
    expected = torch.arange(80_000.0).view(-1, 2)
    values, vectors = eigh(torch.diag_embed(expected).to(device))
    torch.testing.assert_close(values.cpu(), expected)
    assert vectors.shape == (40_000, 2, 2)
