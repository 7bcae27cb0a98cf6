import math
import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torch_psqn import partition
from torch_psqn.structure.convexity import convex_elements, degrees_of, facts_in_chunks, inference
from torch_psqn.structure.graph.nodes import Constant
from torch_psqn.structure.graph.positions import Run
from torch_psqn.structure.graph.program import TORCH_OPS, Program, cut_out
from torch_psqn.structure.split.group import Batch, Group

N = 8
WEIGHT = torch.tensor([2, -1, 0.5, 0, -3, 1, 1e-9, -1e-9], dtype=torch.float64)
TARGET = torch.linspace(-70, 100, N, dtype=torch.float64)


def groups_of(term):
    """`term` maps two vectors of variables to a vector of terms."""
    start = torch.linspace(0.5, 1.5, N, dtype=torch.float64)
    problem = partition(lambda a, b: term(a, b).sum(), (start, start.flip(0)), backend="torch")
    return problem._tracker.loss.structure.groups


def huber(r, delta=0.3):
    return torch.where(r.abs() < delta, 0.5 * r**2, delta * (r.abs() - 0.5 * delta))


def shifted_log_sum_exp(a, b):
    top = torch.maximum(a, b)
    return top + ((a - top).exp() + (b - top).exp()).log()


CONVEX = {
    "even power": lambda a, b: (a - 2 * b + TARGET) ** 6,
    "repeated factor": lambda a, b: 0.5 * a * a * a * a,
    "area": lambda a, b: (1 + a**2 + b**2).sqrt(),
    "norm": lambda a, b: torch.stack([a - TARGET, a + b], 1).norm(dim=1),
    "p-norm": lambda a, b: (a.abs() ** 3 + b.abs() ** 3) ** (1 / 3),
    "p-Laplacian": lambda a, b: (a**2 + b**2) ** 0.75,
    "squared convex": lambda a, b: (a**2 + b**2) ** 2,
    "exponential": lambda a, b: ((a + b) ** 2).exp(),
    "constant base": lambda a, b: 0.5 ** (a + b),
    "log-sum-exp": lambda a, b: (a.exp() + 3 * (b - a).exp()).log(),
    "shifted log-sum-exp": shifted_log_sum_exp,
    "softplus": lambda a, b: (a - b).exp().log1p(),
    "stable softplus": lambda a, b: a.clamp_min(0) + (-a.abs()).exp().log1p(),
    "logistic": lambda a, b: -(1 / (1 + (-a * TARGET).exp())).log(),
    "log cosh": lambda a, b: (a - b).cosh().log(),
    "hinge": lambda a, b: (1 - a * TARGET - b).clamp_min(0) ** 3,
    "one-sided square": lambda a, b: torch.where(a > TARGET, (a - TARGET) ** 2, 0),
    "Huber": lambda a, b: huber(a - b - TARGET),
    "quadratic form": lambda a, b: a**2 - 2 * a * b + b**2,
    "cancelling": lambda a, b: 2 * (e := a.exp()) - e,
    "torch's Huber": lambda a, b: F.huber_loss(a - b, TARGET, delta=0.3),
    "torch's smooth L1": lambda a, b: F.smooth_l1_loss(a - b, TARGET),
    "torch's softplus": lambda a, b: F.softplus(a - b),
    "torch's logsumexp": lambda a, b: torch.stack([a, b, a + b], 1).logsumexp(1),
    "torch's logistic": lambda a, b: F.binary_cross_entropy_with_logits(a - b, WEIGHT.sigmoid()),
    "torch's cross entropy": lambda a, b: F.cross_entropy(
        torch.stack([a, b, a + b], 1), torch.arange(N) % 3
    ),
}

NOT_CONVEX = {
    "odd power": lambda a, b: a**3,
    "product": lambda a, b: a**2 * b**2,
    "valley": lambda a, b: (a - b**2) ** 2,
    "pole": lambda a, b: 1 / a**2,
    "barrier": lambda a, b: -a.log(),
    "half a domain": lambda a, b: a**1.5,
    "NaN within a circle": lambda a, b: (a**2 + b**2 - 1).sqrt(),
    "zero times NaN": lambda a, b: 0 * a.sqrt(),
    "cusp": lambda a, b: (a**2 + b**2) ** 0.4,
    "Cauchy": lambda a, b: (a**2).log1p(),
    "truncated": lambda a, b: (a**2).clamp_max(1),
    "jump": lambda a, b: torch.where(a.abs() < 1, a**2, 2 * a.abs()),
    "slope drops": lambda a, b: torch.where(a.abs() < 1, a**2, a.abs()),
    "one point": lambda a, b: torch.where(a.abs() > 0, a.abs(), 1),
    "Huber of a curve": lambda a, b: huber(a**2 - 1),
    "saddle": lambda a, b: a**2 - 2.001 * a * b + b**2,
    "badly scaled saddle": lambda a, b: 1e20 * a**2 + 1e-9 * a * b - b**2,
}


@pytest.mark.parametrize("name", CONVEX)
def test_convex_terms_are_proved(name):
    groups = groups_of(CONVEX[name])
    assert groups
    for group in groups:
        assert convex_elements(group).all()
        check_against_samples(group)


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_other_terms_are_not(name):
    assert not np.all([convex_elements(group) for group in groups_of(NOT_CONVEX[name])], 0).any()


@pytest.mark.parametrize("entries", [50, 1 << 21])
def test_each_element_follows_the_sign_of_its_weight(entries, monkeypatch):
    monkeypatch.setattr(inference, "_ENTRIES_PER_CHUNK", entries)
    (group,) = groups_of(lambda a, b: WEIGHT * (a - b).cosh())
    assert convex_elements(group).tolist() == (WEIGHT >= 0).tolist()
    (group,) = groups_of(lambda a, b: (1 + WEIGHT * a**2 + b**2).sqrt())
    assert convex_elements(group).tolist() == (WEIGHT >= 0).tolist()


