"""What a run found."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class Iteration(NamedTuple):
    """The state after an iteration; number 0 is the start."""

    nit: int
    fun: float
    grad_norm: float
    radius: float
    accepted: bool
    cg_iterations: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Result:
    """The last accepted point, why the run ended there, and what it cost."""

    x: Any
    fun: float
    grad_norm: float
    success: bool
    status: str
    message: str
    nit: int
    nfev: int
    njev: int
    nhev: int
    method: str
    models: tuple[str, ...]
    preconditioner: str
    history: list[Iteration]
