import gc
import inspect
import sys

import pytest
import torch

from torch_psqn.kernels.sparse import Pattern
from torch_psqn.linear.cudss import cudss_factorisation, cudss_obstacle

SIZE, PLENTY = 200, 2**30


def banded(dtype, device, diagonal=5.0, scales=1.0):
    """A dense matrix in float64, and the pattern and values of its upper triangle."""
    distance = (torch.arange(SIZE)[:, None] - torch.arange(SIZE)).abs()
    matrix = torch.where(distance == 0, diagonal, -1.0 * ((distance == 1) | (distance == 7)))
    scales = torch.as_tensor(scales).expand(SIZE).double()
    matrix = scales[:, None] * matrix * scales
    rows, columns = matrix.triu().nonzero().T
    indptr = torch.searchsorted(rows.contiguous(), torch.arange(SIZE + 1))
    pattern = Pattern.from_rows(indptr.int(), columns.int()).to(device)
    return matrix, pattern, matrix[rows, columns].to(device, dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scales", [1.0, 1e-9, torch.logspace(-8, 8, SIZE)])
def test_it_solves_at_any_scale(cudss, device, dtype, scales):
    matrix, pattern, values = banded(dtype, device, scales=scales)
    solver = cudss_factorisation(pattern, dtype, PLENTY)
    assert solver.factor(values)
    expected = (2 + torch.arange(SIZE).double().sin()) / scales
    first = solver.solve((matrix @ expected).to(device, dtype))
    solver.solve(torch.ones_like(first))
    tolerance = 100 * torch.finfo(dtype).eps
    torch.testing.assert_close(first.cpu().double(), expected, rtol=tolerance, atol=0)


@pytest.mark.parametrize("bad", [1.0, -1.0, torch.nan, torch.inf])
def test_a_failure_costs_no_second_analysis(cudss, stand_in, device, bad):
    _, pattern, values = banded(torch.float64, device)
    solver = cudss_factorisation(pattern, values.dtype, PLENTY)
    assert solver.factor(values)
    assert not solver.factor(torch.where(values > 0, bad, values))
    with pytest.raises(RuntimeError, match="successful factor"):
        solver.solve(values[:SIZE])
    assert solver.factor(values)
    assert cudss["plan"] == 1


def test_a_solve_does_not_wait(cudss, counting, device):
    _, pattern, values = banded(torch.float64, device)
    solver = cudss_factorisation(pattern, values.dtype, PLENTY)
    solver.factor(values)
    with counting() as counts:
        solver.solve(values[:SIZE])
    assert counts.synchronisations == 0


def test_a_factor_over_the_budget_is_refused_and_freed(cudss, stand_in, device):
    _, pattern, values = banded(torch.float64, device)
    gc.collect()
    cudss.clear()
    assert cudss_factorisation(pattern, values.dtype, 3 * values.nbytes) is None
    assert cudss == {"plan": 1, "free": 1}


def test_deterministic_mode_rules_it_out(cudss, device, deterministic):
    assert cudss_factorisation(banded(torch.float64, device)[1], torch.float64, PLENTY) is None


@pytest.mark.filterwarnings("error")
def test_without_nvmath_there_is_no_warning(stand_in, device):
    assert cudss_obstacle(device) == "nvmath-python is not installed"


def test_nvmath_without_a_working_cudss_warns_once(nvmath, stand_in, device, monkeypatch):
    monkeypatch.setitem(sys.modules, "nvmath", nvmath)
    pattern = banded(torch.float64, device)[1]
    with pytest.warns(RuntimeWarning, match="does without cuDSS.*cu13") as caught:
        assert not any(cudss_factorisation(pattern, torch.float64, PLENTY) for _ in range(2))
    assert len(caught) == 1


def test_a_cudss_that_keeps_its_failure_does_not_pass_the_check(
    cudss, stand_in, device, monkeypatch
):
    monkeypatch.setattr("nvmath.bindings.cudss.data_set", lambda *_: None)
    cudss_obstacle.cache_clear()
    with pytest.warns(RuntimeWarning, match="misjudged"):
        assert cudss_obstacle(device) is not None


def test_the_stand_in_has_nvmaths_signatures(nvmath, stand_in, monkeypatch):
    monkeypatch.setitem(sys.modules, "nvmath", nvmath)
    import stand_in_cudss as ours

    def parameters(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    real = nvmath.sparse.advanced
    for name in ("__init__", "plan", "factorize", "solve", "free"):
        theirs = getattr(real.DirectSolver, name)
        assert parameters(getattr(ours.DirectSolver, name)) == parameters(theirs)
    assert isinstance(real.DirectSolver.factorization_config, property)
    assert real.DirectSolverFactorizationConfig.pivot_eps.fset is not None
    assert isinstance(real.DirectSolverFactorizationInfo.info, property)
    assert isinstance(real.DirectSolverPlanInfo.memory_estimates, property)
    source = inspect.getsource(real.DirectSolver.__init__)
    assert "self.handle = " in source and "self.data_ptr = " in source
    declared = nvmath.bindings.cudss.data_set.__doc__.partition(")")[0].split(",")
    assert [it.split()[-1] for it in declared] == [it[0] for it in parameters(ours.data_set)]
