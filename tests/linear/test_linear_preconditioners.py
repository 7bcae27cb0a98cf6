import importlib.util
import sys

import numpy as np
import pytest
import scipy.sparse
import torch

from torch_psqn.kernels import backend
from torch_psqn.kernels.elimination import Elimination
from torch_psqn.kernels.sparse import Pattern, SymmetricMatrix
from torch_psqn.linear import BlockJacobi, Jacobi, Multigrid, estimated_factor_cost, factorisation

needs_kernels = pytest.mark.skipif(
    importlib.util.find_spec("torch_psqn.kernels._sparse") is None,
    reason="the native kernels are not built",
)
both_paths = pytest.mark.parametrize("native", [False, pytest.param(True, marks=needs_kernels)])
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
F64, PLENTY = torch.float64, 2**30


def on_graph(edges, widths, damping=0.1):
    """J'J + damping * (its diagonal + I): each edge has two residuals over its nodes' variables."""
    rng = np.random.default_rng(0)
    edges, widths = np.asarray(edges, dtype=int).reshape(-1, 2), np.asarray(widths)
    ends = (np.ones(edges.size), (np.arange(len(edges)).repeat(2), edges.ravel()))
    incidence = scipy.sparse.csr_array(ends, shape=(len(edges), len(widths)))
    jacobian = incidence[np.arange(len(edges)).repeat(2)][:, np.arange(len(widths)).repeat(widths)]
    jacobian.data = rng.normal(size=jacobian.nnz)
    matrix = jacobian.T @ jacobian
    return matrix + scipy.sparse.diags_array(damping * (matrix.diagonal() + 1))


def scene(order="cameras first", point_width=3, camera_width=9, points=300, damping=0.1):
    rng, cameras = np.random.default_rng(1), 12
    seen = [(c, cameras + p) for p in range(points) for c in rng.permutation(cameras)[: 2 + p % 4]]
    nodes = np.arange(cameras + points)
    place = {"cameras first": nodes, "points first": nodes[::-1], "mixed": rng.permutation(nodes)}
    widths = np.empty_like(nodes)
    widths[place[order]] = np.where(nodes < cameras, camera_width, point_width)
    return on_graph(place[order][np.array(seen)], widths, damping)


def lattice_edges(*shape):
    node = np.arange(np.prod(shape)).reshape(shape)
    lines = [np.moveaxis(node, axis, 0) for axis in range(len(shape))]
    return np.concatenate([np.stack([n[:-1].ravel(), n[1:].ravel()], 1) for n in lines])


def lattice(width, *shape):
    return on_graph(lattice_edges(*shape), [width] * np.prod(shape))


def split(matrix, dtype=F64):
    upper = scipy.sparse.csr_array(scipy.sparse.triu(matrix))
    upper.sort_indices()
    indptr, indices = (torch.tensor(a, dtype=torch.int32) for a in (upper.indptr, upper.indices))
    return Pattern.from_rows(indptr, indices), torch.tensor(upper.data, dtype=dtype)


def assert_solves(preconditioner, matrix, dtype=F64):
    """The backward error is at round-off, and a second solve gives the same bits."""
    rhs = torch.linspace(-1, 2, 2 * matrix.shape[0], dtype=dtype)[::2]
    x = preconditioner.solve(rhs)
    assert x.dtype == dtype and torch.equal(x, preconditioner.solve(rhs))
    error = abs(matrix @ x.numpy() - rhs.numpy()).max()
    assert error <= 100 * torch.finfo(dtype).eps * (abs(matrix) @ abs(x.numpy())).max()


