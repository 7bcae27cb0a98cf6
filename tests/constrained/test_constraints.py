"""Constrained programs of each kind end at their optimum, or say why not."""

import math

import pytest
import torch
from programs import F64, chain, hock_schittkowski_71, randn, solved, tensor
from torch import inf

from torch_psqn import Constraint, StructureWarning, minimize
from torch_psqn.operators.selection import METHODS

ZEROS = torch.zeros(3, dtype=F64)
TALL = randn(0, 9, 3)


def distance(x):
    return (x - tensor([1, 2, 3])).square().sum()


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_equalities_inequalities_and_bounds(backend):
    result = solved(**hock_schittkowski_71(), backend=backend)
    assert result.fun == pytest.approx(17.0140173, abs=1e-6) and result.violation < 1e-8
    assert [float(m) for m in result.multipliers] == pytest.approx([-0.5522937, 0.1614686], 1e-5)


@pytest.mark.parametrize("method", [m for m in METHODS if m != "gauss-newton"])
def test_every_model_serves_for_the_lagrangian(method):
    result = solved(**chain(8), method=method)
    assert result.fun == pytest.approx(solved(**chain(8)).fun, abs=1e-7)
    assert result.method == ("newton" if method == "auto" else method)
    assert ("exact" in result.models) == (method in ("auto", "newton"))


def test_gauss_newton_leaves_out_the_curvature_of_the_residuals_alone():
    fit = dict(loss=lambda x: (x.exp() - tensor([1, 2, 3])).square().sum(), x0=ZEROS)
    fit["constraints"] = [Constraint(lambda x: x.square().sum(), None, 1)]
    result = solved(**fit, method="gauss-newton")
    assert set(result.models) == {"gauss-newton", "exact"}
    assert result.fun == pytest.approx(solved(**fit).fun, abs=1e-7)


def test_a_rigid_chain_hangs_like_a_slack_one():
    assert solved(**chain(60, rigid=True)).fun == pytest.approx(solved(**chain(60)).fun, abs=1e-7)


def test_sides_broadcast_and_may_differ_by_entry():
    low, high = tensor([[-inf, 2.5, 0], [-inf, -inf, 3.5]]), tensor([[0.5], [inf]])
    high = high.repeat(1, 3).index_put((torch.tensor(0), torch.tensor([1, 2])), tensor([2.5, 9]))
    result = solved(distance, ZEROS, [Constraint(lambda x: x.repeat(2, 1), low, high)])
    torch.testing.assert_close(result.x, tensor([0.5, 2.5, 3.5]))
    torch.testing.assert_close(result.multipliers[0], tensor([[1, -1, 0], [0, 0, -1]]))


