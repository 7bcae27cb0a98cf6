"""What the recorder must know of an ATen op, worked out once per op."""

from typing import Any, NamedTuple

import torch

from .pseudo_ops import CustomFunction, PseudoOp
from .torch_internals import Op, schema

_HIDDEN_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes", "lift_fresh"}
# These share memory with their input but read it as other numbers.
_REINTERPRETING = {"view_as_real", "view_as_complex", "_conj", "_neg_view"}
_SHAPE_ONLY = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "rand_like", "randn_like"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full", "is_same_size"),
    *("_has_same_storage_numel", "_new_zeros_with_same_feature_meta"),
}
# The argument that holds an op's indices or its mask.
_INDEX_AT = {
    **dict.fromkeys(("index", "index_put", "_index_put_impl", "take", "put", "embedding"), 1),
    **dict.fromkeys(("masked_select", "masked_scatter"), 1),
    **dict.fromkeys(("gather", "index_select"), 2),
    "nonzero": 0,
}
_ON_INTEGERS = {"_to_copy", "copy", "cat", "stack", "floor_divide", "searchsorted", "bucketize"}
# Numbers that choose the function, where all others only weigh it.
_STRUCTURAL_NUMBERS = {"exponent", "ord", "p", "correction"}


class Traits(NamedTuple):
    name: str  # Without the underscore of an in-place variant.
    is_view: bool
    in_place: bool
    writes_elsewhere: bool
    reads_values: bool
    is_random: bool
    operands: frozenset[int | str]  # Arguments at which a Python number is data.
    tensor_operands: frozenset[int] = frozenset()  # Those of them that may as well be tensors.
    index_at: int | None = None
    is_pointwise: bool = False
    reinterprets: bool = False
    takes_integers: bool = False  # Its rule holds for integers, as numbers like any other.
    # One new tensor, or one view of the same dtype, and nothing else happens.
    is_plain: bool = False


_known: dict[int, tuple[Op, Traits]] = {}


def traits_of(op: Op | PseudoOp | CustomFunction) -> Traits:
    if id(op) not in _known:  # Hashing an op runs Python code, which is slow.
        if isinstance(op, PseudoOp | CustomFunction):
            return Traits(op.name, False, False, False, True, False, frozenset())
        _known[id(op)] = op, _traits_of_op(op)
    return _known[id(op)][1]


def _returns_one_tensor(signature: Any) -> bool:
    return [str(result.type) for result in signature.returns] == ["Tensor"]


def _traits_of_op(op: Op) -> Traits:
    signature = schema(op)
    name = signature.name.split("::")[-1]
    written = [
        position
        for position, argument in enumerate(signature.arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    ]
    operands = {
        key
        for position, argument in enumerate(signature.arguments)
        if str(argument.type) in ("Tensor", "number", "Optional[number]")
        and argument.name not in _STRUCTURAL_NUMBERS
        for key in (position, argument.name)
    }
    in_place = written == [0]
    if in_place:
        name = name.strip("_") if name.startswith("__") else name.removesuffix("_")
    aliases = op.is_view or name in _HIDDEN_VIEWS or torch.Tag.inplace_view in op.tags
    is_pointwise = torch.Tag.pointwise in op.tags
    # Attention carries the tag for its dropout, which is usually off.
    is_random = torch.Tag.nondeterministic_seeded in op.tags and "attention" not in name
    is_bitwise = name.startswith(("bitwise", "__")) or "shift" in name
    return Traits(
        name=name,
        is_view=aliases and name not in _REINTERPRETING,
        in_place=in_place,
        writes_elsewhere=bool(written) and not in_place,
        reads_values=name not in _SHAPE_ONLY,
        is_random=is_random,
        operands=frozenset(operands),
        tensor_operands=frozenset(
            at for at, a in enumerate(signature.arguments) if str(a.type) == "Tensor"
        ),
        index_at=_INDEX_AT.get(name),
        is_pointwise=is_pointwise,
        reinterprets=name in _REINTERPRETING,
        takes_integers=name in _ON_INTEGERS or (is_pointwise and not is_bitwise),
        is_plain=name in ("select", "slice")
        or (is_pointwise and not (written or is_random) and _returns_one_tensor(signature)),
    )
