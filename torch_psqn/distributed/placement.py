"""Where the variables are in the course of a run: between the parameters and the solver."""

import hashlib
import math
from collections import deque
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..closure.variables import Variables
from ..elements.split_loss import SplitLoss
from ..solver.bounds import Box
from ..solver.protocols import Point
from .halo import Halo
from .numbering import keys_of, numbers_of, shapes_of
from .ownership import Array
from .spread import halo_of, own_of, spread
from .team import Team

# Up to this many variables, a message with them all costs about its latency alone.
_ALWAYS_GATHERED = 4096
# Copies of a shared variable may have been computed apart: they may differ by this many roundings.
_COPIES_DIFFER = 100


class Placement:
    """`given` is the last accepted point that this rank has had in full, like its parameters."""

    halo: Halo
    given: Point
    _is_used: np.typing.NDArray[np.bool_]

    def __init__(self, team: Team, variables: Variables) -> None:
        self._team, self._variables = team, variables
        self._keys: Array | None = None
        self.is_planned = False
        self._locals: deque[tuple[Tensor, Tensor]] = deque(maxlen=2)

    @property
    def is_numbered(self) -> bool:
        return self._keys is not None

    def meet(self, box: Box | None, alike: dict[str, Any], own: Any) -> Any:
        """Open a call, in which the ranks must have `alike` in common. Return the `own` of each."""
        team, variables = self._team, self._variables
        x = variables.read()
        listed = team.parameters or variables.tensors
        if team.global_indices is not None and team.parameters:
            # A parameter that is empty here, and so no variable, may have rows on other ranks.
            variables = Variables(list(dict.fromkeys(p for p in listed if p.requires_grad)))
        numbers = numbers_of(team.global_indices, listed, variables)
        keys = None if numbers is None else keys_of(numbers, variables)
        if not np.array_equal(keys, self._keys):  # type: ignore[arg-type]
            self._keys, self.is_planned = keys, False
        alike = {
            "use of global_indices": numbers and [rows is not None for rows in numbers],
            "parameter shapes": shapes_of(numbers, variables),
            "parameters": None if numbers else _digest(x),
            "bounds": None if numbers else box and _digest(*box),
            **alike,
        }
        self._found = self.given = _without_gradient(x, math.nan, math.nan)
        self._source: Point | None = None
        self._accepted: deque[tuple[int, Point]] = deque(maxlen=2)
        reports = team.meet(alike, (own, self.is_planned, box is not None), variables.device)
        owns, are_planned, are_bounded = zip(*reports, strict=True)
        self.is_planned, self._is_bounded = all(are_planned), any(are_bounded)
        team.on_fault, team.on_parting = self._recover, lambda: variables.write(self.given.x)
        return list(owns)

    def forget(self) -> None:
        self.is_planned = False

    def plan(self, loss: SplitLoss | None, x: Tensor, *, may_move: bool) -> bool:
        """Borrow what this rank's loss reads; with None, everything. Say if the halo is a new one.

        With `may_move`, the variables get new owners if the loss reads others than it did.
        """
        is_used = np.ones(len(x), bool) if self.is_numbered or loss is None else _read_by(loss)
        is_covered = self.is_planned and is_used[self.halo.positions].sum() == is_used.sum()
        may_move = not self.is_planned or (may_move and not np.array_equal(is_used, self._is_used))
        is_lacking, moves = self._team.sum("plan", not is_covered, may_move)
        if is_lacking or moves:
            owned, self.is_planned = None if moves else self.halo.owned, False
            self.halo = Halo(self._team, self._keys, np.flatnonzero(is_used), x, owned)
            self._is_used, self.is_planned = is_used, True
            self._locals.clear()
        return bool(is_lacking or moves)

    def box(self, given: Box | None) -> Box | None:
        """The solver's bounds. Those that were given may all be on other ranks' variables."""
        if not self._is_bounded:
            return None
        sides = given or (torch.full_like(self._rest, far) for far in (-math.inf, math.inf))
        return Box(*(self._taken(side, "bounds") for side in sides))

    def _taken(self, local: Tensor, what: str) -> Tensor:
        """The solver's vector for one that is laid out like the parameters."""
        own = self.halo.own(local)
        if self.is_numbered:
            mine, theirs = self.halo.padded(local), self.halo.borrow(own)
            reach = float(mine.abs().nan_to_num(0, 0, 0).max())
            room = _COPIES_DIFFER * self._variables.eps * reach
            differing = int((~torch.isclose(mine, theirs, 0, room, equal_nan=True)).sum())
            if total := int(self._team.sum("copies", differing)[0]):
                raise ValueError(
                    f"the ranks differ in their {what}, at {total} entries with the same "
                    "global_indices. Give all copies of a shared variable the same values."
                )
        return spread(own, self.halo)

    def start_at(self, local: Tensor) -> Tensor:
        """The solver's point for the one at which the closure has just run."""
        x, self._rest = self._taken(local, "parameters"), local
        self._locals.clear()
        if torch.equal(borrowed := self.local(x), local):
            borrowed = local
        self._locals[-1] = x, borrowed
        return x

    def local(self, x: Tensor) -> Tensor:
        """The point for this rank's loss, which knows its last points by their identity."""
        for known, local in self._locals:
            if known is x:
                return local
        local = self.halo.local(self.halo.borrow(own_of(x)), self._rest)
        self._locals.append((x, local))
        return local

    def in_full(self, vector: Tensor) -> Tensor:
        """Like the parameters, with the entries that this rank's loss does not read."""
        halo, own = halo_of(vector), own_of(vector)
        if not self.is_numbered:
            return halo.whole(own)
        return halo.local(halo.borrow(own), own.new_empty(len(halo.positions)))

    def accept(self, point: Point) -> None:
        serial = self._accepted[-1][0] + 1 if self._accepted else 0
        self._accepted.append((serial, point))
        if serial == 0:
            self.given = _without_gradient(self._rest, point.value, point.magnitude)
        elif len(point.x) <= _ALWAYS_GATHERED:
            self.as_given(point)
        elif self.is_numbered:  # Should a rank die, this much is at hand with no further message.
            self.given = _without_gradient(self.local(point.x), point.value, point.magnitude)
            self._source = None

    def as_given(self, point: Point) -> Point:
        """After a fault, it is the last point that is still to be had."""
        if point is not self._source and not self._team.has_failed:
            self._gather(point)
        return self.given

    def _gather(self, point: Point) -> None:
        self.given = point._replace(x=self.in_full(point.x), gradient=self.in_full(point.gradient))
        self._source = point

    def _recover(self) -> None:
        """The rank that raised may have missed the last accepted step."""
        serial = -self._team.max("serial", -self._accepted[-1][0] if self._accepted else 1)[0]
        if serial < 0:
            self.given = self._found._replace(value=self.given.value)
        else:
            point = dict(self._accepted)[int(serial)]
            halo_of(point.x).forget_layout()
            self._gather(point)


def _without_gradient(x: Tensor, value: float, magnitude: float) -> Point:
    return Point(x, value, magnitude, x.new_zeros(()).expand(len(x)))


def _read_by(loss: SplitLoss) -> np.typing.NDArray[np.bool_]:
    is_read = np.zeros(loss.size + 1, bool)
    if loss.whole is not None:
        is_read[loss.whole.variables.numpy(force=True)] = True
    if (structure := loss.structure) is not None:
        for group in chain(structure.groups, *(long_sum.groups for long_sum in structure.sums)):
            is_read[group.index] = True
        is_read[structure.internal_matrix.indices] = True
        if structure.has_linear_part:
            is_read[np.flatnonzero(structure.linear)] = True
    return is_read[: loss.n_variables]


def _digest(*vectors: Tensor) -> str:
    digest = hashlib.sha256()
    for vector in vectors:
        digest.update((vector + 0.0).numpy(force=True).data)  # Adding makes -0 and 0 alike.
    return digest.hexdigest()
