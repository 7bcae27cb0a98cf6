import pytest
import torch
from sample_losses import F64, seeded

from torch_psqn.solver.truncated_cg import truncated_cg


def symmetric(seed, lowest):
    basis = torch.linalg.qr(seeded(30, 30, seed=seed))[0]
    return basis * torch.linspace(lowest, 50, 30, dtype=F64) @ basis.T


@pytest.mark.parametrize("lowest", [-50, -1, 0, 0.01])
@pytest.mark.parametrize("radius", [1e-4, 0.1, 1, 1e3])
@pytest.mark.parametrize("seed", range(3))
def test_the_step_meets_the_decrease_condition_6(lowest, radius, seed):
    matrix, gradient = symmetric(seed, lowest), seeded(30, seed=seed + 9)
    found = truncated_cg(matrix.mv, gradient, radius=radius, tolerance=0.1)
    decrease = -float(gradient @ found.step + found.step @ matrix @ found.step / 2)
    size, matrix_norm = float(gradient.norm()), float(torch.linalg.matrix_norm(matrix, 2))
    assert decrease >= 0.5 * size * min(size / (1 + matrix_norm), radius)
    assert found.decrease == pytest.approx(decrease)
    assert found.step.norm() <= radius * (1 + 1e-12)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_a_definite_system_is_solved_in_float32_at_any_scale(scale, is_preconditioned):
    matrix, gradient = symmetric(0, 1), seeded(30)
    scaled = (scale * matrix).float()
    jacobi = scaled.diagonal().reciprocal().mul if is_preconditioned else None
    found = truncated_cg(scaled.mv, (scale * gradient).float(), tolerance=1e-5, precondition=jacobi)
    assert found.ending == "solved"
    expected = -torch.linalg.solve(matrix, gradient).float()
    torch.testing.assert_close(found.step, expected, atol=1e-4, rtol=0)


def test_without_a_boundary_negative_curvature_is_reported():
    matrix = symmetric(0, -20)
    found = truncated_cg(matrix.mv, seeded(30), tolerance=1e-8)
    direction, curvature = found.downhill
    assert found.ending == "indefinite"
    assert curvature == pytest.approx(float(direction @ matrix @ direction))
    assert curvature < 0


def test_the_cpu_makes_no_product_past_the_end():
    matrix, products = symmetric(0, 1), []
    found = truncated_cg(lambda v: products.append(v) or matrix @ v, seeded(30), tolerance=1e-8)
    assert len(products) == found.iterations > 10
