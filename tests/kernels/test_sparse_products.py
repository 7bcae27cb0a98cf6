import importlib.util

import numpy as np
import pytest
import scipy.sparse
import torch

from torch_psqn.kernels import backend
from torch_psqn.kernels.sparse import (
    Pattern,
    SparseMatrix,
    SymmetricMatrix,
    self_check,
    symmetric_pattern,
)
from torch_psqn.kernels.sparse_pattern import variable_runs

needs_kernels = pytest.mark.skipif(
    importlib.util.find_spec("torch_psqn.kernels._sparse") is None,
    reason="the native kernels are not built",
)
both_paths = pytest.mark.parametrize("native", [False, pytest.param(True, marks=needs_kernels)])
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def ints(values):
    return torch.tensor(values, dtype=torch.int32)


def random_block(nodes, count, width, seed=0, kept_pairs=1.0):
    """Elements of three random nodes of `width` variables; some nodes repeat or are dummies."""
    generator = torch.Generator().manual_seed(seed)
    corners = torch.randint(nodes + 1, (3, 1, count), generator=generator)
    index = (width * corners + torch.arange(width)[:, None]).clamp(max=nodes * width)
    pairs = torch.triu_indices(3 * width, 3 * width).T
    pairs = pairs[torch.rand(len(pairs), generator=generator) < kept_pairs]
    return index.flatten(0, 1).int(), pairs.int()


def to_scipy(pattern, values):
    parts = (values.numpy(), pattern.indices.numpy(), pattern.indptr.numpy())
    upper = scipy.sparse.csr_array(parts, shape=(pattern.size, pattern.size))
    return upper + scipy.sparse.triu(upper, 1).T


@both_paths
def test_each_slot_is_the_entry_of_its_pair(native):
    size = 60
    arrow = (ints([[7] * size, list(range(size))]), ints([[0, 1]]))
    no_elements = (torch.empty(2, 0, dtype=torch.int32), ints([[0, 1]]))
    no_pairs = (ints([[1], [2]]), torch.empty(0, 2, dtype=torch.int32))
    blocks = [random_block(20, 30, 3, kept_pairs=0.5), arrow, no_elements, no_pairs]
    pattern, slots = symmetric_pattern(size, blocks, native)

    entries = list(zip(pattern.rows().tolist(), pattern.indices.tolist(), strict=True))
    expected = {(i, i) for i in range(size)}
    for (index, pairs), block in zip(blocks, slots, strict=True):
        assert block.shape == (len(pairs), index.shape[1]) and block.dtype == torch.int32
        for pair, row in zip(pairs, block.tolist(), strict=True):
            for ends, slot in zip(index[pair].T.tolist(), row, strict=True):
                if size in ends:
                    assert slot == pattern.nnz
                else:
                    assert entries[slot] == tuple(sorted(ends))
                    expected.add(entries[slot])
    assert entries == sorted(expected)
    assert [entries[at] for at in pattern.diagonal] == [(i, i) for i in range(size)]


@both_paths
@pytest.mark.parametrize("size", [0, 1, 4])
def test_no_blocks_give_a_diagonal(native, size):
    pattern, slots = symmetric_pattern(size, [], native)
    assert slots == [] and pattern.indices.tolist() == list(range(size))
    matrix = SymmetricMatrix(pattern, torch.float32, native)
    matrix.set(torch.full((size,), 3.0))
    assert matrix.multiply(torch.ones(size)).tolist() == [3.0] * size


def assert_native_pattern_equals_torchs(size, blocks):
    fast, fast_slots = symmetric_pattern(size, blocks, native=True)
    slow, slow_slots = symmetric_pattern(size, blocks, native=False)
    assert torch.equal(fast.indptr, slow.indptr) and torch.equal(fast.indices, slow.indices)
    assert all(map(torch.equal, fast_slots, slow_slots))


