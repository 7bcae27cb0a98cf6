"""Custom functions, scripts, checkpoints and transforms split, with autograd's gradient."""

import warnings

import pytest
import torch
from against_autograd import BACKENDS, assert_agrees, check, random, split_quietly
from torch.autograd import Function
from torch.autograd.function import once_differentiable
from torch.func import hessian, jacfwd, jvp, vmap
from torch.utils.checkpoint import checkpoint

from torch_psqn import PSQN, StructureWarning, minimize, partition
from torch_psqn.structure.record import torch_internals

N = 12
DATA = random(N, seed=5)
pytestmark = pytest.mark.filterwarnings("error::torch_psqn.StructureWarning")


def function(forward, backward):
    """`backward(gradients..., inputs..., outputs...)`."""

    class Custom(Function):
        generate_vmap_rule = True

        @staticmethod
        def setup_context(ctx, inputs, output):
            ctx.save_for_backward(*inputs, *(output if isinstance(output, tuple) else [output]))

    Custom.forward = staticmethod(forward)
    Custom.backward = staticmethod(lambda ctx, *given: backward(*given, *ctx.saved_tensors))
    return Custom.apply


def wilful(forward, backward):
    """From torch 2.14, only the forward pass of an alias can be read."""
    alias = function(forward, backward)
    return alias if torch.__version__ < "2.14" else lambda *args: alias.__self__.apply(*args)


def cube_root(x):
    y = x.clone()
    for _ in range(3):  # Far from converged, so that its own derivative is another.
        y -= (y**3 - x) / (3 * y**2)
    return y


def sinc(x):
    y, is_large = torch.ones_like(x), x.abs() > 1
    y[is_large] = x[is_large].sin() / x[is_large]
    y[~is_large] = x[~is_large].sin() / x[~is_large]
    return y


class Once(Function):
    @staticmethod
    def forward(ctx, x):
        ctx.root = x.detach().exp()
        return ctx.root * ctx.root

    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return 2 * gradient * ctx.root**2


class Scaled(Function):
    forward = staticmethod(lambda x, factor=2.0: factor * x)
    backward = staticmethod(lambda ctx, gradient: (ctx.factor * gradient, None))

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.factor = inputs[1]


scaled = Scaled.apply


class Doubled(Function):
    @staticmethod
    def forward(ctx, x):
        ctx.mark_dirty(x)
        return x.mul_(2)

    backward = staticmethod(lambda ctx, gradient: 2 * gradient)


