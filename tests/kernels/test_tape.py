import numpy as np
import pytest
import torch
from scipy import special

from torch_psqn.kernels.tape import (
    OPCODES,
    TABLE_HEADER,
    Tape,
    TapeKernel,
    evaluate_with_torch,
    self_check,
    with_tables,
)

native = pytest.importorskip("torch_psqn.kernels._tape", reason="built without native kernels")

BINARY = ["add", "sub", "mul", "div", "min", "max", "lt", "le", "eq", "atan2", "pow"]
LEAVES = ["variable", "data", "scalar", "literal"]
SPECIAL = ["lgamma", "erfcx", "erfinv", "erfcinv", "polygamma"]
UNARY = [name for name in OPCODES if name not in [*LEAVES, *BINARY, *SPECIAL, "select", "lookup"]]
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)


@pytest.fixture(autouse=True)
def serial_torch():
    """The reference makes thousands of small calls, which threads only slow down."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.fixture(params=["portable", "avx2", "avx512"])
def simd(request):
    before = native.simd_level()
    native.limit_simd(request.param)
    if native.simd_level() != request.param:
        native.limit_simd(before)
        pytest.skip(f"this CPU has no {request.param}")
    yield
    native.limit_simd(before)


@pytest.fixture
def set_threads(monkeypatch):
    """Sets the kernels' thread count only: torch is slow with more threads than cores."""
    return lambda count: monkeypatch.setattr(torch, "get_num_threads", lambda: count)


def operand_count(name):
    return 3 if name == "select" else 2 if name in BINARY else 1


def make_tape(rows, outputs, literals=()):
    code = [(OPCODES[name], *operands, 0, 0)[:4] for name, *operands in rows]
    return Tape(np.array(code, np.int32), np.array(literals, float), np.array(outputs, np.int32))


def random_tape(seed, length):
    """Reads three of each leaf. Its values stay small, so that rounding errors do too."""
    rng = np.random.default_rng(seed)
    rows = [(leaf, position) for leaf in LEAVES for position in range(3)]
    bounds = [1.0] * len(rows)
    names = ["add", "sub", "mul", "mul", "neg"] * 3 + ["min", "max", "abs", "cos"]
    while len(rows) < length:
        name = names[rng.integers(len(names))]
        a, b = (rng.integers(len(rows) - 3 if rng.random() < 0.5 else 0, len(rows)) for _ in "ab")
        bound = bounds[a] * bounds[b] if name == "mul" else bounds[a] + bounds[b]
        if bound > 6:
            name, bound = "sin", 1.0
        rows.append((name, a, b) if name in BINARY else (name, a))
        bounds.append(bound)
    return make_tape(rows, rng.integers(length, size=max(length // 8, 2)), [0.5, -0.75, 1.0])


def random_inputs(count, size, dtype):
    generator = torch.Generator().manual_seed(count)
    index = torch.randint(size, (3, count), generator=generator, dtype=torch.int32)
    shapes = [(size,), (3, count), (3,)]
    return index, [torch.rand(shape, generator=generator, dtype=dtype) * 2 - 1 for shape in shapes]


def assert_all_modes_match(tape, index, inputs, slots, out_size):
    z = inputs[0]
    expected = evaluate_with_torch(tape, index, *inputs)
    kernel = TapeKernel(tape, index, len(z), z.dtype, slots, out_size)
    stored = kernel.store(*inputs)
    tolerance = 300 * torch.finfo(z.dtype).eps
    torch.testing.assert_close(stored, expected, rtol=tolerance, atol=tolerance)
    torch.testing.assert_close(kernel.sums(*inputs), stored.double().sum(0), rtol=1e-12, atol=1e-11)
    out = z.new_ones(out_size)
    scattered = out.double().index_add(0, slots.flatten(), stored.double().T.flatten())
    kernel.scatter(*inputs, out)
    torch.testing.assert_close(out.double(), scattered, rtol=tolerance, atol=10 * tolerance)


def apply_to_columns(name, *columns):
    rows = [("data", row) for row in range(len(columns))] + [(name, *range(len(columns)))]
    tape, data = make_tape(rows, [len(columns)]), torch.stack(columns)
    index, nothing = torch.empty(0, data.shape[1], dtype=torch.int32), data.new_empty(0)
    found = TapeKernel(tape, index, 0, data.dtype).store(nothing, data, nothing)
    exact = evaluate_with_torch(tape, index, nothing.double(), data.double(), nothing.double())
    return found, exact.to(data.dtype)


@dtypes
@pytest.mark.parametrize(
    ("count", "length"), [(0, 20), (1, 400), (2, 400), (7, 60), (20, 200), (128, 30), (333, 900)]
)
def test_random_tapes_match_torch(simd, dtype, count, length):
    tape = random_tape(count, length)
    index, inputs = random_inputs(count, 40, dtype)
    slots = torch.randint(500, (len(tape.outputs), count), dtype=torch.int32)
    assert_all_modes_match(tape, index, inputs, slots, 500)


@dtypes
def test_functions_are_accurate_over_the_whole_range(simd, dtype):
    limits = torch.finfo(dtype)
    exponents = torch.linspace(np.log10(limits.tiny), np.log10(limits.max) - 0.01, 500).double()
    wide = (10**exponents).to(dtype)
    x = torch.cat([wide, -wide, torch.linspace(-3, 3, 500, dtype=dtype), torch.arange(-80, 80)])
    y = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))]
    for name in UNARY + BINARY:
        found, exact = apply_to_columns(name, *([x, y] if name in BINARY else [x]))
        if name == "log1p":  # That of torch 2.6 overflows above 1e307.
            exact[x > 1e30, 0] = x[x > 1e30].double().log().to(dtype)
        tolerances = {"rtol": 5 * limits.eps, "atol": limits.tiny}
        torch.testing.assert_close(found, exact, **tolerances, equal_nan=True, msg=name)


