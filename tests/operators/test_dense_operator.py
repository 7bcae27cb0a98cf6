import io

import pytest
import torch
from torch._subclasses import FakeTensorMode

from torch_psqn.operators.dense import DenseOperator

RULES = ["bfgs", "sr1", "se", "cs"]
F64 = torch.float64


def random_index(n, k, size):
    """Has repeated variables and padding, but never only padding."""
    index = torch.randint(size + 1, (n, k), dtype=torch.int32)
    index[:, 0] %= size
    return index


def random_vector(size, dtype=F64):
    return torch.cat([torch.randn(size, dtype=dtype), torch.zeros(1, dtype=dtype)])


def random_pair(index, size, dtype=F64):
    """Curvature of either sign, and well away from zero."""
    step = random_vector(size, dtype)
    sign = torch.where(torch.rand(len(index), 1) < 0.7, 1, -1)
    return step, sign * step[index] * (2 + torch.rand(index.shape, dtype=dtype))


def make(index, size, rule, native, dtype=F64, **options):
    convex = torch.arange(len(index), device=index.device) % 2 == 0
    return DenseOperator(index, size, dtype, rule=rule, native=native, convex=convex, **options)


def one_element(k, rule, native, dtype=F64, **options):
    return make(torch.arange(k, dtype=torch.int32)[None], k, rule, native, dtype, **options)


def feed(operator, s, y):
    dtype = operator.matrices.dtype
    operator.update(torch.tensor([*s, 0], dtype=dtype), torch.tensor([y], dtype=dtype))
    return operator.matrices[0].clone()


@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize("k", [1, 3, 20])
@pytest.mark.parametrize("rule", RULES)
def test_updates_meet_the_secant_equation(rule, k, rescale, native):
    index = random_index(30, k, 40)
    operator = make(index, 40, rule, native, rescale=rescale)
    only_bfgs = {"bfgs": torch.ones(30) > 0, "cs": torch.arange(30) % 2 == 0}
    for _ in range(4):
        step, y = random_pair(index, 40)
        before = operator.matrices.clone()
        operator.update(step, y)
        skipped = only_bfgs.get(rule, False) & ((step[index] * y).sum(1) < 0)
        bs = torch.einsum("nij,nj->ni", operator.matrices, step[index])
        torch.testing.assert_close(bs[~skipped], y[~skipped])
        assert torch.equal(operator.matrices[skipped], before[skipped])
        assert torch.equal(operator.matrices, operator.matrices.mT)


def test_each_rule_picks_its_formula(native):
    bfgs = torch.tensor([[2, 1], [1, 1.5]], dtype=F64)
    sr1 = torch.tensor([[2, 1], [1, 2]], dtype=F64)
    for rule, expected in [("bfgs", bfgs), ("se", bfgs), ("cs", bfgs), ("sr1", sr1)]:
        torch.testing.assert_close(feed(one_element(2, rule, native), [1, 0], [2, 1]), expected)


@pytest.mark.parametrize("size", [6, 1000])
def test_product_and_diagonal_match_the_assembled_matrix(size, native):
    index = random_index(5, 4, size)
    start = torch.randn(5, 4, 4, dtype=F64)
    operator = make(index, size, "se", native, start=start + start.mT)
    full = torch.zeros(size + 1, size + 1, dtype=F64)
    full.index_put_((index[:, :, None], index[:, None, :]), operator.matrices, accumulate=True)
    v = random_vector(size)
    product, diagonal = torch.ones_like(v), torch.ones_like(v)
    operator.add_product(v, product)
    operator.add_diagonal(diagonal)
    torch.testing.assert_close(product[:-1], 1 + (full @ v)[:-1])
    torch.testing.assert_close(diagonal[:-1], 1 + full.diagonal()[:-1])


@pytest.mark.parametrize("rule", RULES)
def test_rescaling_forgets_the_start_once_and_stays_definite(rule, native):
    operator = one_element(3, rule, native, scale=1e9, rescale=True)
    first = feed(operator, [1, 0, 0], [2, 1, 0])
    assert first[2, 2] == pytest.approx(2.5)
    assert torch.linalg.eigvalsh(first)[0] > 1
    assert feed(operator, [0, 1, 0], [1, 7, 0])[2, 2] == pytest.approx(2.5)


