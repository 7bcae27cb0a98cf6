"""What the linear solver chooses, and what it can prove."""

import importlib.util
import math
from functools import partial
from types import SimpleNamespace

import pytest
import scipy.sparse
import torch
import torch.nn.functional as F

from torch_psqn import minimize
from torch_psqn.kernels.sparse import Pattern, SymmetricMatrix
from torch_psqn.linear import choice, factorisation, mixed_precision
from torch_psqn.solver.jacobi_cg import jacobi_cg
from torch_psqn.solver.preconditioning import Preconditioning
from torch_psqn.solver.renewal import Renewal
from torch_psqn.solver.system import System
from torch_psqn.solver.truncated_cg import truncated_cg

F64 = torch.float64
needs_kernels = pytest.mark.skipif(
    importlib.util.find_spec("torch_psqn.kernels._sparse") is None,
    reason="the native kernels are not built",
)


def string(size, diagonal, has_exact_matrix=True):
    """A system whose eigenvalues lie within 2 of `diagonal`."""
    upper = scipy.sparse.diags_array([diagonal, -1.0], offsets=[0, 1], shape=(size, size)).tocsr()
    pattern = Pattern.from_rows(torch.tensor(upper.indptr), torch.tensor(upper.indices))
    values, matrix = torch.tensor(upper.data), SymmetricMatrix(pattern, F64, False)
    matrix.set(values)
    model = SimpleNamespace(
        product=matrix.multiply,
        pattern=lambda: pattern,
        matrix=lambda: values,
        cells=tuple,
        matrix_work=0,
        omits_sums=False,
        is_invertible=False,
        has_exact_matrix=has_exact_matrix,
    )
    ones = torch.ones(size, dtype=F64)
    return System(model, SimpleNamespace(x=ones, curvatures=diagonal * ones))


@pytest.mark.parametrize(("size", "name"), [(20, "auto"), (2000, "cholesky")])
def test_a_factorisation_tells_whether_the_system_is_definite(size, name):
    system = string(size, 1.9)
    linear = Preconditioning(system.model, name, False, 2**30)
    damped = system._replace(shift=torch.full((size,), 0.11, dtype=F64))
    assert linear.is_definite(system) is False and not linear.is_exact_for(system)
    assert linear.is_definite(damped) is True and linear.is_exact_for(damped)
    assert not linear.is_exact_for(system)
    assert linear.solve(damped, damped.scaling.x, torch.inf, 1e-8).iterations == 1
    assert linear.is_definite(system._replace(held=torch.arange(size) % 3 == 0)) is True


@pytest.mark.parametrize(
    ("name", "is_whole"),
    [("none", True), ("jacobi", True), ("block-jacobi", True), ("cholesky", False)],
)
def test_nothing_else_tells(name, is_whole):
    system = string(400, 2.5, is_whole)
    linear = Preconditioning(system.model, name, False, 2**30)
    assert linear.solve(system, system.scaling.x, torch.inf, 0.1).ending == "solved"
    assert linear.is_definite(system) is None and not linear.is_exact_for(system)


def test_cg_with_a_fresh_factor_gives_up_on_round_off():
    system, generator = string(2000, 2.5), torch.Generator().manual_seed(0)
    exact = system.model.product
    system.model.product = lambda v: exact(v) * (0.5 + torch.rand(2000, generator=generator))
    linear = Preconditioning(system.model, "cholesky", False, 2**30)
    solution = linear.solve(system, system.scaling.x, torch.inf, 1e-100)
    assert solution.ending == "limit" and solution.iterations < 100 and solution.decrease > 0


def sheet(stiffness):
    def loss(u):
        stretch = u.diff(dim=0).cosh().sum() + u.diff(dim=1).cosh().sum()
        return stiffness * stretch + (u - target).square().sum()

    target = torch.linspace(0, 9, 120 * 120, dtype=F64).view(120, 120).sin()
    return loss, torch.zeros_like(target)


@pytest.mark.parametrize(("stiffness", "is_jacobi"), [(1, True), (1e4, False)])
def test_auto_keeps_jacobi_only_while_it_is_quick(stiffness, is_jacobi):
    result = minimize(*sheet(stiffness))
    assert result.success and (result.preconditioner == "jacobi") == is_jacobi