@dtypes
def test_special_values_behave_as_in_torch(simd, dtype):
    special = torch.tensor([0.0, -0.0, 1, -1, 2, -0.5, np.inf, -np.inf, np.nan], dtype=dtype)
    columns = torch.cartesian_prod(special, special, special).T
    for name in [*UNARY, *BINARY, "select"]:
        found, exact = apply_to_columns(name, *columns[: operand_count(name)])
        torch.testing.assert_close(found, exact, equal_nan=True, msg=name)


@dtypes
@pytest.mark.parametrize("count", [2, 400])
def test_special_functions_match_scipy(dtype, count):
    ramp = np.linspace(0, 1, count)
    wide, unit = 10 ** (12 * ramp - 6), 10 ** (-30 * ramp**3)
    cases = [
        ("lgamma", special.gammaln, [wide, -0.5 - np.floor(9 * ramp)]),
        ("erfcx", special.erfcx, [wide, -3 * ramp]),
        ("erfinv", special.erfinv, [unit, 2 * ramp - 1]),
        ("erfcinv", special.erfcinv, [unit, 2 * ramp]),
    ]
    cases += [
        ("polygamma", special.polygamma, [wide, -0.3 - np.floor(9 * ramp)], order)
        for order in range(5)
    ]
    for name, exact, ranges, *order in cases:
        for x in ranges:
            columns = [torch.full((count,), k, dtype=dtype) for k in order]
            columns.append(torch.tensor(x, dtype=dtype))
            found, _ = apply_to_columns(name, *columns)
            expected = torch.tensor(exact(*order, columns[-1].double().numpy())).to(dtype)
            limit = 100 * torch.finfo(dtype).eps
            floor = limit if name in ("lgamma", "erfcinv") or order == [0] else 0
            torch.testing.assert_close(found[:, 0], expected, rtol=limit, atol=floor)


