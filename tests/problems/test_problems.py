"""The test problems against S2MPJ where it has the same function, else against scalar loops."""

import cmath
import csv
import dataclasses
import importlib
import importlib.util
import math
from pathlib import Path

import pytest
import torch

from torch_psqn import problems

ALL_NAMES = (*problems.NAMES, "limit")
TABLE_1 = Path(__file__).parents[2] / "benchmarks" / "paper_table1.csv"


@dataclasses.dataclass(frozen=True)
class Cutest:
    """How one of our problems relates to a problem of S2MPJ, a translation of CUTEst."""

    name: str
    size_parameter: int = 36
    factor: float = 1.0  # Our loss over theirs.
    start: float | None = None  # Our constant x0, where theirs is different.
    tolerance: float = 1e-11


SAME_AS_CUTEST = """arwhead cosine curly10 curly20 curly30 dqrtic eg2 engval1 extrosnb fletcbv2
    genhumps liarwhd ncb20 ncb20b noncvxu2 noncvxun nondquar penalty2 powellsg quartc sparsine
    sparsqur tridia vardim"""

CUTEST = {
    **{name: Cutest(name.upper()) for name in SAME_AS_CUTEST.split()},
    **{f"dixmaan{letter}": Cutest(f"DIXMAAN{letter.upper()}", 12) for letter in "fghjklnop"},
    **{f"dixmaan{letter}": Cutest(f"DIXMAAN{letter.upper()}1", 12) for letter in "eim"},
    "bdqrtic": Cutest("BDQRTIC", factor=0.5),
    "chnrosnb_mod": Cutest("CHNRSNBM"),
    "clplatea": Cutest("CLPLATEA", 6),
    "clplateb": Cutest("CLPLATEB", 6),
    "cragglvy": Cutest("CRAGGLVY", 17),
    "curly": Cutest("CURLY10"),
    "dixon3dq": Cutest("DIXON3DQ", factor=0.5),
    "edensch": Cutest("EDENSCH", start=0.0),
    "errinros_mod": Cutest("ERRINRSM", factor=0.5),
    "freuroth": Cutest("FREUROTH", factor=0.5),
    "genrose_nash": Cutest("GENROSE"),
    "schmvett": Cutest("SCHMVETT", start=3.0, tolerance=1e-5),  # CUTEst rounds pi to 7 digits.
    "sinquad": Cutest("SINQUAD2"),
    "woods": Cutest("WOODS", 9),
}


# The statements below take x as a dict with the keys 1, ..., n, as the formulas are published.


def span(first, last):
    return range(first, last + 1)


def brybnd(x, n):
    total = 0
    for i in span(1, n):
        others = [x[j] * (1 + x[j]) for j in span(max(1, i - 5), min(n, i + 1)) if j != i]
        total += (2 * x[i] + 5 * x[i] ** 3 + 1 - sum(others)) ** 2 / 2
    return total


def sbrybnd(x, n):
    return brybnd({i: math.exp(6 * (i - 1) / (n - 1)) * x[i] for i in x}, n)


def chainwoo(x, n):
    total = 1
    for i in range(2, n, 2):
        total += 100 * (x[i] - x[i - 1] ** 2) ** 2 + (1 - x[i - 1]) ** 2
        total += 90 * (x[i + 2] - x[i + 1] ** 2) ** 2 + (1 - x[i + 1]) ** 2
        total += 10 * (x[i] + x[i + 2] - 2) ** 2 + (x[i] - x[i + 2]) ** 2 / 10
    return total


def clplatec(x, n):
    side = math.isqrt(n)

    def height(i, j):
        return 0 if i == 1 else x[i + (j - 1) * side]

    total = -0.099 * height(side, side) - 0.001 * height(side, 1)
    for i in span(2, side):
        for j in span(2, side):
            along, away = height(i, j) - height(i, j - 1), height(i, j) - height(i - 1, j)
            total += n / 2 * along**2 + along**4 + away**2 / 2 + away**4
    return total


def dqdrtic(x, n):
    return sum(x[i] ** 2 + 100 * x[i + 1] ** 2 + 100 * x[i + 2] ** 2 for i in span(1, n - 2))


