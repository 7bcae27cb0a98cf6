"""Gradients through a solution, by the implicit function theorem.

If F(x, θ) = 0 at the solution, a gradient v in x becomes -(∂F/∂θ)ᵀ K⁻¹v in θ, with K = ∂F/∂x. So
the solution is given F as its input, and autograd takes -K⁻¹v from there to whatever F uses.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..closure.modes import solver_modes
from ..closure.variables import Variables
from ..structure.record.torch_internals import keeps_graph
from .optimum import Optimum
from .shifted import IndefiniteError, leading

Adjoint = Callable[[Tensor], Tensor]


class Embedding(NamedTuple):
    """F times `scales` stands at these `places` among the equations of an `Optimum`."""

    places: Tensor
    scales: Tensor


class Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, residual: Tensor, x: Tensor, adjoint: Adjoint) -> Tensor:
        ctx.adjoint, x = adjoint, x.clone()
        ctx.save_for_backward(x)
        ctx.set_materialize_grads(False)
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None, None]:
        (x,) = ctx.saved_tensors
        if gradient is None:
            return None, None, None
        with solver_modes():
            weights = ctx.adjoint(gradient.detach())
        if not keeps_graph():
            ctx.adjoint = None  # The factor goes with the saved tensors.
        return _OnceOnly.apply(weights, x, gradient), None, None


class _OnceOnly(torch.autograd.Function):
    """`once_differentiable` would pass a wrong second derivative if the outer loss is linear."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, *_: Tensor) -> Tensor:
        return weights.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> None:
        raise RuntimeError(
            "minimize(..., differentiable=True) has no second derivatives. Take differences of "
            "its first derivatives."
        )


def adjoint_at(optimum: Optimum, embedding: Embedding | None, variables: Variables) -> Adjoint:
    """From the gradient in x to that in F, whose held entries are x - bound."""
    system, size = optimum.system, sum(variables.sizes)
    # The outer loss is taken at the solver's point, where a symmetry's direction is a little off.
    slack = max(variables.eps**0.5, min(1e-2, 30 * (optimum.change + system.shift)))

    def solve(v: Tensor) -> Tensor:
        try:
            if optimum.is_damped:
                return system.solve(v, 1e-10)
            w, left = system.pseudo_solve(v, 1e-10)
            whole = float((v * system.free / system.units).abs().sum())
            flat = None if optimum.doubt else system.flat_part(left, slack * whole)
        except IndefiniteError:
            raise RuntimeError(_undetermined("some variables")) from None
        if flat is not None:
            raise RuntimeError(_undetermined(variables.names_of(leading(flat[:size]))))
        return w

    def adjoint(gradient: Tensor) -> Tensor:
        v = torch.zeros_like(optimum.point)
        v[:size] = gradient.to(v.device)
        if optimum.left_out is not None:
            v.masked_fill_(optimum.left_out, 0)
        w = solve(v) if v.isfinite().all() else v * torch.nan
        held = w if system.free.all() else v - system.product(w)
        if embedding is None:
            return -torch.where(system.free, w, held).to(gradient.dtype)
        places, scales = embedding
        weights = torch.where(system.free[places], w[places] * scales, held[places])
        return -weights.to(gradient.dtype).to(gradient.device)

    return adjoint


def without_adjoint(status: str) -> Adjoint:
    def refuse(_: Tensor) -> Tensor:
        raise RuntimeError(f"the solve ended as {status!r}, so it has no gradient")

    return refuse


def _undetermined(names: str) -> str:
    return (
        f"the Hessian at the solution is singular: the loss does not determine {names}, along a "
        "direction on which the outer loss depends, so there is no gradient. Fix this freedom with "
        "equal bounds or a small penalty, or make the outer loss independent of it."
    )
