import copy
import pickle

import pytest
import torch

from torch_psqn.operators.backend_choice import self_check
from torch_psqn.operators.dense import DenseOperator
from torch_psqn.operators.limited_memory import LimitedMemoryOperator

module = pytest.importorskip("torch_psqn.kernels._quasi_newton", reason="the kernels are not built")

KINDS = [DenseOperator, LimitedMemoryOperator]
needs_gpu = pytest.mark.skipif(
    not (module.has_cuda and torch.cuda.is_available()), reason="needs a GPU and a build with CUDA"
)
DEVICES = ["cpu", pytest.param("cuda", marks=needs_gpu)]


def products(kind, n, k, size, *, native, dtype=torch.float64, device="cpu", updates=3):
    """B v after each update. The index has repeats and padding; every third element is concave."""
    torch.manual_seed(0)
    index = torch.randint(size + 1, (n, k), dtype=torch.int32).to(device)
    options = {"memory": 2} if kind is LimitedMemoryOperator else {}
    operator = kind(index, size, dtype, rule="se", native=native, rescale=True, **options)
    results = torch.ones(updates, size + 1, dtype=dtype, device=device)
    for out in results:
        step, v = torch.nn.functional.pad(torch.randn(2, size, dtype=dtype), (0, 1)).to(device)
        y = step[index] * (2 + torch.rand(n, k, dtype=dtype).to(device))
        y[1::3] *= -1
        operator.update(step, y)
        operator.add_product(v, out)
    return results[:, :-1]


def assert_agree(found, expected):
    tolerance = 1e-10 if found.dtype == torch.float64 else 1e-3
    assert (found - expected).norm() <= tolerance * expected.norm()


@pytest.fixture
def restore_settings():
    threads, level = torch.get_num_threads(), module.simd_level()
    yield
    torch.set_num_threads(threads)
    module.limit_simd(level)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_kernels_agree_with_torch_at_every_size_and_simd_level(
    kind, dtype, device, restore_settings
):
    for k in [*range(1, 14), 16, 17, 70]:
        expected = products(kind, 9, k, 30, native=False, dtype=dtype, device=device)
        for level in ["portable", "avx2", "avx512"]:
            module.limit_simd(level)
            found = products(kind, 9, k, 30, native=True, dtype=dtype, device=device)
            assert_agree(found, expected)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("kind", "n", "k", "size"),
    [
        (DenseOperator, 8000, 4, 500),
        (DenseOperator, 12, 100, 5000),
        (DenseOperator, 1, 750, 500),
        (LimitedMemoryOperator, 5000, 3, 7),
        (LimitedMemoryOperator, 1, 70_000, 50_000),
    ],
)
def test_threads_agree_with_torch_and_repeat_bit_for_bit(
    kind, n, k, size, device, restore_settings
):
    torch.set_num_threads(1)
    expected = products(kind, n, k, size, native=False, device=device, updates=2)
    torch.set_num_threads(3)
    first, second = (
        products(kind, n, k, size, native=True, device=device, updates=2) for _ in range(2)
    )
    assert_agree(first, expected)
    assert torch.equal(first, second)


@pytest.mark.parametrize("device", DEVICES)
def test_the_self_check_passes(device):
    self_check(torch.device(device))


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_batch_adds_nothing(kind, native):
    assert (products(kind, 0, 3, 5, native=native) == 1).all()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_updates_its_own_tensors(kind, duplicate):
    index = torch.tensor([[0, 1]], dtype=torch.int32)
    original = kind(index, 2, torch.float32, rule="se", native=True)
    twin = duplicate(original)
    twin.update(torch.tensor([1.0, 0, 0]), torch.tensor([[2.0, 1]]))
    assert twin.state_dict()["last_length"] == 1
    assert original.state_dict()["last_length"] == 0


@pytest.mark.parametrize("kind", KINDS)
def test_bindings_refuse_what_they_cannot_read(kind):
    index = torch.tensor([[0, 3]], dtype=torch.int32)
    for outside in (index + 1, index - 1):
        with pytest.raises(ValueError, match="between 0 and size"):
            kind(outside, 3, torch.float32, rule="se", native=True)
    with pytest.raises(ValueError, match="float32 or float64"):
        kind(index, 3, torch.float16, rule="se", native=True)
    operator, v = kind(index, 3, torch.float32, rule="se", native=True), torch.zeros(4)
    for out, message in [
        (torch.zeros(3), "4 entries"),
        (v.double(), "float32"),
        (torch.zeros(8)[::2], "contiguous"),
        (v, "different"),
    ]:
        with pytest.raises(ValueError, match=message):
            operator.add_product(v, out)
    with pytest.raises(ValueError, match="y must be float32"):
        operator.update(v, torch.zeros(1, 2, dtype=torch.float64))