@dtypes
@pytest.mark.parametrize("count", [2, 9])
def test_a_lookup_is_nan_outside_its_table(dtype, count):
    tables = [np.ones((1, 70)), np.arange(6.0).reshape(2, 3)]
    scalars = torch.tensor(with_tables([7.0], tables), dtype=dtype)
    rows, columns = [1, 2, 0, 0, -1, 0, 1e30, np.nan, 1], [2, 0, 1, 3, 0, -1, 0, 0, np.inf]
    data = torch.tensor([rows[:count], columns[:count]], dtype=dtype)
    tape = make_tape([("data", 0), ("data", 1), ("lookup", 0, 1, TABLE_HEADER)], [2])
    kernel = TapeKernel(tape, torch.empty(0, count, dtype=torch.int32), 0, dtype)
    found = kernel.store(data.new_empty(0), data, scalars)[:, 0]
    assert found.nan_to_num(-1).tolist() == [5, -1, 1, -1, -1, -1, -1, -1, -1][:count]
    with pytest.raises(ValueError, match="past the end of scalars"):
        kernel.store(data.new_empty(0), data, scalars[:5])


def test_the_scalar_path_that_cuda_shares_knows_every_function():
    for name in [*UNARY, *BINARY, "select"]:
        columns = torch.tensor([[0.0, 0.3], [1.5, -2.0], [4.0, 5.0]])
        found, exact = apply_to_columns(name, *columns[: operand_count(name)])
        torch.testing.assert_close(found, exact, equal_nan=True, msg=name)


@pytest.mark.parametrize("leaves", ["ddd", "dds", "dsd", "sdd", "dss", "ssd", "sss"])
def test_fusion_keeps_every_sign_even_of_zero(leaves):
    rows = [("data" if leaf == "d" else "scalar", row) for row, leaf in enumerate(leaves)]
    rows += [("neg", row) for row in range(3)]
    outputs = []
    for a, b, c in torch.cartesian_prod(*torch.arange(6).view(2, 3).T).tolist():
        for name in ("add", "sub"):
            at = len(rows)
            rows += [("mul", a, b), (name, at, c), ("mul", a, b), (name, c, at + 2), (name, a, c)]
            outputs += [at + 1, at + 3, at + 4]
    tape, values = make_tape(rows, outputs), torch.tensor([0.0, -0.0, 1.0, -1.0])
    data = torch.cartesian_prod(values, values, values).T.contiguous()
    index, z = torch.empty(0, 64, dtype=torch.int32), torch.empty(0)
    kernel = TapeKernel(tape, index, 0, torch.float32)
    for scalars in data.T[::13].contiguous():
        expected = evaluate_with_torch(tape, index, z, data, scalars)
        found = kernel.store(z, data, scalars)
        assert torch.equal(found.view(torch.int32), expected.view(torch.int32))


@dtypes
@pytest.mark.parametrize("layout", ["band", "reversed", "shuffled", "shared", "nearly a run"])
def test_threads_agree_with_torch_and_repeat_their_bits(simd, set_threads, dtype, layout):
    count, tape = 9001, random_tape(1, 60)
    _, inputs = random_inputs(count, count + 8, dtype)
    elements = torch.arange(count)
    first = {
        "band": elements,
        "reversed": elements.flip(0),
        "shuffled": elements * 4001 % count,
        "shared": elements // 300 * 8,
        "nearly a run": elements + (elements % 16 == 1),
    }[layout]
    slots = (first + torch.arange(len(tape.outputs))[:, None]).int()
    set_threads(3)
    assert_all_modes_match(tape, slots[:3], inputs, slots, count + 8)
    kernel = TapeKernel(tape, slots[:3], count + 8, dtype, slots, count + 8)
    outs = torch.zeros(2, count + 8, dtype=dtype)
    for out in outs:
        kernel.scatter(*inputs, out)
    assert torch.equal(outs[0], outs[1])
    assert torch.equal(kernel.sums(*inputs), kernel.sums(*inputs))


@dtypes
def test_long_sums_lose_little(dtype):
    count, z = 1_000_000, torch.tensor([0.1], dtype=dtype)
    index = torch.zeros(1, count, dtype=torch.int32)
    kernel = TapeKernel(make_tape([("variable", 0)], [0]), index, 1, dtype)
    total = kernel.sums(z, z.new_empty(0, count), z.new_empty(0))
    assert total.item() == pytest.approx(count * z.item(), rel=2e-14, abs=0)


