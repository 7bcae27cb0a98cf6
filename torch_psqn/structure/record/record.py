"""What one run of a closure did to the variables, as plain data that two runs can compare."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .pseudo_ops import CustomFunction, PseudoOp
from .torch_internals import Op

# For each shape of mask, the flat positions that have elements.
Candidates = dict[tuple[int, ...], Tensor]


class Reading(IntEnum):
    """What gives the derivatives of custom autograd functions. See `functions.py`."""

    FORWARD = 0
    BACKWARD = 1
    OPAQUE = 2


@dataclass(frozen=True)
class Plan:
    """How to record, as learnt from earlier records of the same closure."""

    reading: Reading = Reading.FORWARD
    gates_masks: bool = True
    candidates: Candidates = field(default_factory=dict)


class Obstacle(NamedTuple):
    """Why part of a loss cannot be split: the cause, the user's line and the remedy."""

    cause: str
    site: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause}{f' at {self.site}' if self.site else ''}. {self.remedy}"


class View(NamedTuple):
    """A tensor that depends on the variables, as a window on a numbered storage."""

    storage: int
    shape: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int


class Value(NamedTuple):
    """A constant tensor or Python number, by its place in `Record.values`."""

    place: int


class SparseValue(NamedTuple):
    indices: Value
    values: Value
    shape: tuple[int, ...]
    layout: torch.layout


class Call(NamedTuple):
    op: Op | PseudoOp | CustomFunction
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outputs: tuple[View | None, ...]
    in_place: bool


class Storage(NamedTuple):
    size: int
    dtype: torch.dtype
    initial: Value | None  # What it held before a part of it was overwritten.


@dataclass
class Record:
    """The calls on which the loss depends, in order. The loss is the sum of `roots`."""

    parameters: list[View]
    storages: list[Storage]
    calls: list[Call]
    sites: list[str]
    roots: list[View]
    values: dict[int, Tensor | float]
    # The record is wrong even at this point: only the closure can be trusted.
    blocked: Obstacle | None = None
    # The record holds at this point alone, as the closure took decisions by value.
    local: list[Obstacle] = field(default_factory=list)
    # The same, by a test of a whole tensor. That deserves no warning while its outcome stays.
    checked: Obstacle | None = None
    # The same, by an index or a mask that is held.
    is_held: bool = False
    # A number left torch before the loss was complete: for a log, or to come back in.
    leaked: Obstacle | None = None
    # Some constants are detached functions of the variables.
    detached: bool = False
    # A function of the variables was computed before the closure ran.
    is_stale: bool = False
    # What should hold elsewhere, but was only seen here: that custom functions have the derivatives
    # of their backward pass, that no size of a selection was used, and that checks only check.
    has_functions: bool = False
    has_gates: bool = False
    has_guards: bool = False
    candidates: Candidates = field(default_factory=dict)

    @property
    def is_local(self) -> bool:
        # Beside detached parts, a number that left torch is one more constant of the step.
        return bool(
            self.local or self.checked or self.is_held or (self.leaked and not self.detached)
        )

    def same_structure(self, other: "Record") -> bool:
        """Whether the two differ at most in their floating-point constants."""
        if (self.parameters, self.roots, self.calls) != (
            other.parameters,
            other.roots,
            other.calls,
        ):
            return False
        if self.storages != other.storages or self.values.keys() != other.values.keys():
            return False
        return all(_same_kind(value, other.values[place]) for place, value in self.values.items())

    def same_values(self, other: "Record") -> bool:
        """Compare the constants of two records of the same structure."""
        return all(_equal(value, other.values[place]) for place, value in self.values.items())


def _same_kind(a: Tensor | float, b: Tensor | float) -> bool:
    if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
        return isinstance(a, Tensor) == isinstance(b, Tensor)
    if (a.shape, a.dtype) != (b.shape, b.dtype):
        return False
    return a.is_floating_point() or a.is_complex() or torch.equal(a, b)


def _equal(a: Any, b: Any) -> bool:
    if not isinstance(a, Tensor):
        return bool(a == b)
    # Missing data, and memory from torch.empty, hold NaN.
    return torch.equal(a, b) or bool(((a == b) | (a.isnan() & b.isnan())).all())


def leaves(arguments: Sequence[Any]) -> list[View | Value]:
    """The views and values in a call's arguments."""
    found: list[View | Value] = []
    for argument in arguments:
        if isinstance(argument, (View, Value)):
            found.append(argument)
        elif isinstance(argument, (list, tuple)):
            found += leaves(argument)
    return found
