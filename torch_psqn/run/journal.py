"""The record of an optimizer's work so far."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from ..closure.objective import Counts
from ..result import Iteration, Result


@dataclass
class Journal:
    """What outlives a change of the problem."""

    history: deque[Iteration] = field(default_factory=deque)
    counts: Counts = field(default_factory=Counts)
    nit: int = 0
    seconds: float = 0.0
    result: Result | None = None
    # A run from a checkpoint, which waits for a closure.
    saved: dict[str, Any] | None = None
