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
from ..structure.record.storages import tensors_in
from .graphs import Call, Scalar, called, edge_of, nodes_since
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
    with _Arguments() as seen:
        call = called(function, point)
    known = {edge_of(tensor): tensor for tensor in seen.given if tensor.grad_fn is not None}
    edges = dict.fromkeys(edge for *_, edge in call.exits())
    captured = [getattr(edge[0], "variable", known.get(edge)) for edge in edges]
    if any(tensor is None for tensor in captured):
        raise RuntimeError(
            "differentiable=True cannot find every tensor that the loss uses and that requires "
            "grad. Pass them through a torch op, such as .clone(), inside the loss."
        )
    return _ByDifferences.apply(call.point, function, float(call.value.detach()), *captured)


def _is_sound(gradient: Tensor, leaf: Tensor, is_hessian: Callable[..., bool]) -> bool:
    probe = irregular(leaf)
    try:
        (image,) = torch.autograd.grad(gradient @ probe, leaf, None, True, materialize_grads=True)
    except RuntimeError:
        return False
    return is_hessian(probe, image)


class _Arguments(internals.DispatchMode):
    """Notes the tensors that ops are given, as a node of autograd does not lead to its tensor."""

    def __init__(self) -> None:
        super().__init__()
        self.given: list[Tensor] = []

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self.given += [t for t in tensors_in((*args, *kwargs.values())) if t.requires_grad]
        return op(*args, **kwargs)


class _ByDifferences(torch.autograd.Function):
    """Only its backward pass counts: ∂²f/∂θ∂x · w is the change of ∂f/∂θ along w."""

    @staticmethod
    def forward(ctx: Any, point: Tensor, function: Scalar, value: float, *used: Tensor) -> Tensor:
        ctx.function, ctx.value = function, value
        ctx.save_for_backward(point, *used)
        return torch.zeros_like(point)

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor | None, ...]:
        point, *used = ctx.saved_tensors
        if not used or not direction.any():
            return (None,) * (3 + len(used))
        is_recorded = torch.is_grad_enabled()
        with solver_modes(), torch.enable_grad():
            _check_unchanged(called(ctx.function, point), ctx.value, used)
            slopes = partial(_slopes, ctx.function, used)
            changes = _derivative(slopes, point.detach(), direction.detach())
        if is_recorded:  # `direction` refuses a second derivative, so hang the results on it.
            changes = [change + (0 * direction.sum()).to(change) for change in changes]
        return None, None, None, *changes


def _check_unchanged(call: Call, value: float, used: list[Tensor]) -> None:
    tolerance = torch.finfo(call.value.dtype).eps ** 0.5
    is_same = math.isclose(float(call.value.detach()), value, rel_tol=tolerance, abs_tol=1e-30)
    if not is_same or {edge for *_, edge in call.exits()} != set(map(edge_of, used)):
        raise RuntimeError(
            "autograd cannot differentiate this loss twice, so the backward pass calls it again, "
            "but it is no longer the loss that was minimised. Leave its data alone until then, "
            "and bind the variables of a loop: `lambda x, data=data: ...`."
        )


def _slopes(function: Scalar, used: list[Tensor], point: Tensor) -> list[Tensor]:
    found = called(function, point).slopes()
    return [found[edge] if (edge := edge_of(t)) in found else torch.zeros_like(t) for t in used]


def _derivative(
    function: Callable[[Tensor], list[Tensor]], point: Tensor, direction: Tensor
) -> list[Tensor]:
    """Central differences, with ever shorter steps until round-off outgrows truncation."""
    eps, reach = torch.finfo(point.dtype).eps, float(point.abs().max()) or 1.0
    length = float(direction.abs().max())

    def difference(step: float) -> list[Tensor]:
        ahead, behind = (function(point + side * (direction / length)) for side in (step, -step))
        return [(a - b) * (length / (2 * step)) for a, b in zip(ahead, behind, strict=True)]

    step = 8 * eps ** (1 / 3) * max(reach, 1.0)
    best, least = difference(step), math.inf
    while (step := step / 8) > eps ** (2 / 3) * max(reach, eps):
        finer = difference(step)
        error = sum(float((a - b).abs().sum()) for a, b in zip(finer, best, strict=True))
        size = sum(float(part.abs().sum()) for part in finer)
        if least < error and least < 0.01 * size:
            break
        best, least = finer, error
        if error <= eps**0.5 * size:
            break
    return best