def fletcbv3_mod(x, n):
    h = 1 / (n + 1)
    total = sum((x.get(i, 0) - x.get(i + 1, 0)) ** 2 / 2 for i in span(0, n))
    for i in span(1, n):
        total -= 100 * (1 + 2 / h**2) * cmath.sin(x[i] / 100) + cmath.cos(x[i]) / h**2
    return total / 1e8


def fletchcr(x, n):
    return sum(100 * (x[i + 1] - x[i] + 1 - x[i] ** 2) ** 2 for i in span(1, n - 1))


def genrose(x, n):
    return 1 + sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (x[i] - 1) ** 2 for i in span(1, n - 1))


def limit(x, n):
    b = math.isqrt(n)
    total = 0
    for j in span(1, b - 3):
        total += sum(i * x[i] for i in span((j - 1) * b + 1, (j + 2) * b)) ** 2 / (1 + x[j] ** 2)
    for j in span(1, b - 5):
        window = span((j - 1) * b + 5, (j + 4) * b + 5)
        total += sum(i * x[i] for i in window) ** 2 / (1 + x[n - j] ** 2)
    return total


def morebv(x, n):
    h = 1 / (n + 1)
    total = (2 * x[1] - x[2] + h**2 * (x[1] + 1) ** 3 / 2) ** 2
    for i in span(2, n):
        total += (2 * x[i] - x[i - 1] - x.get(i + 1, 0) + h**2 * (x[i] + i * h + 1) ** 3 / 2) ** 2
    return total / 2


def nondia(x, n):
    return (x[1] - 1) ** 2 + sum(100 * (x[1] - x[i] ** 2) ** 2 for i in span(2, n))


