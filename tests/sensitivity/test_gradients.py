"""Gradients through `minimize`, against differences of whole solves."""

import gc
import warnings
import weakref

import pytest
import torch
from torch.autograd import grad, gradcheck
from torch.testing import assert_close

from torch_psqn import minimize

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::torch_psqn.StructureWarning"),
]
N = 12


def randn(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


DATA, PROBE = torch.linspace(0, 6, N, dtype=torch.float64).sin() + 0.2 * randn(0, N), randn(1, N)
X0 = 0 * DATA


def theta(size=N):
    return (0.1 * randn(2, size)).requires_grad_()


def solve(loss, x0=X0, **options):
    return minimize(loss, x0, differentiable=True, **options).x


def smooth(t, **options):
    return solve(lambda u: (u - DATA).cosh().sum() + t[1:].exp() @ u.diff() ** 2, **options)


def learnt_model(t, **options):
    return smooth(t, method="plbfgs", gtol=1e-11, **options)


def nonzero_residuals(t, **options):
    """Gauss-Newton's matrix is far from the Hessian."""

    def loss(u):
        return (u.sin() - 2 * DATA - t).square().sum() + 3 * (u**2).sum()

    return solve(loss, method="gauss-newton", gtol=1e-11, **options)


def bounded(t, **options):
    def loss(u):
        return ((u - DATA - t) ** 2).sum() + (u.diff() ** 2).sum()

    return solve(loss, bounds=(-0.4 + t[0], 0.5 + t), **options)


def fixed_by_bounds(t, **options):
    ends = torch.arange(N) % (N - 1) == 0
    bounds = [torch.where(ends, t, side) for side in (-torch.inf, torch.inf)]
    return solve(lambda u: (u.diff() - DATA[1:]).cosh().sum(), bounds=bounds, **options)


def written_in_place(t, **options):
    def loss(inner):
        u = t.clone()
        u[1:-1] = inner
        return (u.diff() - DATA[1:]).cosh().sum()

    return solve(loss, X0[2:], **options)


def translation(t, **options):
    u = solve(
        lambda u: (u.diff() - t[1:]).cosh().sum() + (u[5:] - u[:-5]).square().sum(), **options
    )
    return u - u.mean()


POINTS = randn(3, 5, 2)
FIRST, SECOND = torch.triu_indices(5, 5, 1)


def lengths(points):
    return (points[FIRST] - points[SECOND]).norm(dim=1)


def truss(t, offset=0.0, **options):
    """Free to shift and to turn, and under stress."""
    rest = lengths(POINTS).to(t.dtype) * (1 + t[:10])
    return solve(lambda p: (lengths(p) - rest).square().sum(), POINTS.to(t) + offset, **options)


def rotation(t, **options):
    return lengths(truss(t, **options))


def chained(t, **options):
    first = smooth(t, **options)
    second = smooth(first * t, **options)  # Takes over the partition of the first.
    return solve(lambda u: ((u - second) ** 2 + (first * u) ** 4).sum(), **options)


def batch(t, **options):
    times, data = torch.linspace(0, 1, 6).double(), (2 + DATA + t).view(2, 6)
    start = {"size": torch.ones(2, 1).double(), "rate": torch.zeros(2, 1).double()}
    fit = solve(
        lambda p: (p["size"] * (p["rate"] * times).exp() - data).square().sum(),
        start,
        gtol=1e-12,
        **options,
    )
    return fit["size"] * fit["rate"]


def long_sums(t, **options):
    row = randn(4, 310) / 20

    def loss(u):
        return (u.diff() - t[0] / 50).cosh().sum() + (u.mean() - t[1]) ** 2 + (row @ u).cosh()

    return solve(loss, torch.zeros(310).double(), **options)[::40]


def dense_matrix(t, **options):
    matrix = randn(4, 300, 100) * (1 + t[0])
    return solve(lambda u: (matrix @ u - t[1].exp()).cosh().sum(), randn(0, 100) * 0, **options)


def unsplit_part(t, size=N, **options):
    def loss(u):
        return (u - 1).square().sum() + (torch.fft.irfft(u * t[0].exp()) - t[1]).cosh().sum()

    return solve(loss, torch.zeros(size).double(), gtol=1e-11, **options)


def large_unsplit_part(t, **options):
    return unsplit_part(t, 210, **options)


class NumpyCosh(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.cosh()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * torch.from_numpy(ctx.saved_tensors[0].detach().numpy()).sinh()


def custom_function(t, **options):
    weights = t.exp()  # One captured tensor stems from the other.
    return solve(lambda u: (weights * NumpyCosh.apply(u - t) + u**2).sum(), gtol=1e-11, **options)


def no_second_derivative(t, **options):
    anchors = POINTS + t[:10].view(5, 2)

    def loss(p):
        return torch.cdist(p, anchors).pow(3).sum()

    return solve(loss, X0[:2].view(1, 2), gtol=1e-11, **options)


def norm_of_zero(t, **options):
    """Autograd's second derivative of a squared norm is wrong at 0."""
    rows = t.view(-1, 2)
    return solve(lambda p: (p - rows).norm(dim=1).square().sum(), rows, **options)


def complex_variables(t, **options):
    target = torch.complex(t, DATA)
    z = solve(lambda z: (z - target).abs().square().sum() + z.real.cosh().sum(), target, **options)
    return z.real * z.imag


def check_gradient(function, atol=1e-6, **options):
    assert gradcheck(
        lambda t: function(t, **options),
        theta(),
        eps=1e-4,
        atol=atol,
        rtol=1e-4,
        fast_mode=True,
    )


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    "function", [smooth, bounded, translation, rotation, chained, batch, unsplit_part]
)
def test_each_kind_of_solve_on_both_back_ends(function, backend):
    check_gradient(function, backend=backend)


@pytest.mark.parametrize(
    "function",
    [
        learnt_model,
        nonzero_residuals,
        fixed_by_bounds,
        written_in_place,
        long_sums,
        dense_matrix,
        large_unsplit_part,
        custom_function,
        no_second_derivative,
        norm_of_zero,
        complex_variables,
    ],
)
def test_other_ways_to_write_a_loss(function):
    check_gradient(function)


def test_without_room_for_a_factor():
    def outer(t, **options):
        u = solve(
            lambda u: (u - t[0]).cosh().sum() + u.diff().pow(2).sum(), randn(0, 200), **options
        )
        return grad(u @ randn(1, 200), t)

    assert_close(outer(theta(), memory_budget=1000), outer(theta()))


def test_parameters_of_a_module_and_earlier_results_get_gradients():
    module, t = torch.nn.Linear(1, 1).double(), theta()
    target = module(t[:, None])[:, 0]
    x = solve(lambda u: (u - target).cosh().sum() + (u - module.bias).square().sum())
    assert t.grad is None and module.bias.grad is None
    share = 1 / (1 + 2 / (x - target).cosh().detach())
    expected = share @ (PROBE * target) + (1 - share) @ PROBE * module.bias[0]
    inputs = [target, t, *module.parameters()]
    assert_close(grad(x @ PROBE, inputs, retain_graph=True), grad(expected, inputs))


@pytest.mark.parametrize("function", [smooth, custom_function])
def test_the_graph_is_retained_on_request_and_no_second_derivative_slips_through(function):
    t = theta()
    outer = function(t) @ PROBE
    (first,) = grad(outer, t, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        grad(first.sum(), t, retain_graph=True)
    outer.backward()
    assert_close(t.grad, first)
    with pytest.raises(RuntimeError, match="a second time"):
        outer.backward()


def test_the_flag_changes_no_value_and_follows_the_grad_mode():
    t = theta()
    plain = minimize(lambda u: (u - t).cosh().sum(), X0).x
    assert plain.grad_fn is None
    assert torch.equal(solve(lambda u: (u - t).cosh().sum()), plain)
    with torch.no_grad():
        assert not smooth(t).requires_grad


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        *((d, {"gtol": gtol}) for d in (torch.float32, torch.float64) for gtol in (None, 1e-3)),
        (torch.float64, {"offset": 1e6}),
    ],
)
def test_a_gauge_is_an_error_only_if_the_outer_loss_depends_on_it(dtype, options):
    (expected,) = grad(rotation(t := theta()) @ PROBE[:10], t)
    t = theta().to(dtype)
    points = truss(t, **options)
    (found,) = grad(lengths(points) @ PROBE[:10].to(dtype), t, retain_graph=True)
    assert_close(found.double(), expected, atol=2e-2 if options.get("gtol") else 1e-4, rtol=0)
    for moved_or_turned in (points[0, 0], (points[1] - points[0])[0]):
        with pytest.raises(RuntimeError, match=r"does not determine x0\[0, "):
            grad(moved_or_turned, t, retain_graph=True)


