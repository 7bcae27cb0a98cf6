"""Pytrees: dicts, lists, tuples and the containers that are registered with torch."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..structure.record.torch_internals import tree_flatten


class Branch(NamedTuple):
    """A container's parts by key, and how to make one like it from a list of parts.

    In the tree of `x0`, a part is a further branch or the number of a tensor.
    """

    parts: dict[Any, Any]
    make: Callable[[list[Any]], Any]
    has_attributes: bool = False

    def label(self, key: Any) -> str:
        return f".{key}" if self.has_attributes else f"[{key!r}]"

    def filled(self, tensors: Sequence[Tensor]) -> Any:
        parts = self.parts.values()
        return self.make([tensors[p] if isinstance(p, int) else p.filled(tensors) for p in parts])

    def spread(self, side: Any, label: str) -> list[Any]:
        """A bound for each tensor. One bound serves a whole branch, and a dict may omit keys."""
        given = branch_of(side)
        bounds = dict.fromkeys(self.parts, side) if given is None else given.parts
        if not isinstance(side, Mapping) and given is not None:
            is_by_position = isinstance(side, Sequence) and self.has_attributes
            if is_by_position and len(side) == len(self.parts):
                bounds = dict(zip(self.parts, side, strict=True))
            is_fitting = bounds.keys() == self.parts.keys()
        else:
            is_fitting = bounds.keys() <= self.parts.keys()
        if not is_fitting:
            raise ValueError(
                f"bounds has the keys {reprlib.repr(list(bounds))} where {label} has "
                f"{reprlib.repr(list(self.parts))}. Shape each side like x0."
            )
        found: list[Any] = []
        for key, part in self.parts.items():
            bound = bounds.get(key)
            found += (
                [bound] if isinstance(part, int) else part.spread(bound, label + self.label(key))
            )
        return found


def branch_of(given: Any) -> Branch | None:
    """The top level of a container, or None for anything else."""
    if given is None or isinstance(given, Tensor):
        return None
    if isinstance(given, tuple) and hasattr(given, "_fields"):
        return Branch(given._asdict(), type(given)._make, True)  # type: ignore[attr-defined]
    if (branch := _registered(given)) is not None:
        return branch
    if isinstance(given, Mapping | nn.ParameterDict):
        return branch_of(dict(given.items()))
    if isinstance(given, nn.ParameterList):
        return branch_of(list(given))
    if is_dataclass(given) and not isinstance(given, type):
        named = {field.name: getattr(given, field.name) for field in fields(given) if field.init}
        return Branch(named, lambda new: replace(given, **dict(zip(named, new, strict=True))), True)
    return None


def holds_only_numbers(given: Any, is_number: Callable[[Any], bool]) -> bool:
    """Whether `given` is a number, or lists and tuples of them at any depth."""
    if isinstance(given, list | tuple):
        return all(type(part) is float or holds_only_numbers(part, is_number) for part in given)
    return is_number(given)


def _registered(given: Any) -> Branch | None:
    """Of a container that torch knows as a pytree."""
    if tree_flatten is None:  # A later torch may have moved it.
        if type(given) is dict:
            return Branch(given, lambda new: dict(zip(given, new, strict=True)))
        return Branch(dict(enumerate(given)), type(given)) if type(given) in (list, tuple) else None
    parts, layout = tree_flatten(given, is_leaf=lambda part: part is not given)
    if layout.is_leaf():
        return None
    is_keyed = isinstance(given, Mapping) and len(given) == len(parts)
    keys = list(given) if is_keyed else range(len(parts))
    if is_dataclass(given):
        names = {id(getattr(given, field.name)): field.name for field in fields(given)}
        if len(found := {names.get(id(part)): part for part in parts}) == len(parts):
            return Branch(found, layout.unflatten, True)
    return Branch(dict(zip(keys, parts, strict=True)), layout.unflatten)
