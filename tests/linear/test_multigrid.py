from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import torch
from sample_matrices import (
    F64,
    both_dtypes,
    both_paths,
    lattice,
    needs_kernels,
    on_graph,
    scene,
    split,
)
from sample_solids import body, hookean, neo_hookean

from torch_psqn import PSQN, minimize
from torch_psqn.kernels.sparse_blocks import (
    BlockMatrix,
    GaussSeidel,
    block_product,
    plus_transpose,
    scaled,
    seed_aggregates,
)
from torch_psqn.linear import Multigrid
from torch_psqn.linear.multigrid import coarsening
from torch_psqn.solver import preconditioning
from torch_psqn.solver.truncated_cg import truncated_cg

pytestmark = pytest.mark.filterwarnings("ignore:minimize did not converge")
CPU = torch.device("cpu")


def random_blocks(rows, columns, height, width, density=0.2):
    rng = np.random.default_rng(rows + height)
    kept = np.kron(rng.random((rows, columns)) < density, np.ones((height, width)))
    return scipy.sparse.bsr_array(kept * rng.normal(size=kept.shape), blocksize=(height, width))


@needs_kernels
@pytest.mark.parametrize(
    "sides",
    [(1, 1, 1), (3, 3, 3), (3, 3, 6), (6, 3, 6), (6, 6, 6), (2, 1, 3), (7, 8, 5), (1, 4, 7)],
)
def test_block_products_match_scipy(sides):
    left, right = random_blocks(30, 20, *sides[:2]), random_blocks(20, 25, *sides[1:])
    assert np.allclose(block_product(left, right, True).toarray(), (left @ right).toarray())
    x = torch.linspace(-1, 2, left.shape[1])
    for native in (True, False):
        assert np.allclose(BlockMatrix(left, CPU, native).multiply(x), left @ x.numpy(), atol=1e-4)


@needs_kernels
@pytest.mark.parametrize("width", range(1, 9))
def test_sweeps_are_triangular_solves(width):
    above = np.kron(np.triu(np.ones((20, 20)), 1), np.ones((width, width)))
    upper = np.eye(20 * width) + 0.05 * above * random_blocks(20, 20, width, width).toarray()
    matrix = upper + upper.T - np.eye(len(upper))
    sweeps = GaussSeidel(scipy.sparse.bsr_array(matrix, blocksize=(width, width)))
    r = torch.linspace(-1, 2, len(matrix))
    assert np.allclose(sweeps.multiply(r), matrix @ r.numpy(), atol=1e-5)
    x, residual = sweeps.start(r)
    assert np.allclose(upper @ x.numpy(), r, atol=1e-5)
    assert np.allclose(residual, r.numpy() - matrix @ x.numpy(), atol=1e-5)
    expected = x.numpy() + np.linalg.solve(upper.T, residual.numpy())
    assert np.allclose(sweeps.finish(r, x), expected, atol=1e-5)


def laplacian(side):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def iterations(matrix, multigrid, dtype=F64):
    def product(v):
        return torch.from_numpy(matrix @ v.double().numpy()).to(dtype)

    side = product(torch.randn(matrix.shape[0], generator=torch.Generator().manual_seed(0)))
    solution = truncated_cg(product, side, tolerance=1e-5, precondition=multigrid.solve)
    assert solution.ending == "solved"
    return solution.iterations


@both_paths
@both_dtypes
@pytest.mark.parametrize(
    "layout", ["scalar", "by node", "by component", "some held", "in tiny units"]
)
def test_a_cycle_is_symmetric_repeatable_and_quick(native, dtype, layout):
    sheet, mixing = laplacian(60), np.eye(2) + 0.3
    by_node = scipy.sparse.kron(sheet, mixing, "csr")
    kept = np.arange(by_node.shape[0]) % 120 != 1
    matrix = {
        "scalar": sheet,
        "by node": by_node,
        "by component": scipy.sparse.kron(mixing, sheet, "csr"),
        "some held": by_node[kept][:, kept],
        "in tiny units": sheet * (1e-100 if dtype == F64 else 1e-20),
    }[layout]
    pattern, values = split(matrix, dtype)
    first, second = Multigrid(pattern, dtype, native), Multigrid(pattern, dtype, native)
    assert first.factor(values) and second.factor(values)
    u = torch.linspace(0, 1, pattern.size, dtype=dtype)
    v = (40 * u).cos() + 1
    assert torch.equal(first.solve(u), second.solve(u))
    assert torch.isclose(v @ first.solve(u), u @ first.solve(v), rtol=1e-3)
    assert iterations(matrix, first, dtype) <= 12


@both_paths
def test_an_indefinite_matrix_is_refused(native):
    pattern, values = split(laplacian(40))
    multigrid = Multigrid(pattern, F64, native)
    lowered = values.index_add(0, pattern.diagonal, torch.full((pattern.size,), -0.1, dtype=F64))
    for spoilt in (
        -values,
        lowered,
        *(values.index_fill(0, torch.tensor(1), it) for it in (torch.nan, 1e30)),
    ):
        assert multigrid.factor(spoilt) is False
    with pytest.raises(RuntimeError, match="successful factor"):
        multigrid.solve(values[: pattern.size])


