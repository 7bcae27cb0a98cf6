"""`Constraint`: limits on a function of the variables."""

import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Constraint(NamedTuple):
    """`low <= fun(...) <= high`, entry by entry.

    `fun` takes what the loss takes, and returns a tensor of any shape. A side is a number or a
    tensor that broadcasts to that shape; None or an infinity means no side.
    """

    fun: Callable[..., Tensor]
    low: Any = 0.0
    high: Any = 0.0


def constraints_of(given: Any) -> list[Constraint]:
    """The option `constraints`, checked as far as it can be without running them."""
    if given is None:
        return []
    if _is_one(given):
        given = [given]
    if not isinstance(given, list | tuple):
        raise TypeError(
            f"constraints must be a list of Constraint(fun, low, high), not {reprlib.repr(given)}."
        )
    for number, entry in enumerate(given):
        if not _is_one(entry):
            raise TypeError(
                f"constraints[{number}] must be a Constraint(fun, low, high) whose fun is a "
                f"function, not {reprlib.repr(entry)}. Constraint(fun) means fun(...) == 0."
            )
    return [Constraint(*entry) for entry in given]


def _is_one(given: Any) -> bool:
    if not isinstance(given, list | tuple) or len(given) != 3:
        return False
    return callable(given[0]) and not any(map(callable, given[1:]))