class SquareAndSign(Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        ctx.mark_non_differentiable(sign := (x - 1).sign())
        return x**2, sign

    backward = staticmethod(lambda ctx, gradient, _: 2 * gradient * ctx.saved_tensors[0])


sine = function(lambda x: x.sin(), lambda g, x, y: g * x.cos())
polar = function(
    lambda r, a: (r * a.cos(), r * a.sin()),
    lambda gx, gy, r, a, x, y: ((gx * x + gy * y) / r, gy * x - gx * y),
)
nested = function(lambda x: sine(sine(x)), lambda g, x, y: g * sine(x).cos() * x.cos())
masked = function(sinc, lambda g, x, y: g * (x.cos() - y) / x)

# Functions whose backward pass is the derivative of their forward pass, and the same in plain ops.
FAITHFUL = {
    "plain": (sine, torch.sin),
    "nested": (nested, lambda x: x.sin().sin()),
    "two_outputs": (lambda x: torch.mul(*polar(x, 2 * x)), lambda x: x**2 * (4 * x).sin() / 2),
    "masked": (masked, lambda x: x.sin() / x),
    "once_differentiable": (Once.apply, lambda x: (2 * x).exp()),
    "in_place": (lambda x: Doubled.apply(x.sin()), lambda x: 2 * x.sin()),
    "detached_input": (lambda x: x * sine(x.detach()), lambda x: x * x.detach().sin()),
    "output_without_gradient": (
        lambda x: torch.mul(*SquareAndSign.apply(x)),
        lambda x: x**2 * (x - 1).sign(),
    ),
    "vmap": (vmap(sine), torch.sin),
    "checkpoint": (lambda x: checkpoint(torch.sin, x, use_reentrant=False), torch.sin),
    "jvp": (
        lambda x: jvp(lambda y: y.sin() * DATA[0], (x,), (x,))[1],
        lambda x: x.cos() * x * DATA[0],
    ),
    "jacfwd": (vmap(jacfwd(lambda y: y.sin() * y + 1)), lambda x: x.cos() * x + x.sin()),
    "hessian": (vmap(hessian(lambda y: y**4 - y)), lambda x: 12 * x**2),
}
# Their backward pass is another on purpose.
WILFUL = {
    "straight_through": wilful(lambda x: (4 * x).round() / 4, lambda g, x, y: g),
    "halved_alias": wilful(lambda x: x.view_as(x), lambda g, x, y: g / 2),
    "implicit": wilful(cube_root, lambda g, x, y: g / (3 * y**2)),
    "inner_straight_through": wilful(lambda x: x.sign(), lambda g, x, y: g * (x.abs() < 1.2)),
    "agrees_at_first": wilful(lambda x: x.clamp(max=1.6), lambda g, x, y: g),
    "clipped": wilful(lambda x: x.clone(), lambda g, x, y: g.clamp(-100, 100) * 3),
}


def chain(term):
    return lambda x: (term(x[1:] * x[:-1]) - DATA[1:]).square().sum()


@pytest.mark.parametrize("name", FAITHFUL)
def test_it_splits_like_plain_ops(name):
    wrapped, plain = map(chain, FAITHFUL[name])
    problem = split_quietly(wrapped, 0.5 + random(N))
    assert_agrees(problem, plain, 0.5 + random(N, seed=1))
    assert problem.stats.max_size == 2


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", WILFUL)
def test_the_gradient_is_that_of_the_backward_pass(name, backend):
    loss = chain(WILFUL[name])
    problem = split_quietly(loss, 0.2 + random(N), backend)
    x = 0.8 + random(N, seed=1)
    value, gradient = torch.autograd.functional.vjp(loss, x)
    torch.testing.assert_close((problem.value(x), problem.gradient(x)), (value, gradient))
    assert problem.stats.max_size == 2


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_backward_pass_gives_the_second_derivatives_too(backend):
    hidden = wilful(lambda x: (x * 2**40).round().div(2**40).exp(), lambda g, x, y: g * y)
    problem = split_quietly(chain(hidden), random(N), backend)
    assert_agrees(problem, chain(torch.exp), random(N, seed=1))


def test_a_stable_backward_pass_is_used_where_the_forward_ops_have_no_slope():
    root = wilful(lambda x: x.sqrt(), lambda g, x, y: g / (2 * y).clamp(min=1e-8))
    result = minimize(
        lambda x: (root(x.diff() ** 2) ** 2).sum() + (x - DATA).square().sum(), 0 * DATA
    )
    expected = minimize(lambda x: x.diff().square().sum() + (x - DATA).square().sum(), 0 * DATA)
    torch.testing.assert_close(result.x, expected.x)


def test_a_backward_pass_in_numpy_keeps_its_term_whole():
    halved = wilful(lambda x: x.clone(), lambda g, x, y: torch.tensor(g.numpy() / 2))
    with pytest.warns(StructureWarning, match="Custom"):
        problem = partition(lambda x: chain(halved)(x) + x.pow(4).sum(), DATA)
    expected = torch.func.grad(lambda x: chain(lambda y: y)(x) / 2 + x.pow(4).sum())(DATA)
    torch.testing.assert_close(problem.gradient(DATA), expected)


def through_numpy(x):
    return torch.from_numpy(x.detach().numpy() ** 3)


ALIASES = {
    "wilful": function(cube_root, lambda g, x, y: g / (3 * y**2)),
    "numpy": function(through_numpy, lambda g, x, y: 3 * g * x**2),
    "partly_numpy": function(lambda x: x * through_numpy(x), lambda g, x, y: 4 * g * x**3),
    "number": function(lambda x: x * float(x.max()), lambda g, x, y: g * x.max()),
    "no_grad": lambda x: x * torch.no_grad()(sine)(x),
    "defaults": lambda x: scaled(x) + scaled(x, 3.0),
}


@pytest.mark.parametrize("name", ALIASES)
def test_an_alias_of_apply_keeps_the_gradient_of_autograd(name):
    warnings.simplefilter("ignore", StructureWarning)
    loss, x = chain(ALIASES[name]), (0.8 + random(N)).requires_grad_()
    optimizer = PSQN([x], max_iter=1)
    optimizer.step(lambda: loss(x))
    if name != "no_grad":  # That part is constant for the step.
        torch.testing.assert_close(x.grad, torch.autograd.grad(loss(x), x)[0])
    value, gradient = torch.autograd.functional.vjp(loss, x.detach())
    problem = partition(loss, x.detach())
    torch.testing.assert_close((problem.value(x), problem.gradient(x)), (value, gradient))


def test_a_reentrant_checkpoint_may_reach_other_variables():
    def loss(x, scale):
        return checkpoint(lambda y: (scale * y.diff()).cosh(), x, use_reentrant=True).sum()

    x, scale = DATA.clone().requires_grad_(), torch.ones(1, dtype=DATA.dtype, requires_grad=True)
    optimizer = PSQN([x, scale], max_iter=100)
    optimizer.step(
        lambda: (value := loss(x, scale) + (scale - 2).square().sum(), value.backward())[0]
    )
    assert optimizer.result.fun == pytest.approx(N - 1)


def _bent(x: torch.Tensor, shift: float = 1.0) -> torch.Tensor:
    return (x.diff() * x[1:] + shift).sin() * x[:-1]


class Bent(torch.nn.Module):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return _bent(x, 2.0)


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this torch has no TorchScript")
@pytest.mark.parametrize("source", [_bent, Bent()])
def test_a_warm_script_splits(source):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        script = torch.jit.script(source)
    for _ in range(4):
        script(random(N).requires_grad_()).sum().backward()
    assert check(lambda x: script(x).square().sum(), (N,)).stats.max_size == 2


def test_torch_is_left_as_it_was():
    def state():
        return [dict(vars(owner)) for owner in (*Function.__mro__[:2], Once, torch.ScriptMethod)]

    before = state()
    with pytest.raises(ZeroDivisionError):
        partition(lambda x: sine(x).sum() * (1 / 0), DATA)
    assert state() == before


def test_ctrl_c_while_torch_is_being_patched_leaves_custom_functions_in_sight(monkeypatch):
    def interrupted():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(torch_internals, "_forward_replacements", interrupted)
        partition(chain(Once.apply), DATA)
    assert split_quietly(chain(lambda x: Once.apply(x)), DATA).stats.max_size == 2