@pytest.mark.parametrize("rule", RULES)
def test_one_variable_takes_the_secant_however_small(rule, native):
    operator = one_element(1, rule, native, torch.float32)
    assert feed(operator, [-2], [-6e-12]).item() == pytest.approx(3e-12, rel=1e-6, abs=0)


@pytest.mark.parametrize("rule", ["bfgs", "se"])
@pytest.mark.parametrize("start", [[[0.0, 0], [0, 0]], [[1e-13, 1], [1, 0]]])
def test_bfgs_does_not_divide_by_a_vanishing_sbs(rule, start, native):
    operator = one_element(2, rule, native, start=torch.tensor([start]))
    matrix = feed(operator, [1, 0], [2, 1])
    assert matrix[0].tolist() == pytest.approx([2, 1])
    assert matrix.abs().max() < 3


@pytest.mark.parametrize("rule", RULES)
def test_useless_pairs_leave_their_elements_alone(rule, native):
    index = torch.arange(10, dtype=torch.int32).view(5, 2)
    operator = make(index, 10, rule, native, rescale=True)
    step = torch.tensor([1, 1, 1, 1, 0, 0, 1e-17, 0, 1, 0, 0], dtype=F64)
    y = torch.tensor([[torch.nan, 1], [torch.inf, 1], [1, 1], [1e-15, 1e-15], [2, 1]], dtype=F64)
    operator.update(step, y)
    assert torch.equal(operator.matrices[:4], torch.eye(2, dtype=F64).expand(4, 2, 2))
    learned = operator.matrices[4].clone()
    assert learned[0].tolist() == pytest.approx([2, 1])
    operator.update(1e-17 * step, torch.full_like(y, 1e-15))
    assert torch.equal(operator.matrices[4], learned)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("factor", [2.0**-80, 2.0**80])
@pytest.mark.parametrize("rule", RULES)
def test_the_scale_of_the_loss_changes_no_decision(rule, factor, dtype, native):
    index = random_index(30, 3, 40)
    plain = make(index, 40, rule, native, dtype)
    scaled = make(index, 40, rule, native, dtype, scale=factor)
    for _ in range(6):
        step, y = random_pair(index, 40, dtype)
        plain.update(step, y)
        scaled.update(step, factor * y)
    torch.testing.assert_close(scaled.matrices / factor, plain.matrices)


def test_a_saved_state_resumes_bit_for_bit(native):
    index = random_index(30, 3, 40)
    first, second = (make(index, 40, "se", native, rescale=True) for _ in range(2))
    first.update(*random_pair(index, 40))
    state, pair, file = first.state_dict(), random_pair(index, 40), io.BytesIO()
    first.update(*pair)
    torch.save(state, file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    second.update(*pair)
    assert torch.equal(first.matrices, second.matrices)
    assert sum(t.nbytes for t in state.values()) == DenseOperator.bytes_needed(30, 3, F64)
    with pytest.raises(ValueError, match="shapes"):
        make(index[:5], 40, "se", native).load_state_dict(state)


def test_bad_arguments_are_refused(native):
    index = random_index(4, 2, 5)
    for options, message in [
        ({"rule": "dfp"}, "rule"),
        ({"rule": "cs"}, "convex"),
        ({"rule": "se", "scale": 0.0}, "scale"),
        ({"rule": "se", "start": torch.eye(2)}, "start"),
    ]:
        with pytest.raises(ValueError, match=message):
            DenseOperator(index, 5, F64, native=native, **options)
    with pytest.raises(ValueError, match="int32"):
        make(index.long(), 5, "se", native)
    with pytest.raises(ValueError, match="shapes"):
        make(index, 5, "se", native).update(random_vector(5), torch.zeros(4, 1, dtype=F64))


def test_the_torch_path_stays_on_the_device_and_never_waits_for_it():
    # Without CUDA, torch cannot index fake CUDA tensors; fake meta ones are as strict.
    device = "cuda" if torch.cuda.is_available() else "meta"
    with FakeTensorMode():
        index = torch.zeros(4, 3, dtype=torch.int32, device=device)
        v, out = (torch.zeros(6, device=device) for _ in range(2))
        operator = make(index, 5, "cs", False, torch.float32, rescale=True)
        operator.update(v, torch.zeros(4, 3, device=device))
        operator.add_product(v, out)
        operator.add_diagonal(out)
        assert all(tensor.device == v.device for tensor in operator.state_dict().values())