@both_paths
@pytest.mark.parametrize(
    "build",
    [
        lambda: on_graph([], [1] * 500),
        lambda: on_graph([], [1]),
        lambda: on_graph([(0, 1)], [30, 30]),
        lambda: on_graph([(5, i) for i in range(6, 900)], [1] * 900),
        lambda: on_graph(np.random.default_rng(0).integers(900, size=(5000, 2)), [2] * 900),
        lambda: lattice(7, 15, 15),
        scene,
    ],
    ids=["diagonal", "single", "full", "arrow", "random", "poses", "scene"],
)
def test_it_is_a_valid_preconditioner_off_meshes_too(native, build):
    matrix = build()
    pattern, values = split(matrix)
    multigrid = Multigrid(pattern, F64, native)
    assert multigrid.factor(values)
    assert iterations(matrix, multigrid) <= 60


@needs_kernels
@both_dtypes
@pytest.mark.parametrize(
    ("kind", "density", "strain"),
    [
        ("tetrahedra", neo_hookean, 0),
        ("tetrahedra", neo_hookean, 0.3),
        ("tetrahedra", hookean, 0.3),
        ("hexahedra", hookean, 0),
        ("hexahedra", neo_hookean, 0.3),
    ],
)
def test_the_elements_give_the_positions_of_the_nodes(dtype, kind, density, strain, monkeypatch):
    loss, rest = body((40, 2, 2), density, kind)
    start = strain * (rest.roll(1, 1) / 2).sin() * (rest[:, :1] / 40)
    found, factor = [], Multigrid.factor
    monkeypatch.setattr(Multigrid, "factor", lambda m, v: found.append(m.positions) or factor(m, v))
    minimize(loss, start.to(dtype), preconditioner="multigrid", max_iter=1)
    truth = rest + start if density is neo_hookean else rest
    truth, positions = truth - truth.mean(0), found[0] - found[0].mean(0)
    scale = (truth * positions).sum() / positions.square().sum()
    assert (scale * positions - truth).abs().max() < (1e-6 if dtype == F64 else 1e-2)


@needs_kernels
@pytest.mark.parametrize("layout", ["by node", "by component"])
def test_rotations_keep_the_iterations_on_a_slender_body_few(layout, monkeypatch):
    loss, rest = body((60, 4, 4), hookean)
    arrange = torch.t if layout == "by component" else torch.clone

    def products():
        start = arrange(torch.zeros_like(rest)).contiguous()
        result = minimize(lambda u: loss(arrange(u)), start, preconditioner="multigrid", max_iter=4)
        return sum(entry.cg_iterations for entry in result.history)

    with_rotations = products()
    monkeypatch.setattr(Multigrid, "locate", lambda *_: None)
    assert with_rotations <= 50 and products() > 3 * with_rotations


@needs_kernels
@pytest.mark.parametrize(
    ("shape", "name"), [((30, 30, 30), "multigrid"), ((900, 5, 5), "cholesky")]
)
def test_it_is_the_best_offer_for_a_thick_solid_alone(shape, name):
    pattern, values = split(lattice(3, *shape))
    linear = preconditioning.Preconditioning(
        SimpleNamespace(pattern=lambda: pattern), "auto", True, 2**31
    )
    assert linear._best_offer(values).name == name


@pytest.fixture
def cheap_multigrid(monkeypatch):
    monkeypatch.setattr(preconditioning, "multigrid_costs", lambda *_: (10, 0.1))


@needs_kernels
def test_auto_takes_it_and_a_saved_run_goes_on_alike(cheap_multigrid):
    loss, rest = body((12, 12, 12), hookean)

    def optimizer_at(start):
        u = start.detach().clone().requires_grad_()
        return u, PSQN([u], max_iter=1)

    u, first = optimizer_at(torch.zeros_like(rest))
    first.step(lambda: loss(u))
    assert first.result.preconditioner == "multigrid"
    v, second = optimizer_at(u)
    second.load_state_dict(first.state_dict())
    first.step(lambda: loss(u))
    second.step(lambda: loss(v))
    assert torch.equal(u, v)


@needs_kernels
def test_auto_leaves_it_where_it_is_slow(cheap_multigrid):
    loss, rest = body((12, 12, 12), hookean)
    signs = torch.rand(rest.shape, generator=torch.Generator().manual_seed(0)).round() * 2 - 1
    # With each variable's sign drawn at random, no translation is a smooth vector.
    result = minimize(lambda u: loss(u * signs), torch.zeros_like(rest), max_iter=3)
    assert result.preconditioner == "sparse-ldlt"


@needs_kernels
@pytest.mark.parametrize("width", [1, 3, 4])
def test_the_passes_of_the_set_up_match_their_plain_twins(width):
    half, scales = (
        random_blocks(40, 40, width, width, 0.05),
        coarsening.block_diagonal(np.random.default_rng(0).random((40, width, width))),
    )
    whole, plain = plus_transpose(half, True), plus_transpose(half, False)
    assert np.array_equal(whole.toarray(), plain.toarray())
    assert np.array_equal(
        *(seed_aggregates(plain.indptr, plain.indices, it) for it in (True, False))
    )
    assert np.allclose(
        scaled(whole, scales, True).toarray(), scaled(plain, scales, False).toarray()
    )


@both_paths
def test_a_coarse_matrix_is_the_same_by_stripes(native, monkeypatch):
    monkeypatch.setattr(coarsening, "_STRIPE_ENTRIES", 500)
    matrix, up = random_blocks(40, 40, 3, 3), random_blocks(40, 9, 3, 6)
    found = coarsening.galerkin_product(matrix, up, native)
    assert np.allclose(found.toarray(), (up.T @ matrix @ up).toarray())
