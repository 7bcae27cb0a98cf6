"""The gradient of a scalar function at a point, with a graph back to the tensors that it captured.

Autograd gives that graph wherever it can differentiate twice. Elsewhere differences stand in.
"""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..closure.modes import solver_modes
from ..structure.record import torch_internals as internals
from .graphs import Call, Edge, Scalar, called, nodes_since
from .shifted import irregular

# Nodes whose derivative torch may lack, or has wrong or NaN at a zero or a repeated eigenvalue.
_FRAIL = re.compile(
    "(?<!Slice)(?<!Select)BackwardBackward|NotImplemented|Error|Norm|[Dd]ist|Abs|Sqrt|Svd|Eig"
)


@torch.enable_grad()
def gradient_with_graph(function: Scalar, point: Tensor, is_hessian: Callable[..., bool]) -> Tensor:
    """`is_hessian(v, image)` says whether autograd's Hessian product is right."""
    first_node = internals.next_autograd_node()
    call = called(function, point)
    if not call.has_custom_backward():
        (gradient,) = torch.autograd.grad(call.value, call.point, create_graph=True)
        names = {node.name() for node in nodes_since(first_node, gradient)}
        if not any(map(_FRAIL.search, names)) or _is_sound(gradient, call.point, is_hessian):
            return gradient
    changes: dict[Edge, Tensor] = {}
    for node, slot, edge in call.exits():
        node.register_hook(partial(_deliver, changes, slot, edge))
    edges = {edge for *_, edge in call.exits()}
    return _ByDifferences.apply(call.value, point, function, edges, changes)


def _is_sound(gradient: Tensor, leaf: Tensor, is_hessian: Callable[..., bool]) -> bool:
    probe = irregular(leaf)
    try:
        (image,) = torch.autograd.grad(gradient @ probe, leaf, None, True, materialize_grads=True)
    except RuntimeError:
        return False
    return is_hessian(probe, image)


class _ByDifferences(torch.autograd.Function):
    """Only its backward pass counts: ∂²f/∂θ∂x · w is the change of ∂f/∂θ along w.

    The graph of the value leads to every θ. It carries zeros, and the `changes` join at its exits.
    """

    @staticmethod
    def forward(ctx: Any, value: Tensor, point: Tensor, *others: Any) -> Tensor:
        ctx.save_for_backward(value, point)
        ctx.others = others
        return torch.zeros_like(point)

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        (value, point), (function, edges, changes) = ctx.saved_tensors, ctx.others
        changes.clear()
        if edges and direction.any():
            with solver_modes(), torch.enable_grad():
                _check_unchanged(called(function, point), float(value.detach()), edges)
                found = _derivative(function, point, direction.detach())
            # `direction` refuses a second derivative, so the results hang on it.
            changes.update({edge: c + (0 * direction[0]).to(c) for edge, c in found.items()})
        return torch.zeros_like(value), None, None, None, None


def _deliver(
    changes: dict[Edge, Tensor], slot: int, edge: Edge, outgoing: tuple[Any, ...], _: Any
) -> tuple[Any, ...]:
    if outgoing[slot] is None:
        return outgoing
    change = changes.pop(edge) if edge in changes else torch.zeros_like(outgoing[slot])
    return *outgoing[:slot], change, *outgoing[slot + 1 :]


def _check_unchanged(call: Call, value: float, edges: set[Edge]) -> None:
    tolerance = torch.finfo(call.value.dtype).eps ** 0.5
    is_same = math.isclose(float(call.value.detach()), value, rel_tol=tolerance, abs_tol=1e-30)
    if not is_same or {edge for *_, edge in call.exits()} != edges:
        raise RuntimeError(
            "autograd cannot differentiate this loss twice, so the backward pass calls it again, "
            "but it is no longer the loss that was minimised. Leave its data alone until then, "
            "and bind the variables of a loop: `lambda x, data=data: ...`."
        )


def _derivative(function: Scalar, point: Tensor, direction: Tensor) -> dict[Edge, Tensor]:
    """Central differences, with ever shorter steps until round-off outgrows truncation."""
    eps, reach = torch.finfo(point.dtype).eps, float(point.abs().max()) or 1.0
    length = float(direction.abs().max())

    def difference(step: float) -> dict[Edge, Tensor]:
        sides = (point + side * (direction / length) for side in (step, -step))
        ahead, behind = (called(function, side).slopes() for side in sides)
        scale = length / (2 * step)
        return {edge: (ahead[edge] - behind.get(edge, 0)) * scale for edge in ahead}

    step = 8 * eps ** (1 / 3) * max(reach, 1.0)
    best, least = difference(step), math.inf
    while (step := step / 8) > eps ** (2 / 3) * max(reach, eps):
        finer = difference(step)
        error = sum(float((finer[edge] - best.get(edge, 0)).abs().sum()) for edge in finer)
        size = sum(float(part.abs().sum()) for part in finer.values())
        if least < error and least < 0.01 * size:
            break
        best, least = finer, error
        if error <= eps**0.5 * size:
            break
    return best
