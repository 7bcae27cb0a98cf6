"""Hold a partitioned loss to plain autograd."""

import warnings

import numpy as np
import torch
from torch.autograd.functional import vhp, vjp

from torch_psqn import StructureWarning, partition

BACKENDS = ("torch", "native")


def random(*shape, seed=0, dtype=torch.float64):
    """Entries in [0, 1). They come from NumPy, so that a loss may draw them as it runs."""
    return torch.tensor(np.random.default_rng(seed).random(shape), dtype=dtype)


def reference(loss, x, v):
    value, gradient = vjp(loss, x)
    try:
        product = vhp(loss, x, v)[1]
    except RuntimeError:  # Torch has no second derivative for some ops, such as pdist.
        product = (vjp(loss, x + 1e-6 * v)[1] - vjp(loss, x - 1e-6 * v)[1]) / 2e-6
    return value, gradient, product


def assert_agrees(problem, loss, x, tolerance=1e-9):
    """Compare at `x`, relative to the largest entry. Hessian products get some more room."""
    v = random(*x.shape, seed=99, dtype=x.dtype) - 0.5
    found = problem.value(x), problem.gradient(x), problem.hvp(x, v)
    expected = reference(loss, x, v)
    for name, a, b, room in zip(
        ("value", "gradient", "hvp"), found, expected, (1, 1, 300), strict=True
    ):
        limit = room * tolerance * (1 + float(b.abs().max()))
        torch.testing.assert_close(a, b.view_as(a), rtol=0, atol=limit, msg=f"{name}: {a} != {b}")


def split_quietly(loss, x0, backend="auto"):
    with warnings.catch_warnings():
        warnings.simplefilter("error", StructureWarning)
        return partition(loss, x0, backend=backend)


def check(loss, *shapes, low=0.5, backend="auto", dtype=torch.float64, split=split_quietly):
    """Partition at one point in [low, 1.5), compare at two others, and return the problem."""
    sizes = [torch.Size(shape).numel() for shape in shapes]

    def point(seed):
        return low + (1.5 - low) * random(sum(sizes), seed=seed, dtype=dtype)

    def arguments(flat):
        return tuple(
            part.view(shape) for part, shape in zip(flat.split(sizes), shapes, strict=True)
        )

    problem = split(loss, arguments(point(1)), backend)
    tolerance = 1e-9 if dtype == torch.float64 else 3e-5
    for seed in (2, 3):
        assert_agrees(problem, lambda flat: loss(*arguments(flat)), point(seed), tolerance)
    return problem
