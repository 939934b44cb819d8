"""Calls between two of the run's own processes, both ways, over an inherited socket.

A process calls its peer through a *proxy*, which it annotates with the class of the peer's handler.
So mypy checks each call, although only the method's name and arguments are sent:

    emulator: Emulator = channel.proxy()
    emulator.cut(arcs, True)
"""

import contextlib
import itertools
import operator
import socket
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from multiprocessing.connection import Connection
from typing import Any

from qroute.support.errors import MachineError, QrouteError


class Proxy:
    """Stands for an object, or its attribute at `path`. `send` gets each method and arguments."""

    def __init__(self, send: Callable[[str, tuple], Any], path: tuple[str, ...] = ()) -> None:
        self._send, self._path = send, path

    def __getattr__(self, name: str) -> "Proxy":
        if name.startswith("_"):
            raise AttributeError(name)
        return Proxy(self._send, (*self._path, name))

    def __call__(self, *arguments: Any) -> Any:
        """Call the method that it stands for."""
        return self._send(".".join(self._path), arguments)


class Channel:
    """The peer's calls go to `handler`: each in a new thread, but its notifications in order."""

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

    def proxy(self, wait: Callable[[Future], Any] = Future.result) -> Any:
        """Its calls return the peer's answer, once `wait` has it. They take no keywords."""
        return Proxy(lambda method, arguments: wait(self._submit(method, arguments)))

    def notifier(self) -> Any:
        """A proxy whose calls return at once, and get no answer."""
        return Proxy(lambda method, arguments: self._send(0, method, arguments))

    def _submit(self, method: str, arguments: tuple) -> Future:
        number, answer = next(self._numbers), Future[Any]()
        self._waiting[number] = answer
        self._send(number, method, arguments)
        if self._closed:
            self._abandon()
        return answer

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
                    operator.attrgetter(method)(self._handler)(*content)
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
            outcome = operator.attrgetter(method)(self._handler)(*arguments)
        except QrouteError as error:
            outcome = error
        except Exception as error:
            traceback.print_exc()
            outcome = MachineError(f"the network's {method} step failed: {error}")
        self._send(number, None, outcome)
