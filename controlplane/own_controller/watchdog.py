"""Stops a controller that never lets the network go on.

The controller shares one thread with the event loop, so only another thread can see that it is
stuck. That one looks ten times a second, and counts the looks that find the controller at work
while the run's clock has not moved.
"""

import asyncio
import contextlib
import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from types import FrameType

_LOOK_S = 0.1
_GLIMPSES = 100
_WAKE_UP = getattr(signal, "SIGURG", None)  # programs ignore it, unless they ask for it


class Stuck(BaseException):
    """Raised within the controller. It is no `Exception`, which the controller might catch."""


class Watchdog:
    """Made in the event loop's thread. `tasks` are the controller's, and `now` reads the clock.

    `on_stuck` is called once, from another thread, with glimpses of the running frame. There are
    several, since one may catch the event loop between two of the controller's steps.
    """

    def __init__(
        self,
        tasks: Collection[asyncio.Task],
        now: Callable[[], object],
        patience_s: float,
        on_stuck: Callable[[Iterator[FrameType | None]], None],
    ) -> None:
        self._tasks, self._now, self._on_stuck = tasks, now, on_stuck
        self._most_looks = max(round(patience_s / _LOOK_S), 1)
        self._loop, self._thread = asyncio.get_running_loop(), threading.current_thread()
        self._ended = threading.Event()
        self._is_cancelling = False  # the loop has been asked to, and has not got round to it
        self._can_wake = self._thread is threading.main_thread() and _claim_signal()
        threading.Thread(target=self._watch, daemon=True).start()

    def close(self) -> None:
        """End its thread."""
        self._ended.set()

    def _watch(self) -> None:
        looks, since = 0, self._now()
        while not self._ended.wait(_LOOK_S):
            if looks < self._most_looks and (now := self._now()) != since:
                looks, since = 0, now
            if asyncio.current_task(self._loop) in self._tasks:
                looks += 1
                if looks == self._most_looks:
                    self._on_stuck(self._glimpses())
                elif looks > self._most_looks and self._is_cancelling:
                    self._interrupt()
                elif looks > self._most_looks:
                    self._is_cancelling = True
                    self._loop.call_soon_threadsafe(self._cancel)

    def _glimpses(self) -> Iterator[FrameType | None]:
        for _ in range(_GLIMPSES):
            yield sys._current_frames().get(self._thread.ident or 0)
            self._ended.wait(_LOOK_S / _GLIMPSES)

    def _cancel(self) -> None:
        """This is enough for a controller that does await, but for no time."""
        self._is_cancelling = False
        for task in self._tasks:
            task.cancel()

    def _interrupt(self) -> None:
        """Python raises it at its next instruction. The signal ends a blocking call first."""
        thread = self._thread.ident or 0
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(Stuck))
        if self._can_wake and _WAKE_UP:
            signal.pthread_kill(thread, _WAKE_UP)


def _wake_up(number: int, frame: FrameType | None) -> None:
    """To run this, Python leaves whatever call it is blocked in."""


def _claim_signal() -> bool:
    """Whether the signal is ours now. It is left to a program that has its own use for it."""
    if not _WAKE_UP or signal.getsignal(_WAKE_UP) not in (signal.SIG_DFL, _wake_up):
        return False
    with contextlib.suppress(ValueError):  # in an interpreter that is not the main one
        signal.signal(_WAKE_UP, _wake_up)
        return True
    return False
