"""The memory that the structure pass may take for positions. A term past it stays whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .nodes import Node, UnsplittableError

# A budget below this is meant for the model: torch itself takes more.
_LEAST_BYTES = 2**26
# At the peak of building a sparse matrix: positions, rows, weights, and a sorted copy of each.
_BYTES_PER_ADDEND = 64
# Past this many addends a product is dense enough that torch's own kernels do better.
MAX_ENTRIES = 30_000_000

_bytes: ContextVar[int] = ContextVar("memory_budget", default=2**31)


@contextmanager
def within_budget(memory_budget: int) -> Iterator[None]:
    token = _bytes.set(max(memory_budget, _LEAST_BYTES))
    try:
        yield
    finally:
        _bytes.reset(token)


def require_bytes(needed: int, node: Node | None = None) -> None:
    if needed > _bytes.get():
        reason = f"needs over {_bytes.get() / 2**30:.2g} GiB, the memory_budget, to list its terms"
        raise UnsplittableError(reason, node)


def require_addends(count: int, node: Node | None = None) -> None:
    if count > MAX_ENTRIES:
        raise UnsplittableError("is a large dense product", node)
    require_bytes(count * _BYTES_PER_ADDEND, node)
