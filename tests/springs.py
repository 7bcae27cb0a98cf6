"""A chain of hardening springs under loads, whose minimum plain autograd can confirm."""

import torch

from torch_psqn import PSQN

F64 = torch.float64
METHODS = "auto pbfgs psr1 pse pcs plbfgs plsr1 plse newton gauss-newton lbfgs-tr lsr1-tr".split()  # noqa: SIM905
ONE_OF_EACH_KIND = ["auto", "pbfgs", "plse", "lbfgs-tr"]


class Chain:
    def __init__(self, n=12, dtype=F64):
        self.u = torch.zeros(n, dtype=dtype, requires_grad=True)
        self.load = torch.linspace(0.5, 1, n, dtype=dtype)
        self.weight = 1.0
        self.left, self.right = torch.arange(n - 1), torch.arange(1, n)
        self.calls = 0

    def energy(self, u):
        stretch = u[self.right] - u[self.left]
        springs = self.weight * (stretch.cosh().sum() + (u**4).sum())
        return springs + (u - self.load).square().sum()

    def closure(self):
        self.calls += 1
        self.u.grad = None
        loss = self.energy(self.u)
        loss.backward()
        return loss

    def optimizer(self, method="auto", **options):
        return PSQN([self.u], method, **options)

    def assert_solved(self):
        torch.testing.assert_close(self.u.detach(), minimum(self.energy, self.u), atol=1e-6, rtol=0)


class OpaqueChain(Chain):
    """Its energy passes through NumPy, so every evaluation is a call of the closure."""

    def closure(self):
        self.calls += 1
        loss, self.u.grad = value_and_gradient(
            self.energy, torch.tensor(self.u.tolist(), dtype=F64)
        )
        return loss


def value_and_gradient(loss, x):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = loss(x)
        return value.detach(), torch.autograd.grad(value, x)[0]


def minimum(loss, near):
    """Newton's method by autograd, from a point close to the answer."""
    x = near.detach().clone()
    for _ in range(6):
        hessian = torch.autograd.functional.hessian(loss, x, vectorize=True)
        x -= torch.linalg.solve(hessian, value_and_gradient(loss, x)[1])
    return x


def converge(optimizer, closure):
    for _ in range(50):
        optimizer.step(closure)
        if optimizer.result.success:
            return
    raise AssertionError(optimizer.result.message)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