@needs_kernels
@pytest.mark.parametrize("other_width", [1, 2, 3, 6])
def test_nodes_that_overlap_between_blocks_give_torchs_pattern(other_width):
    index, pairs = random_block(400, 3000, 3)
    by_coordinate = index.view(3, 3, -1).transpose(0, 1).flatten(0, 1).flip(0)
    diagonal = (torch.arange(1200, dtype=torch.int32)[None], ints([[0, 0]]))
    other = random_block(1200 // other_width, 50, other_width, seed=1)
    assert_native_pattern_equals_torchs(1200, [(by_coordinate, pairs), diagonal, other])


@needs_kernels
def test_small_odd_blocks_give_torchs_pattern():
    for seed in range(60):
        index, pairs = random_block(4, 1 + seed % 3, 3, seed, kept_pairs=1 - seed % 4 / 20)
        window = (index[:1] + torch.arange(3, dtype=torch.int32)[:, None] + seed % 2).clamp(max=12)
        repeated = ints([[0, 1], [0, 2], [1, 2], [0, 1]])
        assert_native_pattern_equals_torchs(12, [(index, pairs), (window, repeated)])
    assert_native_pattern_equals_torchs(120, [random_block(4, 3, 30)])


@both_paths
@pytest.mark.parametrize(
    ("index", "pairs"),
    [([[0], [4]], [[0, 1]]), ([[-1], [2]], [[0, 1]]), ([[0], [1]], [[1, 0]]), ([[0]], [[0, 1]])],
)
def test_blocks_out_of_range_are_refused(native, index, pairs):
    with pytest.raises(ValueError, match="must"):
        symmetric_pattern(3, [(ints(index), ints(pairs))], native)


@both_paths
@pytest.mark.parametrize(("width", "kept_pairs"), [(1, 1.0), (3, 1.0), (3, 0.9), (7, 1.0)])
@pytest.mark.parametrize("seed", range(3))
def test_runs_are_the_variables_with_equal_neighbours(native, width, kept_pairs, seed):
    block = random_block(12, 6, width, seed, kept_pairs)
    pattern, _ = symmetric_pattern(12 * width, [block], native)
    adjacency = to_scipy(pattern, torch.ones(pattern.nnz)).toarray()
    expected = [0]
    for i in range(1, pattern.size):
        if (adjacency[i] != adjacency[i - 1]).any() or i - expected[-1] == 5:
            expected.append(i)
    assert variable_runs(pattern, 5, native).tolist() == [*expected, pattern.size]


@both_paths
@both_dtypes
@pytest.mark.parametrize(("nodes", "width"), [(5, 1), (9000, 1), (40, 2), (1500, 3), (200, 9)])
def test_symmetric_product_equals_scipys(native, dtype, nodes, width):
    pattern, _ = symmetric_pattern(nodes * width, [random_block(nodes, nodes, width)], native)
    matrix = SymmetricMatrix(pattern, dtype, native)
    generator = torch.Generator().manual_seed(0)
    for _ in range(2):
        values = torch.randn(pattern.nnz, dtype=dtype, generator=generator)
        strided = torch.randn(pattern.size, 2, dtype=dtype, generator=generator)[:, 0]
        expected = to_scipy(pattern, values) @ strided.numpy()
        matrix.set(values)
        values.zero_()
        np.testing.assert_allclose(matrix.multiply(strided).numpy(), expected, atol=1e-4)
        assert torch.equal(matrix.multiply(strided), matrix.multiply(strided))


@both_paths
@both_dtypes
@pytest.mark.parametrize(("shape", "density"), [((7, 30), 0.2), ((400, 300), 0.4), ((3, 2), 0)])
def test_rectangular_products_equal_scipys(native, dtype, shape, density):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=shape) * (rng.random(shape) < density)
    matrix = SparseMatrix(scipy.sparse.csr_array(dense), dtype, torch.device("cpu"), native)
    for multiply, reference in ((matrix.multiply, dense), (matrix.multiply_transposed, dense.T)):
        vector = rng.normal(size=reference.shape[1])
        product = multiply(torch.tensor(vector, dtype=dtype))
        np.testing.assert_allclose(product.numpy(), reference @ vector, atol=1e-4)


@needs_kernels
def test_bindings_refuse_bad_arguments():
    for indptr, indices in [([0, 2, 3], [0, 2, 1]), ([0, 1, 2], [1, 1]), ([0, 5, 2], [0, 1])]:
        with pytest.raises(ValueError, match="row"):
            SymmetricMatrix(Pattern.from_rows(ints(indptr), ints(indices)), torch.float32, True)
    matrix = SymmetricMatrix(symmetric_pattern(3, [], True)[0], torch.float32, True)
    with pytest.raises(ValueError, match="3 entries"):
        matrix.multiply(torch.ones(4))
    with pytest.raises(ValueError, match="float32"):
        matrix.multiply(torch.ones(3).double())
    with pytest.raises(ValueError, match="shape"):
        matrix.set(torch.ones(1))


@needs_kernels
def test_the_row_kernel_never_reads_out_of_range():
    product, ones = torch.empty(3), torch.ones(2)
    arguments = (ints([0, 1, 2, 9]), ints([1, 2]), ones, 2, ones, product, 1, 0)
    backend.load("sparse").multiply_csr(*arguments)
    assert product.isnan().tolist() == [False, True, True]


@needs_kernels
def test_self_check_passes_on_the_cpu():
    self_check(torch.device("cpu"))


@needs_kernels
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_self_check_passes_on_cuda():
    self_check(torch.device("cuda", 0))