def test_an_op_without_a_rule_proves_nothing(monkeypatch):
    monkeypatch.setitem(TORCH_OPS, "gamma", torch.lgamma)
    program = Program()
    gamma = program.emit("gamma", (program.emit("variable", (), 0),))
    assert not convex_elements(group_of(program, [program.emit("exp", (gamma,))], [])).any()


@pytest.mark.parametrize(
    ("term", "degree"),
    [
        (lambda a, b: (a / 3 - b) ** 2, 2),
        (lambda a, b: a * b * (a + 1), 3),
        (lambda a, b: (a - b**2) ** 4, 8),
        (lambda a, b: a / b, math.inf),
        (lambda a, b: a**2.5, math.inf),
    ],
)
def test_degree(term, degree):
    (group,) = groups_of(term)
    assert degrees_of(group.program)[group.formula.outputs[0]] == degree


def check_against_samples(group):
    """Hold each claim to values, chords and Hessians. Returns how many elements are curved."""
    (facts,) = facts_in_chunks(group)
    low, high, convex, concave = (torch.tensor(field) for field in facts[:4])
    rng = torch.Generator().manual_seed(0)
    shape = (2, group.n_slots, 120, group.n_elements)
    ends = torch.randn(shape, generator=rng, dtype=torch.float64)
    ends[:, :, :40] *= 4
    ends[:, :, 20:60] = (2 * ends[:, :, 20:60]).round() / 2  # Kinks and poles lie on this grid.
    data = torch.tensor(np.array(group.data()))

    middle = ends.mean(0).requires_grad_()
    a, b, value = (group.module(x, data) + 0 * x[0] for x in (*ends, middle))
    moderate = (a.abs() < 1e8) & (b.abs() < 1e8) & (value.abs() < 1e8)
    slack = 1e-9 * (1 + a.abs() + b.abs() + value.abs())
    assert not (moderate & ((value < low - slack) | (value > high + slack))).any()
    assert not (moderate & convex & (value > (a + b) / 2 + slack)).any()
    assert not (moderate & concave & (value < (a + b) / 2 - slack)).any()
    near_zero = 0.05 * middle.detach()  # Here a value that is not finite is no overflow.
    assert (group.module(near_zero, data).isfinite() | ~(convex | concave)).all()

    x = middle[:, 60:].detach().requires_grad_()
    total = group.module(x, data).sum() + 0 * (x**3).sum()
    (gradient,) = torch.autograd.grad(total, x, create_graph=True)
    rows = [torch.autograd.grad(row.sum(), x, retain_graph=True)[0] for row in gradient]
    hessians = torch.stack(rows).permute(2, 3, 0, 1).nan_to_num(0, 0, 0)
    spectra = torch.linalg.eigvalsh(hessians * moderate[60:, :, None, None])
    slack = 1e-7 * (1 + spectra.abs().amax(-1))
    assert not (convex & (spectra[..., 0] < -slack)).any()
    assert not (concave & (spectra[..., -1] > slack)).any()
    return int((convex ^ concave).sum())


def group_of(program, outputs, columns, n_elements=24):
    formula, slots, used = cut_out(program, outputs)
    positions = [np.arange(n_elements) + slot * n_elements for slot in slots]
    data = [((Constant(columns[column]), Run(0, 1, n_elements)),) for column in used]
    return Group(formula, [Batch(n_elements, positions, data)], 3 * n_elements)


COMMON = ["add", "add", "sub", "mul", "scale", "scale", "shift", "shift", "square", "power", "neg"]
COMMON += ["abs", "max", "min", "select", "exp", "log", "log1p", "sqrt", "root", "div", "cosh"]
RARE = ["pow", "expm1", "erf", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh"]
RARE += ["tanh", "asinh", "acosh", "atanh", "floor", "sign", "lt", "le", "eq"]
BINARY = {"add", "sub", "mul", "div", "max", "min", "pow", "atan2", "lt", "le", "eq"}


def random_group(rng):
    program, columns = Program(), []
    rows = [program.emit("variable", (), slot) for slot in range(rng.randint(1, 3))]

    def data():
        columns.append(np.array(rng.choices([-2, -1, -0.5, 0, 0.5, 0.5, 1, 1, 2], k=24), float))
        return program.emit("data", (), len(columns) - 1)

    def operand():
        return data() if rng.random() < 0.25 else rng.choice(rows)

    for _ in range(rng.randint(1, 6)):
        op, last = rng.choice(COMMON if rng.random() < 0.85 else RARE), rng.choice(rows[-2:])
        if op in ("scale", "shift"):
            row = program.emit("mul" if op == "scale" else "add", (data(), last))
        elif op == "power":
            row = program.emit(op, (last,), rng.choice([-2.0, -1.0, -0.5, 0.25, 1.5, 3.0, 4.0]))
        elif op == "select":
            test = program.emit(rng.choice(["lt", "le"]), (rng.choice(rows), operand()))
            row = program.emit(op, (test, *rng.sample([last, operand()], 2)))
        else:
            row = program.emit(
                op, tuple(rng.sample([last, operand()], 2) if op in BINARY else [last])
            )
        rows.append(row)
    terms = [rows[-1], *rng.sample(rows, rng.randint(0, 1))]
    return group_of(program, [program.emit("mul", (data(), row)) for row in terms], columns)


@pytest.mark.parametrize("seed", range(4))
def test_claims_about_random_formulas_hold_at_samples(seed):
    rng = random.Random(seed)
    curved = sum(check_against_samples(random_group(rng)) for _ in range(100))
    assert curved > 300
