"""The time at which long loops give up, so that `max_time` acts inside them too."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE = ContextVar("deadline", default=math.inf)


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