def test_an_unused_variable_is_named():
    t = theta()
    x = solve(lambda p: (p["used"] - t).square().sum(), {"used": X0, "idle": X0[:1]})
    assert_close(grad(x["used"] @ PROBE, t, retain_graph=True)[0], PROBE)
    with pytest.raises(RuntimeError, match=r"does not determine x0\['idle'\]\[0\],"):
        x["idle"].sum().backward()


def test_a_soft_direction_is_not_taken_for_a_gauge():
    t = theta()
    x = solve(lambda u: u.diff().square().sum() + 1e-10 * (u[0] - t[0]) ** 2, X0 + t[0])
    assert_close(grad(x[-1], t)[0][0].item(), 1.0, atol=1e-4, rtol=0)


def test_doubtful_solutions_warn():
    t = theta()
    with pytest.warns(RuntimeWarning) as caught:
        smooth(t, max_iter=1).sum().backward()
    assert "may be wrong: the solve ended as 'max_iter'" in str(caught[0].message)
    assert t.grad.isfinite().all() and t.grad.any()
    with pytest.warns(RuntimeWarning, match="curvature vanishes"):
        solve(lambda u: (u**4 - (t - t.detach()) * u).sum(), DATA)
    with pytest.warns(RuntimeWarning, match="still far"):
        solve(lambda u: (u - 1 - t).cosh().sum(), gtol=1)
    with pytest.warns(RuntimeWarning, match="negative eigenvalue"):
        solve(lambda u: (u - t).cos().sum(), t, max_iter=0, gatol=1)
    with pytest.warns(RuntimeWarning, match="treat them as constants"):
        solve(lambda u: ((u - t) ** 2 + (u - 1) ** 2 / (2 + u.detach() ** 2)).sum())


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_one_saddle_in_a_batch_leaves_the_others_their_gradients(backend):
    t, signs = theta(), 1 - 2 * (torch.arange(N) == 3).double()
    with pytest.warns(RuntimeWarning, match=r"No gradient flows through x0\[3\], which"):
        x = solve(lambda u: signs @ (u - t).square(), t, backend=backend, gatol=1)
    assert_close(grad(x @ PROBE, t)[0], PROBE * (signs > 0))


def test_a_failed_solve_has_no_gradient():
    t = theta()
    with warnings.catch_warnings(action="ignore"):
        x = solve(lambda u: (u - t).log().sum())
    with pytest.raises(RuntimeError, match="ended as 'non_finite'"):
        x.sum().backward()


def test_a_loss_that_must_be_called_again_may_not_have_changed():
    solutions, targets = [], [theta(), theta()]
    for target in targets:
        solutions.append(solve(lambda u: NumpyCosh.apply(u - target).sum()))  # noqa: B023
    with pytest.raises(RuntimeError, match="no longer the loss that was minimised"):
        solutions[0].sum().backward()


@pytest.mark.parametrize("function", [smooth, unsplit_part, custom_function])
def test_nothing_of_the_users_outlives_the_result(function):
    t = theta()
    function(t).sum().backward()
    alive = weakref.ref(t)
    del t
    gc.collect()
    assert alive() is None
