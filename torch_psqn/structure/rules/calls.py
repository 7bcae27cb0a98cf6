"""Ops without a scalar formula, which torch itself runs on the entries of each element."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import Node, UnsplittableError, as_node, pointwise
from ..graph.shaping import reshape, stack, unbind
from ..record.torch_internals import Op, schema
from .registry import ANY_POINTWISE, pinned, rule

_MAX_MATRIX_ENTRIES = 144


@dataclass(frozen=True)
class _Entrywise:
    """An ATen op whose tensor arguments, named by `tensors`, lie along the last dimension."""

    op: Op
    tensors: tuple[str, ...]
    options: tuple[tuple[str, Hashable], ...]

    def __call__(self, entries: Tensor) -> Tensor:
        given = dict(self.options) | dict(zip(self.tensors, entries.unbind(-1), strict=True))
        positional = [a.name for a in schema(self.op).arguments if not a.kwarg_only]
        args = [given.pop(name) for name in positional if name in given]
        return self.op(*args, **given).to(entries.dtype)[..., None]


@rule(ANY_POINTWISE, takes_op=True)
def any_pointwise(op: Op, *args: Any, **kwargs: Any) -> Node:
    signature = schema(op)
    if signature.is_mutable:
        packet = getattr(torch.ops.aten, op.overloadpacket.__name__.removesuffix("_"))
        op = getattr(packet, signature.overload_name or "default")
    given = dict(zip((a.name for a in signature.arguments), args, strict=False)) | kwargs
    tensors = {
        a.name: as_node(given.pop(a.name)) for a in signature.arguments if str(a.type) == "Tensor"
    }
    options = {k: pinned(v).item() if isinstance(v, Node) else v for k, v in given.items()}
    function = _Entrywise(op, tuple(tensors), tuple(options.items()))
    _require_second_derivative(function, len(tensors))
    return pointwise("pick", pointwise("call", *tensors.values(), detail=function), detail=0)


@torch.enable_grad()
def _require_second_derivative(function: Callable[[Tensor], Tensor], n_entries: int) -> None:
    result = sample = torch.full((1, n_entries), 0.5, device="cpu", requires_grad=True)
    try:
        result = function(sample)
        for _ in range(2):
            if result.requires_grad:
                (result,) = torch.autograd.grad(result.sum(), sample, create_graph=True)
    except RuntimeError:
        raise UnsplittableError("has no second derivative in torch") from None


@dataclass(frozen=True)
class MatrixFunction:
    """`function(*matrices, *options)`, with the entries of its inputs and outputs laid flat."""

    function: Callable[..., Any]
    shapes: tuple[tuple[int, ...], ...]
    options: tuple[Hashable, ...] = ()

    def __call__(self, entries: Tensor) -> Tensor:
        # LAPACK refuses a whole batch for one NaN, even in an element that is masked out.
        is_finite = entries.isfinite().all(-1, keepdim=True)
        parts = torch.where(is_finite, entries, 0).split([math.prod(s) for s in self.shapes], -1)
        matrices = [p.unflatten(-1, s) for p, s in zip(parts, self.shapes, strict=True)]
        flat = [result.reshape(*entries.shape[:-1], -1) for result in self.results(matrices)]
        return torch.where(is_finite, torch.cat(flat, -1), torch.nan)

    def results(self, matrices: Sequence[Tensor]) -> Sequence[Tensor]:
        results = self.function(*matrices, *self.options)
        return [results] if isinstance(results, Tensor) else results


def call_on_matrices(
    function: Callable[..., Any],
    matrices: Sequence[Node],
    *options: Hashable,
    kind: type[MatrixFunction] = MatrixFunction,
) -> list[Node]:
    """The outputs of a function of batches of small matrices."""
    shapes = tuple(matrix.shape[-2:] for matrix in matrices)
    if max(math.prod(shape) for shape in shapes) > _MAX_MATRIX_ENTRIES:
        raise UnsplittableError(f"works on matrices of over {_MAX_MATRIX_ENTRIES} entries")
    detail = kind(function, shapes, options)
    flat = [reshape(m, (*m.shape[:-2], m.shape[-2] * m.shape[-1])) for m in matrices]
    called = pointwise("call", *(entry for m in flat for entry in unbind(m, -1)), detail=detail)
    samples = detail.results([torch.eye(*shape, device="cpu") for shape in shapes])
    ends = np.cumsum([sample.numel() for sample in samples]).tolist()
    outputs = []
    for sample, end in zip(samples, ends, strict=True):
        picks = [pointwise("pick", called, detail=at) for at in range(end - sample.numel(), end)]
        outputs.append(reshape(stack(picks, -1), (*called.shape, *sample.shape)))
    return outputs
