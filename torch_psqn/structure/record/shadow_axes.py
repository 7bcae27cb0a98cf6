"""Where an op leaves the axis of a selection, if it treats the entries along it one by one."""

import math
from typing import Any

from torch import Tensor

from .op_traits import Traits
from .storages import tensors_in
from .torch_internals import schema

_RESHAPES = ("view", "_unsafe_view")
_ENTRYWISE = {
    *("_to_copy", "copy", "fill", "zero", "zeros_like", "ones_like", "full_like", "empty_like"),
    *("expand", "masked_fill"),
}
# The number of trailing axes that these work on, in their first argument.
_BATCHED = {"bmm": 2, "mm": 1, "mv": 1, "_linalg_det": 2, "linalg_inv_ex": 2, "_linalg_solve_ex": 2}
_ALONG_DIMS = {
    *("sum", "mean", "prod", "amax", "amin", "max", "min", "linalg_vector_norm", "logsumexp"),
    *("any", "all", "cat", "linalg_cross", "_softmax", "_log_softmax", "cumsum", "flip"),
    *("select", "slice", "unbind", "split", "split_with_sizes", "squeeze", "index_select"),
}


def reduced_dims(op: Any, args: Any, kwargs: Any) -> list[int]:
    """The axes along which an op works. With none named, that is all."""
    ndim = tensors_in(args)[0].ndim
    for at, argument in enumerate(schema(op).arguments):
        if argument.name in ("dim", "dims"):
            dims = args[at] if at < len(args) else kwargs.get(argument.name, argument.default_value)
            return [
                dim % ndim for dim in ([dims] if isinstance(dims, int) else dims or range(ndim))
            ]
    return list(range(ndim))


def result_axis(
    op: Any, traits: Traits, args: Any, kwargs: Any, axes: dict[int, int], result: Tensor
) -> int | None:
    """`axes` has the axis of each selected argument, by its id. None if the op mixes entries."""
    name, inputs = traits.name, tensors_in(args)
    selected = [tensor for tensor in inputs if id(tensor) in axes]
    if not selected:
        return None
    source, axis = selected[0], axes[id(selected[0])]
    if len({tensor.ndim - axes[id(tensor)] for tensor in selected}) > 1:
        return None
    if traits.is_pointwise or name in _ENTRYWISE:
        return result.ndim - source.ndim + axis
    if name in ("index", "index_select") and id(args[0]) not in axes:
        return _axis_by_index(name, args, axis, len(selected))
    if name in _BATCHED:
        return axis if source is args[0] and axis < source.ndim - _BATCHED[name] else None
    if name in _RESHAPES:
        before, count = math.prod(source.shape[:axis]), source.shape[axis]
        fits = (at for at, size in enumerate(result.shape) if size == count)
        return next((at for at in fits if math.prod(result.shape[:at]) == before), None)
    if name in ("t", "transpose", "permute"):
        return _order(name, args, source.ndim).index(axis)
    if name in ("unsqueeze", "stack"):
        return axis + ((args[1] if len(args) > 1 else 0) % result.ndim <= axis)
    if name not in _ALONG_DIMS:
        return None
    dims = reduced_dims(op, args, kwargs)
    if axis in dims:  # A slice that leaves entries out shows by its size.
        return axis if name == "slice" else None
    return axis if result.ndim == source.ndim else axis - sum(dim < axis for dim in dims)


def resized(traits: Traits, args: list[Any], axis: int, size: int, result: Tensor) -> list[Any]:
    """The arguments for the shadow, where the op is told the shape of its result."""
    if traits.name not in (*_RESHAPES, "expand"):
        return args
    return [args[0], [*result.shape[:axis], size, *result.shape[axis + 1 :]]]


def _axis_by_index(name: str, args: Any, axis: int, n_selected: int) -> int | None:
    if name == "index_select":
        return args[1] % args[0].ndim
    used = [at for at, index in enumerate(args[1]) if index is not None]
    is_adjacent = used[-1] - used[0] + 1 == len(used) == n_selected
    is_mask = any(args[1][at].element_size() == 1 for at in used)
    return used[0] + axis if is_adjacent and not is_mask else None


def _order(name: str, args: Any, ndim: int) -> list[int]:
    if name == "permute":
        return [dim % ndim for dim in args[1]]
    order, (a, b) = list(range(ndim)), args[1:] if name == "transpose" else (0, -1)
    order[a], order[b] = order[b], order[a]
    return order
