"""Which integers that depend on the variables an element can work out by itself.

The others are held: they are constants of the record, which is then made again at each point.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .ledger import Ledger, Mark
from .op_traits import Traits
from .storages import tensors_in

aten = torch.ops.aten
_READS = {"index", "gather", "index_select", "take", "embedding"}
_EXTREMES = {"min": "min", "amin": "min", "max": "max", "amax": "max"}
# An element that chooses among variables holds them all, and its matrix grows with their square.
_MOST_CHOICES = 8
# The rules write out one comparison for each entry of a reduction, up to this many.
_WIDEST_UNROLLED = 64


def held_arguments(ledger: Ledger, traits: Traits, args: Any, live: list[Tensor]) -> list[Tensor]:
    """Those of the `live` arguments that the op's rule can only take as constants."""
    if traits.index_at is None:
        return [] if traits.takes_integers else [t for t in live if is_integer(t)]
    indices = tensors_in([args[traits.index_at]])
    moving = [index for index in indices if any(index is tensor for tensor in live)]
    if not (moving and traits.name in _READS and all(map(is_integer, indices))):
        return moving
    is_lookup = not ledger.is_live(args[0])
    return [] if is_lookup or _count_choices(traits.name, args, moving) <= _MOST_CHOICES else moving


def _count_choices(name: str, args: Any, moving: list[Tensor]) -> int:
    source = args[0]
    if name == "index":
        pairs = zip(source.shape, args[1], strict=False)
        return math.prod(size for size, index in pairs if any(index is m for m in moving))
    if name == "take" or not source.ndim:
        return source.numel()
    return source.shape[0 if name == "embedding" else args[1]]


def is_integer(tensor: Tensor) -> bool:
    dtype = tensor.dtype
    return not (dtype.is_floating_point or dtype.is_complex or dtype == torch.bool)


def has_formula(traits: Traits, args: Any, integers: Tensor) -> bool:
    """Whether a rule gives this output of integers."""
    if traits.name in ("argmax", "argmin", "sum"):
        return args[0].numel() <= _WIDEST_UNROLLED * integers.numel()
    return traits.takes_integers or traits.name in _READS


def note_extreme(ledger: Ledger, traits: Traits, args: Any, result: Any) -> bool:
    """Record the best of each row with its place, if it is that kind of op. Say whether it was.

    Of a long row, such as the distances to all points, only the entries that won are followed.
    """
    name, source = traits.name, args[0]
    values, *rest = tensors_in([result])
    if name == "topk":
        dim = args[2] if len(args) > 2 else -1
    elif name in _EXTREMES and len(args) > 1 and isinstance(args[1], int | list):
        dim, *others = [args[1]] if isinstance(args[1], int) else args[1] or [None]
        if others or dim is None:
            return False
    else:
        return False
    if source.ndim == 0 or not source.is_floating_point():
        return False
    width = source.shape[dim]
    values, *rest = (t if t.ndim == source.ndim else t.unsqueeze(dim) for t in (values, *rest))
    if name != "topk" and width <= _WIDEST_UNROLLED:
        if rest:
            _note_short(ledger, name, source, dim, values, rest[0])
        return bool(rest)
    if source.numel() == width:  # The one extreme of everything is a kink, not a choice of terms.
        return False
    places = rest[0] if rest else getattr(source, "arg" + _EXTREMES[name])(dim, True)
    ledger.set_mark(places, Mark.HELD, name)
    ledger.define(values, aten.gather.default, source, dim, places)
    return True


def _note_short(
    ledger: Ledger, name: str, source: Tensor, dim: int, values: Tensor, places: Tensor
) -> None:
    ledger.define(values, getattr(aten, name).dim, source, dim, True)
    ledger.define(places, getattr(aten, "arg" + name).default, source, dim, True)