def test_a_chain_of_200_000_rows():
    rows = [("variable", 0)] + [("add", row, 0) for row in range(199_999)]
    index, z = torch.zeros(1, 1, dtype=torch.int32), torch.ones(1)
    kernel = TapeKernel(make_tape(rows, [199_999]), index, 1, torch.float32)
    assert kernel.store(z, torch.empty(0, 1), torch.empty(0)).item() == 200_000


def test_dead_and_uniform_rows_leave_the_loop_and_products_fuse():
    rows = [("variable", 0), ("scalar", 0), ("exp", 1), ("log", 0), ("mul", 2, 0), ("neg", 4)]
    tape = make_tape([*rows, ("add", 5, 0)], [6])
    kernel = TapeKernel(tape, torch.zeros(1, 1, dtype=torch.int32), 1, torch.float32)._kernel
    assert (kernel.instructions, kernel.registers) == (3, 1)  # Load, multiply-add, output.


def test_self_check_passes_on_the_cpu():
    self_check(torch.device("cpu"))


def test_the_kernel_keeps_its_index_alive():
    z = torch.arange(100_000.0)
    kernel = TapeKernel(make_tape([("variable", 0)], [0]), z.int()[None], len(z), z.dtype)
    torch.zeros_like(z)  # Would reuse the memory of the index.
    assert torch.equal(kernel.store(z, torch.empty(0, len(z)), torch.empty(0))[:, 0], z)


PAIR = torch.tensor([[0, 1]], dtype=torch.int32)
SMALL = make_tape([("variable", 0), ("data", 0), ("scalar", 0), ("select", 0, 1, 2)], [3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": 1}, "index is out of range"),
        ({"index": PAIR - 1}, "index is out of range"),
        ({"index": PAIR.long()}, "index must be int32"),
        ({"index": PAIR[0]}, "index must have shape"),
        ({"out_size": 1}, "slots are out of range"),
        ({"slots": PAIR - 1}, "slots are out of range"),
        ({"slots": PAIR.T}, "slots must have shape"),
        ({"dtype": torch.float16}, "float32 or float64"),
        ({"tape": make_tape([("variable", 1)], [0])}, "past the last row of index"),
        ({"tape": make_tape([("data", -1)], [0])}, "row 0 reads a position out of range"),
        ({"tape": make_tape([("literal", 0)], [0])}, "row 0 reads a position out of range"),
        ({"tape": make_tape([("data", 0), ("neg", 1)], [0])}, "row 1 has an operand"),
        ({"tape": make_tape([("data", 0)], [1])}, "output is not a row"),
        ({"tape": Tape(SMALL.code + len(OPCODES), SMALL.literals, SMALL.outputs)}, "opcode"),
    ],
)
def test_bad_construction_is_refused(change, message):
    good = {"tape": SMALL, "index": PAIR, "size": 2, "dtype": torch.float32}
    with pytest.raises(ValueError, match=message):
        TapeKernel(**{**good, "slots": PAIR, "out_size": 2, **change})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": torch.ones(3)}, "z must have 2 entries, not 3"),
        ({"z": torch.ones(2).double()}, "z must be float32, not float64"),
        ({"z": torch.ones(4)[::2]}, "z must be contiguous"),
        ({"data": torch.ones(0, 2)}, "past the last row of data"),
        ({"data": torch.ones(2, 1)}, "data must have shape"),
        ({"scalars": torch.ones(0)}, "past the end of scalars"),
        ({"out": torch.ones(1)}, "out must have 2 entries"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    good = {"z": torch.ones(2), "data": torch.ones(1, 2), "scalars": torch.ones(1)}
    kernel = TapeKernel(SMALL, PAIR, 2, torch.float32, PAIR, 2)
    with pytest.raises(ValueError, match=message):
        kernel.scatter(**{**good, "out": torch.zeros(2), **change})


def test_scatter_needs_slots():
    kernel = TapeKernel(SMALL, PAIR, 2, torch.float32)
    with pytest.raises(ValueError, match="given slots"):
        kernel.scatter(torch.ones(2), torch.ones(1, 2), torch.ones(1), torch.zeros(0))