def penalty3(x, n):
    r = sum((x[i] + 2 * x[i + 1] + 10 * x[i + 2] - 1) ** 2 for i in span(1, n - 2))
    s = sum((2 * x[i] + x[i + 1] - 3) ** 2 for i in span(1, n - 2))
    total = 1 + r * cmath.exp(x[n]) + s * cmath.exp(x[n - 1]) + r * s
    total += sum(x[i] ** 2 - n for i in span(1, n)) ** 2
    return total + sum((x[i] - 1) ** 2 for i in span(1, n // 2))


def spmsrtls(x, n):
    order = (n + 2) // 3
    cells = [(i, j) for i in span(1, order) for j in span(max(1, i - 1), min(order, i + 1))]
    ours = {cell: x[k] for k, cell in enumerate(cells, 1)}
    root = {cell: math.sin(k**2) for k, cell in enumerate(cells, 1)}
    total = 0
    for i in span(1, order):
        for j in span(1, order):
            inner = [k for k in span(1, order) if (i, k) in ours and (k, j) in ours]
            misfits = [ours[i, k] * ours[k, j] - root[i, k] * root[k, j] for k in inner]
            total += sum(misfit**2 for misfit in misfits) if i == j else sum(misfits) ** 2
    return total / 2


def srosenbr(x, n):
    return sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (x[i] - 1) ** 2 for i in range(1, n, 2))


def tointgss(x, n):
    total = 0
    for i in span(1, n - 2):
        exponent = -((x[i] - x[i + 1]) ** 2) / (0.1 + x[i + 2] ** 2)
        total += (10 / (n + 2) + x[i + 2] ** 2) * (2 - cmath.exp(exponent))
    return total


def tquartic(x, n):
    return ((x[1] - 1) ** 2 + sum((x[1] ** 2 - x[i] ** 2) ** 2 for i in span(2, n - 1))) / 2


# The loss, and entry i of the starting point, of each problem that S2MPJ lacks or states otherwise.
SCALAR = {
    "brybnd": (brybnd, lambda i, n: -1),
    "chainwoo": (chainwoo, lambda i, n: {1: -3, 2: -1, 3: -3, 4: -1}.get(i, -2)),
    "clplatec": (clplatec, lambda i, n: 0),
    "dqdrtic": (dqdrtic, lambda i, n: 3),
    "fletcbv3_mod": (fletcbv3_mod, lambda i, n: i / (n + 1)),
    "fletchcr": (fletchcr, lambda i, n: 0),
    "genrose": (genrose, lambda i, n: i / (n + 1)),
    "limit": (limit, lambda i, n: 10),
    "morebv": (morebv, lambda i, n: 0.5),
    "nondia": (nondia, lambda i, n: -1),
    "penalty3": (penalty3, lambda i, n: i / (n + 1)),
    "sbrybnd": (sbrybnd, lambda i, n: math.exp(-6 * (i - 1) / (n - 1))),
    "spmsrtls": (spmsrtls, lambda i, n: math.sin(i**2) / 5),
    "srosenbr": (srosenbr, lambda i, n: -1.2 if i % 2 else 1),
    "tointgss": (tointgss, lambda i, n: 3),
    "tquartic": (tquartic, lambda i, n: 0.1),
}


def value_and_gradient(loss, x):
    x = x.clone().requires_grad_()
    value = loss(x)
    return value.detach(), torch.autograd.grad(value, x)[0]


def start_and_random_point(problem):
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(problem.x0.shape, generator=generator, dtype=problem.x0.dtype)
    return problem.x0, problem.x0 + 0.3 * noise


def assert_close_in_norm(actual, expected, tolerance):
    expected = torch.as_tensor(expected, dtype=torch.float64).reshape(actual.shape)
    assert (actual.double() - expected).norm() <= tolerance * expected.norm()


def assert_finite_at_start(problem, dtype):
    value, gradient = value_and_gradient(problem.loss, problem.x0)
    assert (value.shape, value.dtype) == ((), dtype)
    assert (problem.x0.ndim, problem.x0.dtype) == (1, dtype)
    assert value.isfinite()
    assert gradient.isfinite().all()


def smallest_problem(name):
    for n in range(100):
        try:
            return n, problems.get(name, n)
        except ValueError:
            continue
    pytest.fail(f"{name} accepts no n below 100")


@pytest.fixture
def load_s2mpj(monkeypatch):
    # Importing optiprofiler itself would load matplotlib and pandas, which takes seconds.
    package = importlib.util.find_spec("optiprofiler")
    if package is None:
        pytest.skip("S2MPJ comes with optiprofiler, which is not installed")
    source = Path(package.origin).parent / "problem_libs" / "s2mpj" / "src"
    monkeypatch.syspath_prepend(source)
    monkeypatch.syspath_prepend(source / "python_problems")
    return lambda name, size: getattr(importlib.import_module(name), name)(size)


def test_every_problem_has_one_reference():
    assert len(set(problems.NAMES)) == 65
    assert sorted([*CUTEST, *SCALAR]) == sorted(ALL_NAMES)


@pytest.mark.parametrize("name", CUTEST)
def test_agrees_with_s2mpj(name, load_s2mpj):
    relation = CUTEST[name]
    reference = load_s2mpj(relation.name, relation.size_parameter)
    problem = problems.get(name, reference.n)
    start = reference.x0 if relation.start is None else [relation.start] * reference.n
    assert_close_in_norm(problem.x0, start, 1e-14)

    # CUTEst clamps the plates by bounds of zero, where our losses ignore those variables.
    free = torch.from_numpy(reference.xlower < reference.xupper).flatten()
    for x in start_and_random_point(problem):
        value, gradient = value_and_gradient(problem.loss, x)
        their_value, their_gradient = reference.fgx((x * free).numpy()[:, None])
        their_gradient = torch.from_numpy(their_gradient).flatten() * free
        assert_close_in_norm(value, relation.factor * their_value, relation.tolerance)
        assert_close_in_norm(gradient, relation.factor * their_gradient, relation.tolerance)


@pytest.mark.parametrize("requested", [37, 52])
@pytest.mark.parametrize("name", SCALAR)
def test_agrees_with_scalar_statement(name, requested):
    statement, start = SCALAR[name]
    problem = problems.get(name, requested)
    n = len(problem.x0)
    assert_close_in_norm(problem.x0, [start(i, n) for i in span(1, n)], 1e-14)

    step = 1e-30  # A complex step gives the derivative to full precision.
    for x in start_and_random_point(problem):
        value, gradient = value_and_gradient(problem.loss, x)
        point = dict(enumerate(x.tolist(), 1))
        slopes = [statement({**point, i: point[i] + step * 1j}, n).imag / step for i in point]
        assert_close_in_norm(value, statement(point, n).real, 1e-11)
        assert_close_in_norm(gradient, slopes, 1e-11)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("name", ALL_NAMES)
def test_finite_at_start(name, dtype):
    sizes = (36, 101, 302) if name == "penalty2" else (36, 101, 302, 5000)
    for n in sizes:
        assert_finite_at_start(problems.get(name, n, dtype=dtype), dtype)


@pytest.mark.parametrize(
    ("dtype", "finite", "infinite"), [(torch.float64, 3500, 3600), (torch.float32, 420, 460)]
)
def test_penalty2_overflows_where_documented(dtype, finite, infinite):
    assert_finite_at_start(problems.get("penalty2", finite, dtype=dtype), dtype)
    problem = problems.get("penalty2", infinite, dtype=dtype)
    assert problem.loss(problem.x0) == math.inf


@pytest.mark.parametrize("name", ALL_NAMES)
def test_float32_is_the_same_problem(name):
    single, double = problems.get(name, 100, dtype=torch.float32), problems.get(name, 100)
    assert_close_in_norm(single.x0, double.x0, 1e-7)
    _, x = start_and_random_point(single)
    assert_close_in_norm(single.loss(x), double.loss(x.double()), 1e-4)


@pytest.mark.parametrize("name", ALL_NAMES)
def test_smallest_size_works_and_below_it_is_refused(name):
    n, problem = smallest_problem(name)
    assert len(problem.x0) == n
    assert_finite_at_start(problem, torch.float64)
    with pytest.raises(ValueError, match=f"{name} needs n >= {n}, got n = {n - 1}"):
        problems.get(name, n - 1)


@pytest.mark.parametrize("name", ALL_NAMES)
def test_constants_are_on_the_requested_device(name):
    problem = problems.get(name, 40, device="meta")
    assert problem.x0.is_meta
    assert problem.loss(problem.x0).is_meta


@pytest.mark.parametrize("name", ALL_NAMES)
def test_changing_x0_in_place_leaves_the_loss_alone(name):
    problem = problems.get(name, 40)
    start = problem.x0.clone()
    before = problem.loss(start)
    problem.x0.add_(1)
    assert problem.loss(start) == before


@pytest.mark.parametrize(
    ("name", "requested", "size"),
    [
        ("arwhead", 4999, 4999),
        ("chainwoo", 103, 100),
        ("clplatea", 5000, 4900),
        ("cragglvy", 101, 100),
        ("dixmaane", 5000, 4998),
        ("limit", 5000, 5000),
        ("powellsg", 4899, 4896),
        ("spmsrtls", 4896, 4894),
        ("srosenbr", 4897, 4896),
        ("woods", 7, 4),
    ],
)
def test_size_is_rounded_down(name, requested, size):
    assert problems.get(name, requested).x0.shape == (size,)


def test_defaults():
    problem = problems.get("tridia")
    assert (problem.name, problem.x0.shape, problem.x0.dtype) == ("tridia", (5000,), torch.float64)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.name = "other"


def test_bad_arguments_are_explained():
    with pytest.raises(ValueError, match=r"unknown problem 'WOODS' \(did you mean 'woods'\?\)"):
        problems.get("WOODS")
    with pytest.raises(ValueError, match="unknown problem 'zzz': choose"):
        problems.get("zzz")
    with pytest.raises(TypeError, match="n must be an integer"):
        problems.get("woods", 1e3)
    with pytest.raises(ValueError, match="dtype must be a floating-point"):
        problems.get("woods", dtype=torch.int64)


def test_table_1_is_consistent_and_its_sizes_are_allowed():
    with TABLE_1.open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert len({row["name"] for row in rows}) == 54
    for row in rows:
        n, elements = int(row["n"]), int(row["N"])
        assert len(problems.get(row["name"], n).x0) == n
        kinds = ("constant", "linear", "quadratic", "cubic", "general")
        assert sum(int(row[kind]) for kind in kinds) == elements
        # Constant and linear elements are both convex and concave.
        affine = int(row["constant"]) + int(row["linear"])
        assert int(row["convex"]) + int(row["concave"]) + int(row["neither"]) == elements + affine
        assert elements * float(row["med"]) == pytest.approx(n * float(row["mec"]), rel=1e-5)
