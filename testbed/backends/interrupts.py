"""Holds Ctrl-C back until a moment of our choosing.

Raised inside one of an event loop's tasks, it would end that task, and be raised again by each
task that waits for it. The run could then not be drained and measured.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any


class HeldInterrupts:
    """While entered, the first SIGINT or SIGTERM waits for `deliver`. A second one does not."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._held: int | None = None
        self._open = False

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(signal.getsignal(number)):
                    self._handlers[number] = signal.signal(number, self._hold)

    def __exit__(self, *error: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        try:
            self.deliver()
        finally:
            self._handlers = {}

    def _hold(self, number: int, frame: FrameType | None) -> None:
        self.deliver()
        self._held = number
        if self._open:
            self.deliver()

    @contextlib.contextmanager
    def let_through(self) -> Iterator[None]:
        """For work too long to wait for."""
        self._open = True
        try:
            self.deliver()
            yield
        finally:
            self._open = False

    def deliver(self) -> None:
        """Run the handler of a signal that is being held, if there is one."""
        number, self._held = self._held, None
        if number is not None:
            self._handlers[number](number, None)
