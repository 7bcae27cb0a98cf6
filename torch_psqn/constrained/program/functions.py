"""The user's constraint functions: run, recorded and checked."""

import reprlib
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...closure.calling import eagerly
from ...closure.limits import as_tensor_like
from ...closure.variables import Variables
from ...constraint import Constraint
from ...structure.graph.positions import Array
from ...structure.lowering import Graph
from ...structure.record.record import Obstacle, Plan, Reading, Record, View
from ...structure.record.recorder import record_closure

_PLAN = Plan(Reading.OPAQUE, gates_masks=False)
_HELD = Obstacle("an index or a mask depends on the variables", "", "Use torch.where.")
_DETACHED = Obstacle(
    "a part of it is detached from the variables", "", "Leave out .detach(), .item() and NumPy."
)


class ConstraintFunction:
    """One constraint, whose `fun` takes no argument, as of the last `refresh`.

    Attributes:
        value: What it returned then, with its autograd graph.
        entries: The flat positions that have a side. Each is a row of the program.
        low, high: The sides of those entries.
        graph: Its ops, unless an `obstacle` leaves it to autograd.
    """

    value: Tensor
    entries: Array
    low: Array
    high: Array

    def __init__(self, constraint: Constraint, number: int, variables: Variables) -> None:
        self.constraint, self.variables = constraint, variables
        name = getattr(constraint.fun, "__name__", "<")
        self.label = f"constraints[{number}]" + ("" if "<" in name else f" ({name})")
        self.graph: Graph | None = None
        self.obstacle: Obstacle | None = None

    def evaluate(self, x: Tensor) -> Tensor:
        self.variables.write(x)
        with torch.enable_grad():
            value = self._checked(self.constraint.fun())
        if value.shape != self.value.shape:
            raise ValueError(
                f"{self.label} changed its shape from {tuple(self.value.shape)} to "
                f"{tuple(value.shape)} within a step. Return every entry, active or not."
            )
        return value

    def refresh(self, x: Tensor) -> bool:
        """Run it at `x`. Return whether the graph, or a constant in it, is another one now."""
        self.variables.write(x)

        def summed() -> Tensor:
            self.value = self._checked(self.constraint.fun())
            return self.value.sum()

        with torch.enable_grad(), eagerly():
            record = record_closure(summed, self.variables.tensors, _PLAN)[1]
        if record.is_stale:
            raise ValueError(f"{self.label} cannot follow the parameters: {record.blocked}")
        if self.value.numel() and not (
            (self.value.requires_grad and record.roots) or record.blocked
        ):
            raise ValueError(
                f"{self.label} does not depend on the parameters. Compute it from them inside the "
                "function, without .detach(), .item() or torch.no_grad()."
            )
        self._read_sides()
        return self._follow(record)

    def name_of(self, row: int) -> str:
        index = np.unravel_index(self.entries[row], tuple(self.value.shape))
        return self.label + (f" at entry [{', '.join(map(str, index))}]" if index else "")

    def _follow(self, record: Record) -> bool:
        old, self.graph = self.graph, None
        found = [record.blocked, *record.local, record.checked, record.leaked]
        found += [_HELD if record.is_held else None, _DETACHED if record.detached else None]
        self.obstacle = next((obstacle for obstacle in found if obstacle), None)
        if self.obstacle is not None or not self.value.numel():
            return old is not None
        output = record.calls[-1].args[0]
        assert isinstance(output, View)
        record = replace(record, calls=record.calls[:-1], roots=[output])
        if old is not None and record.same_structure(old.record):
            is_same = record.same_values(old.record)
            if is_same or old.reload(record):
                self.graph = old
                return not is_same
        self.graph = Graph(record)
        return True

    def _checked(self, returned: Any) -> Tensor:
        if not isinstance(returned, Tensor):
            raise TypeError(
                f"{self.label} must return one tensor, not {type(returned).__name__}. "
                "Join several with torch.stack or torch.cat."
            )
        if returned.dtype not in (torch.float32, torch.float64):
            raise TypeError(
                f"{self.label} returns {returned.dtype}, and must return float32 or float64. "
                "Return the quantity itself, and give its limits as low and high."
            )
        return returned

    def _read_sides(self) -> None:
        low, high = self._side("low", -np.inf), self._side("high", np.inf)
        self.entries = np.arange(len(low))
        crossed = ~((low <= high) & (low < np.inf) & (high > -np.inf))
        if crossed.any():
            first = int(crossed.argmax())
            raise ValueError(
                f"the sides of {self.name_of(first)} are crossed or NaN: low={low[first]:g} and "
                f"high={high[first]:g}. Give low <= high. Each is 0 unless given; None is no side."
            )
        self.entries = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        self.low, self.high = low[self.entries], high[self.entries]

    def _side(self, name: str, default: float) -> Array:
        given, shape = getattr(self.constraint, name), tuple(self.value.shape)
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        try:
            given = given.cpu() if isinstance(given, Tensor) else given
            side = as_tensor_like(default if given is None else given, like).expand(shape)
        except (RuntimeError, TypeError, ValueError) as error:
            shown = tuple(given.shape) if hasattr(given, "shape") else reprlib.repr(given)
            raise ValueError(
                f"`{name}` of shape or value {shown} does not broadcast to {self.label}, which "
                f"has shape {shape}. Give a number, None, or a tensor that broadcasts."
            ) from error
        return side.numpy(force=True).reshape(-1)
