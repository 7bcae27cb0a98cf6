"""JᵀJ of a sum of squares that did not split, from the products at the top of autograd's graph."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ..devices import widened
from ..structure.record.torch_internals import number_of, saved_by
from .graphs import Call, Scalar, called
from .squares import NOT_SQUARES, ROBUST, Squares

# What each kind of product calls its two inputs.
_PRODUCTS = {
    "MulBackward0": ("self", "other"),
    "DotBackward0": ("self", "tensor"),
    "MvBackward0": ("self", "vec"),
    "MmBackward0": ("self", "mat2"),
    "BmmBackward0": ("self", "mat2"),
}


@torch.enable_grad()
def unsplit_squares(function: Scalar, x: Tensor) -> tuple[Squares, Tensor]:
    """A sum of products u·v has the Gauss-Newton matrix Σ (∂u/∂x)ᵀ ∂q/∂x, for q its slope in u."""
    call = called(function, x)
    products = _products(call)
    flows: dict[Node, tuple[Any, Any]] = {}
    pairs = [(product, _factors(product)) for product in products]
    nodes = {*products, *(node for _, factors in pairs for node, _, _ in factors)}
    hooks = [node.register_hook(partial(_note, flows, node)) for node in nodes]
    torch.autograd.grad(call.value, call.point, create_graph=True)
    for hook in hooks:
        hook.remove()
    jacobian = partial(_jacobian, call.point, by_rows=call.has_custom_backward())
    total, number, matrix = 0.0, 0, widened(x.new_zeros(len(x), len(x)))
    for product, factors in pairs:
        if _depends(flows[product][1][0], call.point):
            raise ValueError(ROBUST)
        for place, (node, slot, factor) in enumerate(factors):
            u, q = _entries(factor), _entries(flows[node][0][slot])
            slopes = jacobian(q)
            total += float(widened(u.detach()) @ widened(q.detach())) / 2
            matrix += jacobian(u).T @ slopes
            number += 0 if place else int((slopes.any(1) | (q != 0)).sum())
    return Squares(total, number), matrix


def _note(flows: dict[Node, tuple[Any, Any]], node: Node, outgoing: Any, incoming: Any) -> None:
    flows[node] = outgoing, incoming


def _products(call: Call) -> list[Node]:
    """The first product on each path from the loss to the variables."""
    varying, found, seen = call.varying(), [], set()
    pending: list[Node | None] = [call.value.grad_fn]
    while pending:
        node = pending.pop()
        if node is None or node in seen or node not in varying:
            continue
        seen.add(node)
        inputs = [following for following, _ in node.next_functions]
        if not inputs:
            raise ValueError(NOT_SQUARES)
        is_square = node.name() == "PowBackward0" and saved_by(node, "exponent") == 2
        is_product = node.name() in _PRODUCTS and varying.issuperset(inputs)
        if is_square or is_product or node.name() == "MseLossBackward0":
            found.append(node)
        else:
            pending += inputs
    return found


def _factors(node: Node) -> list[tuple[Node, int, Tensor]]:
    """Each factor of a product, with the node and the input that give the slope in it."""
    inputs: list[Any] = [following for following, _ in node.next_functions]
    if node.name() in _PRODUCTS:  # The residual comes first, before what is made from it.
        sides = [(node, at, saved_by(node, name)) for at, name in enumerate(_PRODUCTS[node.name()])]
        return sorted(sides, key=lambda side: number_of(inputs[side[1]]))
    if node.name() == "MseLossBackward0":
        residual = saved_by(node, "self") - saved_by(node, "target")
        return [(node, 1, -residual) if inputs[0] is None else (node, 0, residual)]
    is_norm = inputs[0].name() == "LinalgVectorNormBackward0" and saved_by(inputs[0], "ord") == 2
    if is_norm or inputs[0].name() == "AbsBackward0":
        node = inputs[0]
    return [(node, 0, saved_by(node, "self"))]


def _entries(tensor: Tensor) -> Tensor:
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).flatten()


def _depends(tensor: Tensor, leaf: Tensor) -> bool:
    if not tensor.requires_grad:
        return False
    (slope,) = torch.autograd.grad(tensor.sum(), leaf, None, True, materialize_grads=True)
    return bool(slope.any())


def _jacobian(leaf: Tensor, outputs: Tensor, *, by_rows: bool) -> Tensor:
    """By columns where that is shorter: a pull-back is linear, and its pull-back is a column."""
    pull_back = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
    if not by_rows and len(leaf) < len(outputs):
        weights = torch.zeros_like(outputs, requires_grad=True)
        try:
            (image,) = pull_back(outputs @ weights, leaf, create_graph=True)
            return widened(torch.stack([pull_back(entry, weights)[0] for entry in image], 1))
        except RuntimeError:  # An op has no second derivative.
            pass
    return widened(torch.stack([pull_back(entry, leaf)[0] for entry in outputs]))