DEGENERATE = {
    "repeated": [(lambda x: x.sum().repeat(5), 3, 3), (lambda x: x.sum(), 3, 3)],
    "dependent": [(lambda x: torch.stack([x[0], x[1] + x[2], x.sum()]), *[tensor([0, 3, 3])] * 2)],
    "more rows than variables": [(lambda x: TALL @ (x - tensor([0, 1, 2])).sinh(), 0, 0)],
    "no interior": [(lambda x: x.sum(), 3, None), (lambda x: x.sum(), None, 3)],
    "units": [(lambda x: 1e-12 * (x[0] - x[1] + 1), 0, 0), (lambda x: 1e9 * (x.sum() - 3), 0, 0)],
    "empty": [(lambda x: x[:0], 0, 0), (lambda x: x.sum(), 3, 3), (lambda x: x, None, None)],
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_rows(name):
    result = minimize(distance, ZEROS, constraints=DEGENERATE[name])
    assert result.success
    torch.testing.assert_close(result.x, tensor([0, 1, 2]))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_the_loss_do_not_matter(unit):
    program = hock_schittkowski_71()
    result = minimize(**program | {"loss": lambda x: unit * program["loss"](x)})
    assert result.success and result.fun / unit == pytest.approx(17.0140173, abs=1e-6)


def test_a_start_where_the_constraint_has_no_slope():
    result = solved(
        lambda x: (x.square() * tensor([1, 2, 3])).sum(), ZEROS, [(lambda x: x @ x, 1, 1)]
    )
    assert result.fun == pytest.approx(1)


def test_a_saddle_is_left():
    result = solved(lambda x: -x.square().sum(), ZEROS, [(lambda x: x, -1, 1)])
    assert result.fun == pytest.approx(-3)


def test_dense_rows_and_long_sums_stay_sparse():
    y = randn(0, 3000)
    rows = [(lambda x: x.mean(), 0, 0), (lambda x: x.square().sum().sqrt(), 2, 2)]
    result = solved(lambda x: (x - y).square().sum(), y + 1, rows, memory_budget=2**21)
    torch.testing.assert_close(result.x, 2 * (y - y.mean()) / (y - y.mean()).norm())


def test_a_factor_that_would_not_fit_is_an_error():
    with pytest.raises(MemoryError, match="memory_budget"):
        minimize(**chain(300), memory_budget=2000)


@pytest.mark.parametrize("program", [hock_schittkowski_71, chain])
def test_float32(program):
    result = solved(**program(dtype=torch.float32), tolerance=1e-3)
    assert result.x.dtype == torch.float32 and result.violation < 1e-5
    assert result.fun == pytest.approx(solved(**program()).fun, rel=1e-6)


def test_rows_that_disagree_by_round_off_in_float32_count_as_feasible():
    matrix, x = randn(0, 9, 3).float(), tensor([0.1, 1, 2]).float()
    result = minimize(torch.sum, 0 * x, constraints=[(lambda u: matrix @ u - matrix @ x, 0, 0)])
    assert result.success
    torch.testing.assert_close(result.x, x)


def test_ctol_is_the_violation_that_counts_as_none():
    rows = [(lambda x: x.sum(), 3, 3), (lambda x: x.sum(), 3.001, 3.001)]
    result = minimize(distance, ZEROS, constraints=rows, ctol=1e-3)
    assert result.success and result.violation == pytest.approx(5e-4, rel=1e-2)
    with pytest.warns(RuntimeWarning):
        assert minimize(distance, ZEROS, constraints=rows, ctol=1e-4).status == "infeasible"
    assert solved(**hock_schittkowski_71(), ctol=1e-13).violation <= 1e-13


def ceiling(x):
    return x.square().view(1, 3)


INFEASIBLE = {
    "linear": ([(lambda x: x.sum(), 3, 3), (lambda x: x, None, 0)], None, r"constraints\[\d\]"),
    "bounds": ([(lambda x: x[0] + x[1], 5, None)], (0, 1), r"constraints\[0\] is violated by 3\."),
    "entry": ([(ceiling, None, tensor([1, -1, 1]))], None, r"\(ceiling\) at entry \[0, 1\]"),
    "balls": ([(lambda x: x @ x, None, 1), (lambda x: (x - 3).norm(), None, 1)], None, "1 more"),
    "fixed": ([(lambda x: x[0], 2, 2)], (tensor([1, -9, -9]), tensor([1, 9, 9])), "by 1"),
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_an_infeasible_problem_ends_soon_and_names_the_row(name):
    constraints, bounds, message = INFEASIBLE[name]
    with pytest.warns(RuntimeWarning, match=message):
        result = minimize(distance, ZEROS, constraints=constraints, bounds=bounds)
    assert (result.status, result.success) == ("infeasible", False)
    assert result.nit < 100 and result.violation > 0.1


def test_an_unbounded_problem():
    with pytest.warns(RuntimeWarning):
        result = minimize(torch.sum, ZEROS, constraints=[(lambda x: x[0] - x[1], 0, 0)])
    assert result.status == "unbounded"


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return torch.from_numpy(x.detach().numpy() ** 3)

    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(3 * ctx.saved_tensors[0].detach().numpy() ** 2) * grad


@pytest.mark.parametrize("size", [4, 150])
@pytest.mark.parametrize("part", ["constraint", "loss", "term"])
def test_what_does_not_split_still_works(part, size):
    y = 1 + randn(0, size).abs()

    def program(cube):
        rows = cube if part == "constraint" else lambda x: x**3
        loss = {
            "constraint": lambda x: (x - y).square().sum(),
            "loss": lambda x: (cube(x) - y).square().sum(),
            "term": lambda x: x.diff().square().sum() + (cube(x) - y).square().sum(),
        }[part]
        return loss, torch.ones_like(y), [(lambda x: rows(x).view(2, -1).mean(1), None, 1.2)]

    with pytest.warns(StructureWarning):
        result = solved(*program(Cube.apply))
    assert result.fun == pytest.approx(solved(*program(lambda x: x**3)).fun, rel=1e-7)


def test_a_dense_jacobian_that_would_not_fit_is_an_error():
    with pytest.raises(MemoryError, match=r"dense Jacobian of constraints\[0\].*custom autograd"):
        minimize(torch.sum, randn(0, 99), constraints=[(Cube.apply, 1, 2)], memory_budget=10**5)


@pytest.mark.parametrize("size", [1e-9, 1e8])
def test_variables_of_any_size(size):
    limit = Constraint(lambda x: x.sum(), None, 3 * size)
    result = minimize(
        lambda x: distance(x / size) * size**2, ZEROS, constraints=limit, bounds=(-size, None)
    )
    assert result.success
    torch.testing.assert_close(result.x / size, tensor([0, 1, 2]), atol=1e-6, rtol=0)


def test_rows_with_an_ill_conditioned_jacobian():
    """A convex fit to a concave curve: the second differences are all active."""
    y = torch.linspace(0, 3, 1500, dtype=F64).sin()
    result = minimize(
        lambda x: (x - y).square().sum(), y, constraints=[(lambda x: x.diff(n=2), 0, None)]
    )
    line = torch.stack([torch.ones_like(y), torch.arange(1500, dtype=F64)], 1)
    assert result.success and result.nit < 60
    torch.testing.assert_close(result.x, line @ line.pinverse() @ y, atol=1e-3, rtol=0)


def test_a_start_from_which_steps_jam_against_the_bounds():
    """The example of Wächter and Biegler (2000), which needs restoration."""
    rows = [(lambda x: torch.stack([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]), 0, 0)]
    result = solved(lambda x: x[0], tensor([-2, 3, 1]), rows, (tensor([-inf, 0, 0]), None))
    assert result.fun == pytest.approx(1)


def test_a_kink_that_stays_is_no_success_however_steep_the_start():
    def loss(x):
        return distance(x).square().square() + 1e3 * (x[0] - x[1]).abs().sinh().log1p()

    with pytest.warns(RuntimeWarning):
        result = minimize(
            loss, tensor([90, 90.5, 0]), constraints=[(torch.sum, 3, 3)], max_iter=150
        )
    assert not result.success


def test_a_constraint_that_branches_on_the_variables():
    def reach(x):
        return x[2] if x[2] > x[0] else x[0]

    with pytest.warns(StructureWarning, match=r"constraints\[0\] \(reach\)"):
        result = solved(distance, tensor([1, 0, 0]), [(reach, None, 2)])
    torch.testing.assert_close(result.x, tensor([1, 2, 2]))


def test_constraints_on_singular_values():
    y = randn(0, 3, 5, 5)
    limit = Constraint(lambda x: torch.linalg.svdvals(x)[:, -1], 1, None)
    rows = [Constraint(lambda x: torch.linalg.svdvals(x).log().sum(1), 2, 2), limit._replace(low=0)]
    assert solved(lambda x: (x - y).square().sum(), y, rows).violation < 1e-8


BAD = [
    (
        ValueError,
        r"constraints\[0\] at entry \[1\] are crossed",
        (lambda x: x, tensor([0, 2, 0]), 1),
    ),
    (ValueError, "crossed or NaN", (lambda x: x, math.nan, 1)),
    (ValueError, r"`high` of shape or value \(2,\).*\(3,\)", (lambda x: x, 0, torch.ones(2))),
    (
        ValueError,
        r"value of constraints\[0\] at entry \[0\] is NaN",
        (lambda x: (x - 1).log(), 0, 1),
    ),
    (ValueError, r"gradient of constraints\[0\]", (lambda x: x.sqrt(), 0, 1)),
    (ValueError, "does not depend", (lambda x: x.detach(), 0, 1)),
    (TypeError, "one tensor, not tuple", (lambda x: (x[0], x[1]), 0, 1)),
    (TypeError, "torch.bool", (lambda x: x > 0, 0, 1)),
    (TypeError, "must be a Constraint", torch.sum),
    (TypeError, "must be a Constraint", {"type": "eq", "fun": torch.sum}),
]


@pytest.mark.parametrize(("error", "message", "constraint"), BAD)
def test_bad_constraints_are_named(error, message, constraint):
    with pytest.raises(error, match=message):
        minimize(distance, ZEROS, constraints=[constraint])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("status", "options"),
    [
        ("max_iter", {"max_iter": 2}),
        ("max_eval", {"max_eval": 4}),
        ("target", {"f_target": 17.1}),
        ("converged", {"gtol": 1e-3}),
        ("converged", {"gatol": 1e-11}),
    ],
)
def test_budgets_and_tolerances(status, options):
    result = minimize(**hock_schittkowski_71(), **options)
    assert result.status == status and result.nfev <= options.get("max_eval", 99)
    assert result.grad_norm <= options.get("gatol", inf)
    assert result.violation < 1e-7 or not result.success


def test_the_violation_is_shown(capsys):
    result = minimize(**hock_schittkowski_71(), progress=True)
    assert "violation=" in capsys.readouterr().err and "violation" in repr(result)
    assert result.history[0].violation == 12 and result.history[-1].violation == result.violation
    pytest.importorskip("matplotlib").use("agg")
    assert "violation" in [line.get_label() for line in result.plot().lines]


def test_a_run_without_constraints_has_no_violation():
    result = minimize(distance, ZEROS, constraints=[])
    assert (result.violation, result.multipliers, result.history[-1].violation) == (0, (), 0)
