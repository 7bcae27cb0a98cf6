from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse
import torch
from sample_matrices import (
    F64,
    PLENTY,
    assert_solves,
    both_dtypes,
    both_paths,
    lattice,
    lattice_edges,
    needs_kernels,
    on_graph,
    scene,
    split,
)

from torch_psqn.kernels import backend
from torch_psqn.linear import invertible
from torch_psqn.linear.sparse_ldlt import sparse_ldlt


@contextmanager
def threads(count):
    usual = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(usual)


@pytest.fixture(params=["portable", "avx2", "avx512"])
def every_simd_level(request):
    kernels = backend.load("sparse")
    usual = kernels.simd_level()
    kernels.limit_simd(request.param)
    yield
    kernels.limit_simd(usual)


def random_matrix(seed):
    """From a forest to a dense matrix, with runs of any width, and sometimes scattered."""
    rng = np.random.default_rng(seed)
    nodes = rng.integers(1, 60)
    widths = rng.integers(1, rng.choice([2, 4, 20]), nodes)
    edges = rng.integers(nodes, size=(int(nodes * rng.choice([0.3, 1, 2, 5])), 2))
    matrix = scipy.sparse.csr_array(on_graph(edges, widths))
    order = rng.permutation(widths.sum()) if seed % 3 == 0 else np.arange(widths.sum())
    return matrix[order][:, order]


def assert_inverts(factors, pattern, matrix, tolerance):
    inverse = torch.tensor(matrix.toarray()).inverse()
    error = factors.selected_inverse() - inverse[pattern.rows(), pattern.indices]
    assert error.abs().max() <= tolerance * inverse.abs().max()


@needs_kernels
@both_dtypes
def test_random_matrices_are_solved_and_inverted(dtype, every_simd_level):
    for seed in range(40):
        matrix = random_matrix(seed)
        pattern, values = split(matrix, dtype)
        factors = sparse_ldlt(pattern, dtype, PLENTY)
        assert factors.factor(values)
        assert_solves(factors, matrix, dtype)
        assert_inverts(factors, pattern, matrix, 1000 * torch.finfo(dtype).eps)


@both_paths
@pytest.mark.parametrize("build", [lambda: scene(points=100), lambda: lattice(1, 17, 19)])
def test_the_inverse_is_found_at_stored_zeros_and_rows_are_solved_together(native, build):
    pattern, values = split(build())
    values[torch.arange(pattern.nnz) % 3 == 0] = 0
    values[pattern.diagonal] = 200.0
    upper = scipy.sparse.csr_array((values, pattern.indices, pattern.indptr))
    factors = invertible(pattern, native, PLENTY)
    assert factors.factor(values)
    assert_inverts(factors, pattern, upper + scipy.sparse.triu(upper, 1).T, 1e-12)
    rows = torch.linspace(0, 99, 5 * pattern.size, dtype=F64).sin().view(-1, 5).T
    torch.testing.assert_close(factors.solve(rows), torch.stack(list(map(factors.solve, rows))))


@needs_kernels
@pytest.mark.parametrize("build", [lambda: scene(points=5000), lambda: lattice(3, 11, 12, 13)])
def test_threads_give_the_same_factor_and_all_end_at_a_bad_pivot(build):
    matrix, pivots = build(), []
    for count in (1, 2, 5):
        with threads(count):
            pattern, values = split(matrix)
            factors = sparse_ldlt(pattern, F64, PLENTY)
            for row in (0, pattern.size // 2, -1):
                assert not factors.factor(values.index_fill(0, pattern.diagonal[row], -1))
            assert factors.factor(values)
            assert_solves(factors, matrix)
            rows = torch.linspace(0, 99, 3 * pattern.size, dtype=F64).sin().view(3, -1)
            assert torch.equal(factors.solve(rows)[2], factors.solve(rows[2]))
            pivots.append(factors.pivots())
    assert all(torch.equal(pivots[0], other) for other in pivots)


@needs_kernels
def test_the_pivots_of_a_quasi_definite_matrix_have_its_signs():
    hessian = lattice(2, 9, 10)
    jacobian = scipy.sparse.random_array((70, 180), density=0.03, random_state=0)
    slack = -0.1 * scipy.sparse.eye_array(70)
    matrix = scipy.sparse.block_array([[hessian, jacobian.T], [jacobian, slack]], format="csr")
    pattern, values = split(matrix)
    assert not sparse_ldlt(pattern, F64, PLENTY).factor(values)
    factors = sparse_ldlt(pattern, F64, PLENTY, definite=False)
    assert not factors.factor(0 * values) and factors.factor(values)
    assert_solves(factors, matrix)
    assert torch.equal(factors.pivots() > 0, torch.arange(250) < 180)
    log_determinant = np.linalg.slogdet(matrix.toarray())[1]
    assert float(factors.pivots().abs().log().sum()) == pytest.approx(log_determinant)


@needs_kernels
@pytest.mark.parametrize(
    ("edges", "entries_a_node"),
    [
        ([(0, i) for i in range(1, 4000)], 4),
        ([(0, i) for i in range(1, 4000)] + [(i, i + 1) for i in range(1, 3999)], 12),
        (lattice_edges(100, 100), 33),  # The natural order has 100.
    ],
    ids=["star", "wheel", "sheet"],
)
def test_the_order_keeps_the_factor_small(edges, entries_a_node):
    pattern, _ = split(on_graph(edges, [1] * (np.max(edges) + 1)))
    plan = backend.load("sparse").LdltPlan(pattern.indptr, pattern.indices, 1e9)
    assert plan.lower_size < entries_a_node * pattern.size


@both_paths
def test_factors_share_an_analysis_but_no_values(native):
    matrix = lattice(2, 20, 20)
    pattern, values = split(matrix)
    first, second = (invertible(pattern, native, PLENTY) for _ in range(2))
    assert len(pattern._analyses) == 1
    with pytest.raises(RuntimeError, match="no successful factor"):
        first.solve(values[: pattern.size])
    assert first.factor(values) and second.factor(2 * values)
    assert_solves(first, matrix)
    assert_solves(second, 2 * matrix)


@needs_kernels
def test_arrays_of_the_wrong_size_or_dtype_are_refused():
    pattern, values = split(lattice(1, 9, 9))
    factors = sparse_ldlt(pattern, F64, PLENTY)
    with pytest.raises(ValueError, match="entries"):
        factors.factor(values[1:])
    assert factors.factor(values)
    with pytest.raises(ValueError, match="float64"):
        factors.solve(torch.ones(81, dtype=torch.float32))


def test_a_fault_of_rslab_is_not_read_as_a_zero_pivot():
    class OutOfMemory:
        def factor(self, _):
            raise RuntimeError("memory allocation failed")

    pattern, values = split(lattice(1, 9, 9))
    factors = invertible(pattern, False, PLENTY)
    assert factors.factor(0 * values) is False
    factors._symbolic = OutOfMemory()
    with pytest.raises(RuntimeError, match="memory"):
        factors.factor(values)
