"""A vector whose entries are spread over the ranks, which the solver takes for a tensor."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, partialmethod
from itertools import chain
from typing import Any, cast

import torch
from torch import Tensor

from ..devices import widest_float
from ..solver.vectors import least_entries, probe_like
from .halo import Halo

# Ops that treat each entry alone, though torch does not tag them as pointwise.
_ENTRYWISE = frozenset(
    [
        "to",
        "double",
        "float",
        "cpu",
        "detach",
        "contiguous",
        "copy",
        "fill",
        "zero",
        "masked_fill",
        "where",
        "isclose",
        "zeros_like",
        "ones_like",
        "full_like",
        "empty_like",
    ]
)
_OPERATORS = (
    "add radd iadd sub rsub isub mul rmul imul truediv rtruediv itruediv pow rpow neg abs "
    "and rand iand or ror ior xor invert lt le gt ge eq ne"
)


class Spread:
    """Holds a rank's `own` entries. A reduction covers all ranks, and gives each the same bits.

    It is no subclass of Tensor, so that no kernel can mistake the part for the whole. An op that
    is neither entrywise nor a known reduction is refused.
    """

    __slots__ = "halo", "own"
    ndim = 1

    def __init__(self, own: Tensor, halo: Halo) -> None:
        self.own, self.halo = own, halo

    def __len__(self) -> int:
        return self.halo.size

    numel = __len__

    def __bool__(self) -> bool:
        raise TypeError("the truth of a vector is ambiguous")

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self)])

    def __getattr__(self, name: str) -> Any:
        if name in ("dtype", "device", "is_cpu", "new_tensor"):
            return getattr(self.own, name)
        if name not in _ACROSS_RANKS and not _is_entrywise(name):
            raise AttributeError(_refusal(name))
        return partial(_call, getattr(Tensor, name), name, self)

    def _operate(self, name: str, *others: Any) -> Any:
        return _entrywise(getattr(Tensor, name), self, *others)

    @classmethod
    def __torch_function__(
        cls, function: Any, _: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        return _call(function, function.__name__, *args, **(kwargs or {}))


for _name in _OPERATORS.split():
    setattr(Spread, f"__{_name}__", partialmethod(Spread._operate, f"__{_name}__"))


def spread(own: Tensor, halo: Halo) -> Tensor:
    return cast(Tensor, Spread(own, halo))


def own_of(vector: Tensor) -> Tensor:
    return cast(Spread, vector).own


def halo_of(vector: Tensor) -> Halo:
    return cast(Spread, vector).halo


def own_entries(places: Sequence[int], halo: Halo) -> list[int]:
    """A place in a spread vector counts through the ranks first, and then through their entries."""
    return [place // halo.team.size for place in places if place % halo.team.size == halo.team.rank]


def _refusal(name: str) -> str:
    return f"{name} is not defined for a vector that is spread over the ranks of a process_group"


@cache
def _is_entrywise(name: str) -> bool:
    name = name.strip("_")
    if name in _ENTRYWISE or name in _OPERATORS.split():
        return True
    packet = getattr(torch.ops.aten, name, None)
    overloads = packet.overloads() if hasattr(packet, "overloads") else ()  # type: ignore[union-attr]
    return any(torch.Tag.pointwise in getattr(packet, overload).tags for overload in overloads)


def _call(function: Callable[..., Any], name: str, *args: Any, **kwargs: Any) -> Any:
    if name in _ACROSS_RANKS:
        return _ACROSS_RANKS[name](*args, **kwargs)
    if not _is_entrywise(name) or (name == "where" and len(args) == 1):
        raise TypeError(_refusal(name))
    return _entrywise(function, *args, **kwargs)


def _entrywise(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    first = next(arg for arg in (*args, *kwargs.values()) if isinstance(arg, Spread))
    found = function(*map(_part, args), **{key: _part(arg) for key, arg in kwargs.items()})
    return first if found is first.own else Spread(found, first.halo)


def _part(operand: Any) -> Any:
    if isinstance(operand, Tensor) and operand.ndim:
        raise TypeError(_refusal("an op with a plain vector"))
    return operand.own if isinstance(operand, Spread) else operand


def _total(topic: str, v: Spread, part: Tensor) -> Tensor:
    return part.new_tensor(v.halo.team.sum(topic, part.item())[0])


def _sum(v: Spread, *, dtype: torch.dtype | None = None) -> Tensor:
    return _total("sum", v, v.own.sum(dtype=dtype))


def _nanmean(v: Spread) -> Tensor:
    total, count = v.halo.team.sum("mean", float(v.own.nansum()), int((~v.own.isnan()).sum()))
    return v.own.new_tensor(total / count if count else math.nan)


def _extreme(sign: int, v: Spread) -> Tensor:
    own = (v.own.max() if sign > 0 else v.own.min()).item() if len(v.own) else -sign * math.inf
    return v.own.new_tensor(sign * v.halo.team.max("extreme", sign * own)[0])


def _norm(v: Spread, *, dtype: torch.dtype | None = None) -> Tensor:
    own = float(torch.linalg.vector_norm(v.own, dtype=dtype or widest_float(v.own.device)))
    return v.own.new_tensor(math.sqrt(v.halo.team.sum("norm", own * own)[0]), dtype=dtype)


def _probe_like(v: Spread, seed: int) -> Spread:
    return Spread(probe_like(v.own, seed * v.halo.team.size + v.halo.team.rank), v.halo)


def _least_entries(v: Spread, limit: float, most: int) -> list[int]:
    team, entries = v.halo.team, least_entries(v.own, limit, most) if len(v.own) else []
    own = [(float(v.own[entry]), entry * team.size + team.rank) for entry in entries]
    return [place for _, place in sorted(chain(*team.gather("least", own)))[: max(most, 0)]]


def _with_entry(v: Spread, place: int, source: Spread) -> Spread:
    copy, entries = v.own.clone(), own_entries([place], v.halo)
    copy[entries] = source.own[entries]
    return Spread(copy, v.halo)


_ACROSS_RANKS: dict[str, Callable[..., Any]] = {
    "dot": lambda a, b: _total("dot", a, _part(a).dot(_part(b))),
    "sum": _sum,
    "nansum": lambda v: _total("sum", v, v.own.nansum()),
    "count_nonzero": lambda v: _total("sum", v, v.own.count_nonzero()),
    "mean": lambda v: _sum(v) / len(v),
    "nanmean": _nanmean,
    "any": lambda v: _total("any", v, v.own.any()),
    "all": lambda v: ~_total("all", v, ~v.own.all()),
    "equal": lambda a, b: not a.halo.team.any("equal", not torch.equal(_part(a), _part(b))),
    "probe_like": _probe_like,
    "least_entries": _least_entries,
    "with_entry": _with_entry,
    **dict.fromkeys(("max", "amax"), partial(_extreme, 1)),
    **dict.fromkeys(("min", "amin"), partial(_extreme, -1)),
    **dict.fromkeys(("norm", "linalg_vector_norm"), _norm),
}
