import io

import pytest
import torch
from torch._subclasses import FakeTensorMode

from torch_psqn.operators.dense import DenseOperator
from torch_psqn.operators.limited_memory import LimitedMemoryOperator
from torch_psqn.operators.safeguards import tolerances

RULES = ["bfgs", "sr1", "se"]
F64 = torch.float64


def disjoint_index(n, k):
    return torch.arange(n * k, dtype=torch.int32).view(n, k)


def padded(values):
    return torch.cat([values.flatten(), values.new_zeros(1)])


def random_pair(index, size, dtype=F64, positive=0.7):
    """Curvature of either sign, and well away from zero."""
    step = padded(torch.randn(size, dtype=dtype))
    sign = torch.where(torch.rand(len(index), 1) < positive, 1, -1)
    return step, sign * step[index] * (2 + torch.rand(index.shape, dtype=dtype))


def product(operator, v):
    out = torch.zeros_like(v)
    operator.add_product(v, out)
    return out[:-1]


def assembled(operator, size, dtype=F64):
    return torch.stack([product(operator, v) for v in torch.eye(size + 1, dtype=dtype)[:-1]])


def blocks(operator, n, k):
    """The element matrices of an operator on `disjoint_index`."""
    columns = [product(operator, padded(v.expand(n, k))) for v in torch.eye(k, dtype=F64)]
    return torch.stack(columns, 1).view(n, k, k)


@pytest.mark.parametrize("rule", RULES)
def test_equals_dense_until_the_history_is_full_then_forgets_the_oldest(rule, native):
    index = torch.randint(13, (8, 5), dtype=torch.int32)
    options = {"rule": rule, "native": native, "scale": 0.5, "rescale": False}
    limited = LimitedMemoryOperator(index, 12, F64, memory=4, **options)
    dense, recent = (DenseOperator(index, 12, F64, **options) for _ in range(2))
    for _ in range(4):
        pair = random_pair(index, 12)
        limited.update(*pair)
        dense.update(*pair)
        torch.testing.assert_close(assembled(limited, 12), assembled(dense, 12))
    for _ in range(4):
        pair = random_pair(index, 12, positive=1)
        limited.update(*pair)
        recent.update(*pair)
    torch.testing.assert_close(assembled(limited, 12), assembled(recent, 12))


@pytest.mark.parametrize("k", [1, 6])
@pytest.mark.parametrize("rule", RULES)
def test_the_newest_pair_meets_the_secant_equation(rule, k, native):
    index = disjoint_index(10, k)
    operator = LimitedMemoryOperator(index, 10 * k, F64, rule=rule, native=native, memory=3)
    for _ in range(7):
        step, y = random_pair(index, 10 * k, positive=1 if rule == "bfgs" else 0.5)
        operator.update(step, y)
        torch.testing.assert_close(product(operator, step), y.flatten())


def test_the_scale_follows_the_last_pair_with_positive_curvature(native):
    operator = LimitedMemoryOperator(disjoint_index(1, 3), 3, F64, rule="se", native=native)
    step = torch.tensor([1, 0, 0, 0], dtype=F64)
    for y, expected in [([-1, 1, 0], 1), ([2, 1, 0], 2.5), ([-4, 1, 0], 2.5)]:
        operator.update(step, torch.tensor([y], dtype=F64))
        assert assembled(operator, 3)[2, 2] == pytest.approx(expected)


@pytest.mark.parametrize("rule", RULES)
def test_useless_pairs_leave_their_elements_alone(rule, native):
    index = disjoint_index(5, 2)
    operator = LimitedMemoryOperator(index, 10, F64, rule=rule, native=native, memory=1)
    operator.update(*random_pair(index, 10, positive=1))
    before = operator.state_dict()
    step = torch.tensor([1, 1, 1, 1, 0, 0, 1e-17, 0, 1, 0, 0], dtype=F64)
    y = torch.tensor([[torch.nan, 1], [torch.inf, 1], [1, 1], [1e-15, 1e-15], [9, 1]], dtype=F64)
    operator.update(step, y)
    for name, tensor in operator.state_dict().items():
        assert torch.equal(tensor[:4], before[name][:4])
        assert not torch.equal(tensor[4], before[name][4])


