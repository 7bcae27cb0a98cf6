"""The time at which long loops give up, so that `max_time` acts inside them too."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE = ContextVar("deadline", default=math.inf)
_IS_STRICT = ContextVar("is_strict", default=False)


@contextmanager
def until(moment: float) -> Iterator[None]:
    """`moment` is on the clock of `time.perf_counter`."""
    token = _DEADLINE.set(moment)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def is_late() -> bool:
    return time.perf_counter() >= _DEADLINE.get()


class OutOfTimeError(Exception):
    """For work that has no partial result."""


@contextmanager
def strictly_until(moment: float) -> Iterator[None]:
    """For a caller that is ready for `OutOfTimeError`."""
    token = _IS_STRICT.set(True)
    try:
        with until(moment):
            yield
    finally:
        _IS_STRICT.reset(token)


def check_deadline() -> None:
    if _IS_STRICT.get() and is_late():
        raise OutOfTimeError
