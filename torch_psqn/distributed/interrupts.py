"""Hold Ctrl-C back during an exchange, which a rank must not leave halfway."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    """Stands in for the handler of SIGINT until `release`."""

    def __init__(self) -> None:
        self._depth = 0
        self._caught: tuple[Any, ...] | None = None
        self._handler: Any = signal.getsignal(signal.SIGINT)
        self._is_installed = (
            callable(self._handler) and threading.current_thread() is threading.main_thread()
        )
        if self._is_installed:
            signal.signal(signal.SIGINT, self._catch)

    def _catch(self, *arguments: Any) -> None:
        if self._depth:
            self._caught = arguments
        else:
            self._handler(*arguments)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if self._caught is not None and not self._depth:
                arguments, self._caught = self._caught, None
                self._handler(*arguments)

    def release(self) -> None:
        if self._is_installed and signal.getsignal(signal.SIGINT) == self._catch:
            signal.signal(signal.SIGINT, self._handler)
