"""Changes to the whole process, which last while any thread needs them."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

# Before each thing that it alters, it puts on the stack how to set that back.
Change = Callable[[ExitStack], None]


class SharedChanges:
    def __init__(self) -> None:
        self._lock, self._undo = threading.Lock(), ExitStack()
        self._holders: set[object] = set()
        self._made: set[Hashable] = set()

    @contextmanager
    def held(self, changes: Iterable[tuple[Hashable, Change]]) -> Iterator[None]:
        """Make the changes whose keys are new. The last holder to leave undoes them all."""
        holder = object()
        try:  # Ctrl-C may come while they are half made.
            with self._lock:
                self._holders.add(holder)
                for key, change in changes:
                    if key not in self._made:
                        self._made.add(key)
                        change(self._undo)
            yield
        finally:
            with self._lock:
                self._holders.discard(holder)
                if not self._holders:
                    self._made.clear()
                    self._undo.close()
