"""Small SVDs and eigendecompositions, above all where their values repeat.

Autograd gives NaN there, so each energy is held to another spelling that needs no decomposition.
"""

import pytest
import torch
from against_autograd import assert_agrees, check, random, split_quietly
from torch import linalg

from torch_psqn import PSQN, minimize

F64 = torch.float64


def rotations(count, size, seed):
    skew = 4 * random(count, size, size, seed=seed)
    return linalg.matrix_exp(skew - skew.mT)


def with_values(values, height=None):
    values = torch.tensor(values, dtype=F64)
    count, width = values.shape
    left = rotations(count, height or width, 1)[..., :width]
    return (left * values[:, None] @ rotations(count, width, 2)).contiguous()


GAPS = [0, 1e-14, 1e-10, 1e-7, 3e-6, 1e-5, 1e-3]
CUBES = with_values([[1 + g, 1, 1 - 2 * h] for g in GAPS for h in (g, 0.2)] + [[2, 0.7, 0.7]])
CUBES = torch.cat([CUBES, torch.eye(3, dtype=F64)[None]])
SQUARES = with_values([[1 + g, 1] for g in [*GAPS, 0.5]])
SHEETS = with_values([[1 + g, 1] for g in [*GAPS, 0.5]], height=3)


def polar_by_newton(m):
    for _ in range(9):
        m = (m + m @ linalg.inv(m.mT @ m)) / 2
    return m


def polar(m):
    u, _, vh = linalg.svd(m, full_matrices=False)
    return u @ vh


def kabsch(m):
    u, _, vh = linalg.svd(m)
    flip = torch.eye(3, dtype=m.dtype).repeat(len(m), 1, 1)
    flip[:, 2, 2] = (u @ vh).det()
    return u @ flip @ vh


def turned_by_a_test(m):
    u, _, vh = linalg.svd(m)
    is_last = torch.arange(3) == 2
    u = torch.where((u.det() < 0)[:, None, None] & is_last, -u, u)
    return u @ (vh * torch.where((vh.det() < 0)[:, None] & is_last, -1.0, 1.0).to(m)[..., None])


def stretch(m):
    _, s, vh = linalg.svd(m, full_matrices=False)
    return vh.mT @ torch.diag_embed(s) @ vh


def exponential(m):
    values, vectors = linalg.eigh(m.mT @ m)
    return vectors * values.exp()[:, None] @ vectors.mT


def mixed(m):
    """Depends on each entry in its own way."""
    return (m * random(*m.shape[1:], seed=4)).sum((1, 2)).sin() + m[:, 0, 1] ** 2


def trace(m):
    return m.diagonal(0, 1, 2).sum(1)


PAIRS = {
    "ogden": (
        lambda m: linalg.eigvalsh(m.mT @ m).exp().sum(1) ** 2,
        lambda m: trace(linalg.matrix_exp(m.mT @ m)) ** 2,
    ),
    "stretches": (
        lambda m: (linalg.svdvals(m) - 1).square().sum(1),
        lambda m: (m - polar_by_newton(m)).square().sum((1, 2)),
    ),
    "polar": (lambda m: mixed(polar(m)), lambda m: mixed(polar_by_newton(m))),
    "stretch": (lambda m: mixed(stretch(m)), lambda m: mixed(polar_by_newton(m).mT @ m)),
    "exponential": (
        lambda m: mixed(exponential(m)),
        lambda m: mixed(linalg.matrix_exp(m.mT @ m)),
    ),
    "kabsch": (lambda m: mixed(kabsch(m)), lambda m: mixed(polar_by_newton(m))),
    "turned": (lambda m: mixed(turned_by_a_test(m)), lambda m: mixed(polar_by_newton(m))),
}
CASES = [(name, CUBES) for name in PAIRS]
CASES += [(name, m) for name in list(PAIRS)[:5] for m in (SQUARES, SHEETS)]


def compare(name, matrices, backend, tolerance=1e-9):
    energy, plain = PAIRS[name]
    problem = split_quietly(lambda m: energy(m).sum(), matrices, backend)
    assert [elements.path for elements in problem._tracker.loss.groups] == [backend]
    assert_agrees(
        problem, lambda x: plain(x.view_as(matrices)).sum(), matrices.flatten(), tolerance
    )


