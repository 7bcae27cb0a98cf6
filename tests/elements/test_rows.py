"""Running chosen rows of a group's symbolic program, on all of its elements or on some."""

import pytest
import torch

from torch_psqn import partition

WEIGHTS = torch.linspace(1, 2, 9, dtype=torch.float64)
X = torch.linspace(0.1, 1, 10, dtype=torch.float64)


def terms(x):
    return WEIGHTS * (x[1:] * x[:-1]).exp()


@pytest.fixture(params=["torch", "native"])
def loss(request):
    return partition(lambda x: terms(x).sum(), X, backend=request.param)._tracker.loss


def test_rows_read_the_point_and_a_direction(loss):
    (elements,) = loss.groups
    derivatives, v = elements.derivatives, X.cos()
    program = derivatives.program
    slopes = [
        program.mul(row, derivatives.direction(a)) for a, row in enumerate(derivatives.gradient)
    ]
    rows = [derivatives.value, program.add(*slopes), program.one]
    found = elements.runner(rows)(loss.extend(X), loss.extend_direction(v))
    expected = [*torch.autograd.functional.jvp(terms, X, v), torch.ones_like(WEIGHTS)]
    torch.testing.assert_close(found, torch.stack(expected, 1))

    out = X.new_zeros(11)
    elements.scatterer(slopes, elements.index, 11)(loss.extend(X), out, loss.extend_direction(v))
    torch.testing.assert_close(out[:-1], loss.gradient(X) * v)


def test_a_subset_computes_its_own_elements_alone(loss):
    (elements,) = loss.groups
    z = loss.extend(X)
    part = elements.subset(torch.arange(9) % 2 == 0).subset(torch.tensor([3, 1]))
    for _ in range(2):
        torch.testing.assert_close(part.value(z)[0], terms(X)[[6, 2]].sum())
        torch.testing.assert_close(part.gradients(z), elements.gradients(z)[[6, 2]])
        torch.testing.assert_close(part.matrices(z, "exact"), elements.matrices(z, "exact")[[6, 2]])
        part.load()
    torch.testing.assert_close(elements.value(z)[0], terms(X).sum())