# Each matrix, with the factorisations that suit it on the torch path and on the native one.
CASES = {
    "diagonal": (lambda: on_graph([], [1] * 500), "jacobi", "jacobi"),
    "tiny": (lambda: on_graph([(0, 1)], [1, 1]), "dense-cholesky", "dense-cholesky"),
    "full": (lambda: on_graph([(0, 1)], [100, 100]), "dense-cholesky", "dense-cholesky"),
    "scene": (lambda: scene(points=900), "sparse-ldlt", "block-elimination"),
    "chain": (lambda: lattice(3, 700), "sparse-ldlt", "block-elimination"),
    "arrow": (
        lambda: on_graph([(5, i) for i in range(6, 2000)], [1] * 2000),
        "sparse-ldlt",
        "block-elimination",
    ),
    "blocks": (
        lambda: on_graph(np.arange(2000), [1] * 2000),
        "sparse-ldlt",
        "block-elimination",
    ),
    "solid": (lambda: lattice(2, 12, 12, 12), "sparse-ldlt", "sparse-ldlt"),
}


@both_paths
@both_dtypes
@pytest.mark.parametrize("case", CASES)
def test_factorisation_is_exact_and_reports_indefiniteness(native, dtype, case):
    build, *names = CASES[case]
    matrix = build()
    pattern, values = split(matrix, dtype)
    factors = factorisation(pattern, dtype, native, PLENTY)
    assert factors.name == names[native] and factors.cost > 0 and factors.solve_cost > 0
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
def test_points_are_found_and_eliminated_stably(order, point_width, camera_width):
    matrix = scene(order, point_width, camera_width, damping=1e-11)
    pattern, values = split(matrix)
    assert Elimination(pattern, F64).schur_size == 12 * camera_width
    factors = factorisation(pattern, F64, True, PLENTY)
    assert factors.factor(values)
    assert_solves(factors, matrix)


@needs_kernels
@pytest.mark.parametrize("level", ["portable", "avx2", "avx512"])
def test_every_simd_level_multiplies_and_eliminates(level):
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


@needs_kernels
def test_elimination_refuses_misuse():
    pattern, values = split(scene())
    elimination = Elimination(pattern, F64)
    assert elimination.prepare(max_nnz=10) is None
    with pytest.raises(ValueError, match="connect"):
        elimination.eliminate(values)
    with pytest.raises(ValueError, match="entries"):
        elimination.eliminate(values[1:])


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


@both_dtypes
@pytest.mark.parametrize("width", [1, 2])
def test_multigrid_is_symmetric_repeatable_and_converges(dtype, width):
    pytest.importorskip("pyamg")
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    matrix = scipy.sparse.kron(scipy.sparse.kronsum(line, line), np.eye(width) + 0.3, "csr")
    pattern, values = split(matrix, dtype)
    first, second = Multigrid(pattern, dtype), Multigrid(pattern, dtype)
    assert not first.factor(-values)
    assert first.factor(values) and second.factor(values)
    u = torch.linspace(0, 1, pattern.size, dtype=dtype)
    v = (40 * u).cos()
    assert torch.equal(first.solve(u), second.solve(u))
    assert torch.isclose(v @ first.solve(u), u @ first.solve(v), rtol=1e-4)
    x = torch.zeros_like(u)
    for _ in range(15):
        x += first.solve(torch.tensor(matrix @ (u - x).numpy(), dtype=dtype))
    assert (x - u).norm() < 0.02 * u.norm()


def test_multigrid_names_its_missing_dependency(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(ImportError, match="pip install pyamg"):
        Multigrid(split(lattice(1, 3))[0], F64)


@pytest.mark.parametrize("case", CASES)
def test_the_guess_is_near_the_cost_after_analysis(case):
    pattern, _ = split(CASES[case][0]())
    costs = [factorisation(pattern, F64, False, PLENTY).cost]
    if importlib.util.find_spec("torch_psqn.kernels._sparse"):
        costs.append(factorisation(pattern, F64, True, PLENTY).cost)
    guess = estimated_factor_cost(pattern)
    assert guess < 5 * max(costs) and (len(costs) == 1 or guess > min(costs) / 5)


def test_the_guess_tells_a_solid_from_a_sheet():
    sheet, solid = (split(lattice(1, *shape))[0] for shape in [(164, 164), (30, 30, 30)])
    assert estimated_factor_cost(solid) > 3 * estimated_factor_cost(sheet)
