"""Calls between two of the run's own processes, both ways, over an inherited socket."""

import contextlib
import itertools
import socket
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from multiprocessing.connection import Connection
from typing import Any

from qroute.support.errors import MachineError, QrouteError


class Channel:
    """The peer's calls go to `handler`: each in a new thread, but those of `notify` in order."""

    def __init__(self, fd: int, handler: object, on_close: Callable[[], None]) -> None:
        self._connection, self._handler, self._on_close = Connection(fd), handler, on_close
        self._sending = threading.Lock()
        self._numbers = itertools.count(1)
        self._waiting: dict[int, Future] = {}
        self._closed = False
        self._reader = threading.Thread(target=self._read, daemon=True)

    def open(self) -> "Channel":
        """Start to take the peer's calls and answers."""
        self._reader.start()
        return self

    def submit(self, method: str, *arguments: Any) -> Future:
        """Call a method of the peer's handler."""
        number, answer = next(self._numbers), Future[Any]()
        self._waiting[number] = answer
        self._send(number, method, arguments)
        if self._closed:
            self._abandon()
        return answer

    def notify(self, method: str, *arguments: Any) -> None:
        """Like `submit`, without an answer."""
        self._send(0, method, arguments)

    def close(self) -> None:
        """Hang up. Calls that are under way fail."""
        with contextlib.suppress(OSError), socket.fromfd(self._connection.fileno(), 1, 1) as sock:
            sock.shutdown(socket.SHUT_RDWR)
        self._reader.join()
        self._connection.close()

    def _send(self, *message: Any) -> None:
        with self._sending, contextlib.suppress(OSError):  # the reader reports a broken channel
            self._connection.send(message)

    def _read(self) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                number, method, content = self._connection.recv()
                if not number:
                    getattr(self._handler, method)(*content)
                elif method:
                    job = (number, method, content)
                    threading.Thread(target=self._serve, args=job, daemon=True).start()
                elif isinstance(content, BaseException):
                    self._waiting.pop(number).set_exception(content)
                else:
                    self._waiting.pop(number).set_result(content)
        self._closed = True
        self._on_close()
        self._abandon()

    def _abandon(self) -> None:
        with contextlib.suppress(KeyError):
            while True:
                self._waiting.popitem()[1].set_exception(MachineError("the network has stopped"))

    def _serve(self, number: int, method: str, arguments: tuple) -> None:
        try:
            outcome = getattr(self._handler, method)(*arguments)
        except QrouteError as error:
            outcome = error
        except Exception as error:
            traceback.print_exc()
            outcome = MachineError(f"the network's {method} step failed: {error}")
        self._send(number, None, outcome)