@pytest.mark.parametrize(("name", "matrices"), CASES)
def test_derivatives_are_right_at_repeated_values(name, matrices):
    compare(name, matrices, "native", 3e-8)


@pytest.mark.parametrize("name", ["ogden", "polar"])
def test_the_torch_path_is_right_there_too(name):
    compare(name, SQUARES, "torch", 3e-8)


@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (2, 3), (3, 3), (4, 3), (4, 4)])
@pytest.mark.parametrize("dtype", [torch.float32, F64], ids=str)
def test_values_match_lapack_on_graded_and_singular_matrices(shape, dtype):
    matrices = (random(3000, *shape) - 0.5) * 1e-9 ** random(3000, 1, shape[1], seed=1) ** 4
    matrices[:100, -1] = matrices[:100, 0]
    matrices[0] = 0
    if shape[0] == shape[1]:  # Clusters of every tightness.
        nudges = 1e-17 ** random(1000, 1, 1) * (random(1000, *shape, seed=2) - 0.5)
        matrices[-1000:] = rotations(1000, shape[0], 3) + nudges
    matrices = matrices.to(dtype)
    weights = torch.arange(1, 5, dtype=dtype)
    for spectrum in (linalg.svdvals, lambda m: linalg.eigvalsh(m.mT @ m - 0.1)):
        size = spectrum(matrices).shape[1]
        loss = split_quietly(lambda m, f=spectrum, n=size: (f(m) @ weights[:n]).sum(), matrices)
        loss = loss._tracker.loss
        (elements,) = loss.groups
        found = elements.runner([elements.derivatives.value])(loss.extend(matrices.flatten()))
        expected = spectrum(matrices) @ weights[:size]
        assert (found[:, 0] - expected).abs().max() < 300 * torch.finfo(dtype).eps


def test_one_vector_is_smooth_beside_a_tie_of_the_others():
    def normal(m):
        return linalg.eigh(m.mT @ m)[1][..., 2]

    def by_powers(m):
        m = m.mT @ m
        for _ in range(6):
            m = m @ m / trace(m @ m)[:, None, None]
        return m

    matrices = with_values([[2, 1, 1], [2, 1 + 1e-9, 1], [3, 1, 0.5]] * 2)
    problem = split_quietly(
        lambda m: mixed(normal(m)[:, None] * normal(m)[..., None]).sum(), matrices
    )
    assert_agrees(problem, lambda x: mixed(by_powers(x.view(-1, 3, 3))).sum(), matrices.flatten())


def test_a_loss_that_depends_on_lapacks_signs_keeps_lapack():
    problem = check(lambda m: (linalg.svd(m).U[:, 0, 0] + 2).log().sum(), (6, 2, 2))
    assert [elements.path for elements in problem._tracker.loss.groups] == ["torch"]


def test_a_zero_between_the_factors_may_change():
    middle, m = torch.eye(2, dtype=F64), (SQUARES + 0.3 * random(8, 2, 2)).requires_grad_()

    def closure():
        u, _, vh = linalg.svd(m)
        return (u @ middle @ vh - SQUARES).square().sum() + m.square().sum()

    optimizer = PSQN([m], max_iter=1)
    optimizer.step(closure)
    middle[1, 1] = 1 + 1e-9
    optimizer.step(closure)
    assert optimizer.result.fun == pytest.approx(closure().item(), rel=1e-13)


@pytest.mark.parametrize("dtype", [torch.float32, F64], ids=str)
def test_a_corotated_solid_leaves_its_rest_state(dtype):
    stress = (0.2 * (random(40, 3, 3) - 0.5)).to(dtype)
    stress = stress + stress.mT

    def loss(m):
        return (m - polar(m)).square().sum() + (m - m.mT).square().sum() - (stress * m).sum()

    rest = torch.eye(3, dtype=dtype).repeat(40, 1, 1)
    result = minimize(loss, rest)
    assert result.success
    torch.testing.assert_close(
        result.x, rest + stress / 2, atol=torch.finfo(dtype).eps ** 0.5, rtol=0
    )