def test_auto_leaves_jacobi_if_its_quick_solves_miss_most_of_the_gain():
    system = string(20_000, 2 + 1e-9)
    linear = Preconditioning(system.model, "auto", False, 2**30)
    rough = (-1.0) ** torch.arange(20_000, dtype=F64)
    assert linear.solve(system, rough, torch.inf, 0.5).ending == "solved"
    first = linear.solve(system, rough + 1e-3, torch.inf, 0.1)
    assert linear.name == "jacobi"
    for _ in range(500):
        if (last := linear.solve(system, rough + 1e-3, torch.inf, 0.1)).decrease > first.decrease:
            break
    assert linear.name != "jacobi" and last.decrease > 100 * first.decrease


def grid_of_rotations(layout, width):
    """Unit vectors on a grid, each a given turn from its neighbours. Only directions count."""
    generator = torch.Generator().manual_seed(0)
    truth = F.normalize(
        torch.eye(width, dtype=F64)[0] + torch.randn(12, 12, width, generator=generator) / 9, dim=2
    )
    start = F.normalize(truth + torch.randn(truth.shape, generator=generator) / 4, dim=2)

    def loss(x):
        units = F.normalize(x[..., -width:], dim=2)
        pulled = units + x[..., :1] if layout == "in a pose" else units
        misfits = [(pulled - truth).diff(dim=axis).square().sum() for axis in (0, 1)]
        return sum(misfits) + (units - truth).square().sum() + x[..., :-width].square().sum()

    return loss, F.pad(start, (int(layout == "in a pose"), 0), value=0.1)


@pytest.mark.parametrize("width", [3, 4])
@pytest.mark.parametrize("layout", ["alone", "in a pose"])
def test_a_step_is_at_right_angles_to_a_normalised_vector(layout, width):
    loss, start = grid_of_rotations(layout, width)
    with pytest.warns(RuntimeWarning, match="max_iter"):
        step = (minimize(loss, start, max_iter=1).x - start)[..., -width:]
    assert (step * start[..., -width:]).sum(2).abs().max() < 1e-4 * step.abs().max()


def test_an_old_factor_that_keeps_failing_is_tried_ever_more_rarely():
    system = string(400, 2.5)
    exact = factorisation(system.model.pattern(), F64, False, 2**30)
    exact.cost = 5 * (1 + exact.solve_cost)
    renewal, generator = Renewal(system.model, exact), torch.Generator().manual_seed(0)
    iterations = []
    for _ in range(16):
        shifted = system._replace(shift=(9 * torch.randn(400, generator=generator)).double().exp())
        run = partial(truncated_cg, shifted.product, system.scaling.x, tolerance=1e-6)
        iterations.append(renewal.solve(run, shifted).iterations)
    assert [at for at, count in enumerate(iterations) if count > 1] == [1, 3, 7, 15]


@needs_kernels
@pytest.mark.parametrize("unit", [1.0, 1e-120])
@pytest.mark.parametrize("diagonal", [2.01, 1.5])
def test_cg_in_float32_on_a_grid_agrees_with_the_plain_one(diagonal, unit):
    size, counted = 30_001, []
    system = string(size, diagonal)._replace(
        shift=torch.linspace(0, 0.1, size, dtype=F64), held=torch.arange(size) % 97 == 0
    )
    system.model.count_product = lambda: counted.append(1)
    gradient = system.on_free(unit * torch.linspace(0, 300, size, dtype=F64).cos())
    fast, plain = (jacobi_cg(system, gradient, torch.inf, 1e-3, native=it) for it in (True, False))
    assert fast.ending == plain.ending == ("solved" if diagonal > 2 else "indefinite")
    assert len(counted) == pytest.approx(plain.iterations, abs=1)
    assert fast.decrease == pytest.approx(plain.decrease, rel=1e-4, abs=0)
    assert (fast.step - plain.step).abs().max() <= 1e-3 * plain.step.abs().max()


@needs_kernels
def test_a_factor_in_float32_does_not_stretch_normalised_vectors(monkeypatch):
    monkeypatch.setattr(mixed_precision, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(mixed_precision, "_MOST_LOST_PIVOTS", 1)
    monkeypatch.setattr(choice, "dense_bytes", lambda *_: math.inf)
    loss, start = grid_of_rotations("alone", 4)
    with pytest.warns(RuntimeWarning, match="max_iter"):
        step = minimize(loss, start, max_iter=1, preconditioner="cholesky").x - start
    assert (step * start).sum(2).abs().max() < 1e-4 * step.abs().max()
