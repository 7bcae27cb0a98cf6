import math

import pytest
import torch
from sample_losses import F64, seeded
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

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


class Reads(TorchFunctionMode):
    """Counts the reads of a value by the host, and answers them from `script` if there is one."""

    def __init__(self, script=None):
        super().__init__()
        self.count, self.script = 0, script

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in (
            "item",
            "tolist",
            "__float__",
            "__bool__",
            "cpu",
            "numpy",
        ):
            self.count += 1
            if self.script is not None:
                return next(self.script)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("radius", [1e6, math.inf])
def test_an_iteration_reads_from_the_device_once(radius):
    matrix, gradient = symmetric(0, 1), seeded(30)
    with Reads() as reads:
        found = truncated_cg(matrix.mv, gradient, radius=radius, tolerance=1e-8)
    assert found.iterations > 10
    assert reads.count == found.iterations + 1


def test_fake_cuda_tensors_meet_no_tensor_of_the_host():
    with FakeTensorMode():
        matrix, gradient = torch.empty(5, 5, device="cuda"), torch.empty(5, device="cuda")
        with Reads(iter([1.0, 2.0, 0.5, 2.0, 0.0])):
            found = truncated_cg(matrix.mv, gradient, tolerance=0.1)
    assert (found.step.device.type, found.iterations) == ("cuda", 2)