@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize("rule", RULES)
def test_lemma_3_bounds_the_elements_under_nearly_degenerate_pairs(rule, rescale, native):
    n, k, memory = 300, 3, 3
    operator = LimitedMemoryOperator(
        disjoint_index(n, k), n * k, F64, rule=rule, native=native, memory=memory, rescale=rescale
    )
    term_bound = 1 / tolerances(F64).cosine
    largest = 0
    for _ in range(25):
        # ‖y‖ = ‖s‖, at angles that come within 1e-9 of a right angle.
        s = torch.nn.functional.normalize(torch.randn(n, k, dtype=F64))
        across = torch.nn.functional.normalize(torch.linalg.cross(s, torch.randn_like(s)))
        cosine = torch.randn(n, 1).sign() * 10 ** (-9 * torch.rand(n, 1, dtype=F64))
        operator.update(padded(s), cosine * s + (1 - cosine**2).sqrt() * across)
        scales = operator.state_dict()["scales"]
        change = blocks(operator, n, k) - scales[:, None, None] * torch.eye(k)
        largest = max(largest, torch.linalg.eigvalsh(change).abs().max())
        assert 0 < scales.min() <= scales.max() <= term_bound
    assert 1000 < largest <= 2 * memory * term_bound


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("factor", [2.0**-80, 2.0**80])
@pytest.mark.parametrize("rule", RULES)
def test_the_scale_of_the_loss_changes_no_decision(rule, factor, dtype, native):
    index = disjoint_index(5, 4)
    plain, scaled = (
        LimitedMemoryOperator(index, 20, dtype, rule=rule, native=native, memory=3, scale=scale)
        for scale in (1.0, factor)
    )
    for _ in range(5):
        step, y = random_pair(index, 20, dtype)
        plain.update(step, y)
        scaled.update(step, factor * y)
    torch.testing.assert_close(assembled(scaled, 20, dtype) / factor, assembled(plain, 20, dtype))


@pytest.mark.parametrize("columns", [[3, 0, 2, 1, 4, 5], [3, 0, 3, 1, 6, 5, 6]])
@pytest.mark.parametrize("rule", RULES)
def test_the_diagonal_matches_the_assembled_matrix(rule, columns, native):
    index = torch.tensor([columns], dtype=torch.int32)
    operator = LimitedMemoryOperator(index, 6, F64, rule=rule, native=native, memory=3)
    for positive in [1, 1, 0, 1, 0]:
        operator.update(*random_pair(index, 6, positive=positive))
        matrix, diagonal = assembled(operator, 6), torch.ones(7, dtype=F64)
        operator.add_diagonal(diagonal)
        torch.testing.assert_close(diagonal[:-1], 1 + matrix.diagonal())


@pytest.mark.parametrize("rule", ["bfgs", "sr1", "se"])
def test_one_element_is_inverted_while_it_is_positive_definite(rule, native):
    index = torch.arange(6, dtype=torch.int32)[None]
    operator = LimitedMemoryOperator(index, 6, F64, rule=rule, native=native, memory=3)
    r = torch.randn(6, dtype=F64)
    for positive in [1, 1, 0, 1, 0]:
        operator.update(*random_pair(index, 6, positive=positive))
        matrix, solution = assembled(operator, 6), operator.solve(r)
        if torch.linalg.eigvalsh(matrix)[0] < 1e-10:
            assert solution is None
        else:
            torch.testing.assert_close(solution, torch.linalg.solve(matrix, r))


def test_a_saved_state_resumes_bit_for_bit(native):
    index = disjoint_index(5, 4)
    first, second, longer = (
        LimitedMemoryOperator(index, 20, F64, rule="se", native=native, memory=memory)
        for memory in (2, 2, 3)
    )
    for _ in range(3):
        first.update(*random_pair(index, 20))
    state, pair, file = first.state_dict(), random_pair(index, 20), io.BytesIO()
    first.update(*pair)
    torch.save(state, file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    second.update(*pair)
    assert torch.equal(assembled(first, 20), assembled(second, 20))
    assert sum(t.nbytes for t in state.values()) == first.bytes_needed(5, 4, F64, 2)
    with pytest.raises(ValueError, match="shapes"):
        longer.load_state_dict(state)


def test_bad_arguments_are_refused(native):
    index = disjoint_index(2, 2)
    with pytest.raises(ValueError, match="rule"):
        LimitedMemoryOperator(index, 4, F64, rule="cs", native=native)
    with pytest.raises(ValueError, match="memory"):
        LimitedMemoryOperator(index, 4, F64, rule="se", native=native, memory=0)
    with pytest.raises(ValueError, match="one element"):
        LimitedMemoryOperator(index, 4, F64, rule="se", native=native).solve(torch.zeros(5))


def test_the_torch_path_stays_on_the_device_and_never_waits_for_it():
    # Without CUDA, torch cannot index fake CUDA tensors; fake meta ones are as strict.
    device = "cuda" if torch.cuda.is_available() else "meta"
    with FakeTensorMode():
        index = torch.zeros(4, 3, dtype=torch.int32, device=device)
        v, out = (torch.zeros(6, device=device) for _ in range(2))
        operator = LimitedMemoryOperator(index, 5, torch.float32, rule="se", native=False, memory=2)
        operator.update(v, torch.zeros(4, 3, device=device))
        operator.add_product(v, out)
        operator.add_diagonal(out)
        assert all(tensor.device == v.device for tensor in operator.state_dict().values())
