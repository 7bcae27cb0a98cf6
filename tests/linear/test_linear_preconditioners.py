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
    needs_kernels,
    on_graph,
    scene,
    split,
)

from torch_psqn.kernels import backend
from torch_psqn.kernels.sparse import SymmetricMatrix
from torch_psqn.kernels.stencil import stencil_product
from torch_psqn.linear import (
    BlockJacobi,
    Jacobi,
    factorisation,
    in_mixed_precision,
    mixed_precision,
)

# Each matrix, with the factorisation that suits it.
CASES = {
    "diagonal": (lambda: on_graph([], [1] * 500), "jacobi"),
    "tiny": (lambda: on_graph([(0, 1)], [1, 1]), "dense-cholesky"),
    "full": (lambda: on_graph([(0, 1)], [100, 100]), "dense-cholesky"),
    "scene": (lambda: scene(points=900), "sparse-ldlt"),
    "chain": (lambda: lattice(3, 700), "sparse-ldlt"),
    "arrow": (lambda: on_graph([(5, i) for i in range(6, 2000)], [1] * 2000), "sparse-ldlt"),
    "blocks": (lambda: on_graph(np.arange(2000), [1] * 2000), "sparse-ldlt"),
    "solid": (lambda: lattice(2, 12, 12, 12), "sparse-ldlt"),
}


@both_paths
@both_dtypes
@pytest.mark.parametrize("case", CASES)
def test_factorisation_is_exact_and_reports_indefiniteness(native, dtype, case):
    build, name = CASES[case]
    matrix = build()
    pattern, values = split(matrix, dtype)
    factors = factorisation(pattern, dtype, native, PLENTY)
    assert factors.name == name and factors.cost > 0 and factors.solve_cost > 0
    for row, bad in [(0, -1.0), (-1, 0.0), (0, torch.nan), (-1, torch.inf)]:
        spoilt = values.clone()
        spoilt[pattern.diagonal[row]] = bad
        assert factors.factor(spoilt) is False
    assert factors.factor(torch.zeros_like(values)) is False
    assert factors.factor(values) is True
    values.fill_(torch.nan)
    assert_solves(factors, matrix, dtype)


@both_paths
@pytest.mark.parametrize("case", ["full", "scene", "solid"])
def test_nothing_is_returned_beyond_the_budget(native, case):
    pattern, _ = split(CASES[case][0]())
    assert factorisation(pattern, F64, native, memory_budget=8 * pattern.nnz) is None


@needs_kernels
@pytest.mark.parametrize("order", ["cameras first", "points first", "mixed"])
@pytest.mark.parametrize(("point_width", "camera_width"), [(1, 6), (2, 3), (3, 9), (6, 19)])
def test_a_barely_damped_scene_is_factored_stably(order, point_width, camera_width):
    matrix = scene(order, point_width, camera_width, damping=1e-11)
    pattern, values = split(matrix)
    factors = factorisation(pattern, F64, True, PLENTY)
    assert factors.factor(values)
    assert_solves(factors, matrix)


@needs_kernels
@pytest.mark.parametrize("level", ["portable", "avx2", "avx512"])
def test_every_simd_level_multiplies_and_factors(level):
    kernels, matrix = backend.load("sparse"), scene(points=900)
    pattern, values = split(matrix)
    usual = kernels.simd_level()
    kernels.limit_simd(level)
    try:
        factors, product = (
            factorisation(pattern, F64, True, PLENTY),
            SymmetricMatrix(pattern, F64, True),
        )
        assert factors.factor(values)
        product.set(values)
        x = torch.linspace(1, 2, pattern.size, dtype=F64)
        assert torch.allclose(factors.solve(product.multiply(x)), x, rtol=1e-10)
    finally:
        kernels.limit_simd(usual)


@both_paths
@both_dtypes
def test_block_jacobi_inverts_the_blocks_of_the_nodes(native, dtype):
    widths = [3, 1, 2, 9, 14, 3, 4, 1]
    matrix = on_graph([(i, (i + 1) % 8) for i in range(8)], widths)
    block = np.arange(9).repeat([3, 1, 2, 9, 12, 2, 3, 4, 1])
    pattern, values = split(matrix, dtype)
    blocks = BlockJacobi(pattern, dtype, native)
    for bad in (1e3, torch.nan):
        assert blocks.factor(values.index_fill(0, torch.tensor(1), bad)) is False
    assert blocks.factor(values) is True
    values.zero_()
    assert_solves(blocks, matrix.toarray() * (block[:, None] == block), dtype)


def test_jacobi_divides_by_the_diagonal():
    matrix = lattice(2, 5)
    pattern, values = split(matrix)
    jacobi = Jacobi(pattern, F64)
    assert jacobi.factor(values)
    assert_solves(jacobi, np.diag(matrix.diagonal()))


@needs_kernels
@pytest.mark.parametrize("case", ["regular", "out of range", "many null vectors", "indefinite"])
def test_float32_serves_only_where_it_can(case, monkeypatch):
    monkeypatch.setattr(mixed_precision, "_LEAST_ENTRIES", 0)
    matrix = lattice(2, 30, 30)
    if case == "many null vectors":
        matrix = scipy.sparse.kron(matrix, np.ones((2, 2)) + 1e-9 * np.eye(2), "csr")
    matrix = matrix * (1e-50 if case == "out of range" else 1)
    pattern, values = split(matrix)
    factors = in_mixed_precision(factorisation(pattern, F64, True, PLENTY), pattern, F64)
    if case == "indefinite":
        assert not factors.factor(values.index_fill(0, torch.tensor(1), 1e3))
    assert factors.factor(values)
    assert factors.is_rough == (case in ("regular", "indefinite"))
    if factors.is_rough:
        x = 1e-60 * torch.linspace(1, 2, pattern.size, dtype=F64)
        assert torch.allclose(factors.solve(torch.tensor(matrix @ x.numpy())), x, 1e-3, 0)
        factors.sharpen()
        assert factors.factor(values)
    assert_solves(factors, matrix)


@needs_kernels
@both_dtypes
def test_a_grid_is_multiplied_by_its_diagonals(dtype):
    matrix = lattice(1, 5, 37, 31)
    pattern, values = split(matrix, dtype)
    shift, scales, x = (
        torch.linspace(1, top, pattern.size, dtype=dtype).cos() for top in (2, 50, 900)
    )
    expected = scales * (torch.tensor(matrix @ (scales * x).numpy()) + shift * scales * x)
    found = stencil_product(pattern, values, shift, scales)(x.float())
    assert torch.allclose(found.double(), expected, atol=1e-4)
    pattern, values = split(scene(points=2000), dtype)
    assert stencil_product(pattern, values, values[: pattern.size], values[: pattern.size]) is None
