"""The process of a `P4Switch`, and the thread that starts it and speaks P4Runtime to it."""

import asyncio
import functools
import os
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Coroutine, Sequence
from pathlib import Path
from typing import Any, TypeVar

from qroute.support.errors import InputError, SwitchError

T = TypeVar("T")
LOOPBACK = "127.0.0.1"
_START_S = 600.0  # the first start on a machine compiles the switch's inner loops
_STOP_S = 5.0
_LOG_LINES = 20


@functools.cache
def _event_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="qroute.mininet", daemon=True).start()
    return loop


def call(work: Coroutine[Any, Any, T]) -> T:
    """Run it on a thread that lasts as long as the script, which may have a loop of its own."""
    future = asyncio.run_coroutine_threadsafe(work, _event_loop())
    try:
        return future.result()
    finally:
        future.cancel()  # after Ctrl-C


def is_free(port: int) -> bool:
    """Whether a server could have this TCP port to itself."""
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True


def _listens(port: int) -> bool:
    with socket.socket() as client:
        client.settimeout(1)
        # A client that is given the very port that it calls is connected to itself.
        return not client.connect_ex((LOOPBACK, port)) and client.getsockname()[1] != port


async def _answers(port: int) -> bool:
    """Our switch listens while it still compiles. A refusal, such as for TLS, is an answer too."""
    import grpc  # slow to import, and a script with only links has no use for it

    options = [("grpc.enable_http_proxy", 0)]
    async with grpc.aio.insecure_channel(f"{LOOPBACK}:{port}", options) as channel:
        try:
            await channel.unary_unary("/p4.v1.P4Runtime/Capabilities")(b"", timeout=2)
        except grpc.aio.AioRpcError as failure:
            return bool(failure.code() != grpc.StatusCode.DEADLINE_EXCEEDED)
    return True


class SwitchProcess:
    """Linux kills it when the script ends, however that happens."""

    def __init__(self, name: str, command: Sequence[str], log_file: Path | None) -> None:
        self._name = name
        try:
            self._log = open(log_file, "w+b") if log_file else tempfile.TemporaryFile()  # noqa: SIM115
        except OSError as error:
            raise InputError(f"log_file {log_file}: {error.strerror}").at(name) from None
        self.popen = call(self._start(command))

    async def _start(self, command: Sequence[str]) -> "subprocess.Popen[bytes]":
        """The signal comes when the thread that started the process ends, so that is `call`'s."""
        return subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", "--", *command],
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            process_group=0,  # Ctrl-C at Mininet's prompt is not meant for it
        )

    def log(self, last_bytes: int | None = None) -> str:
        """What it has printed, or the end of that."""
        size = os.fstat(self._log.fileno()).st_size
        wanted = min(size, last_bytes or size)
        return os.pread(self._log.fileno(), wanted, size - wanted).decode(errors="replace")

    def error(self, cause: str) -> SwitchError:
        """With the last lines of the log."""
        lines = self.log(1 << 14).splitlines()[-_LOG_LINES:]
        shown = "Its log ends:\n" + "\n".join(lines) if lines else "Its log is empty."
        return SwitchError(f"{self._name} {cause}. {shown}")

    def require_running(self) -> None:
        """Raises `SwitchError` if it has ended."""
        if (status := self.popen.poll()) is not None:
            raise self.error(f"has ended, with status {status}")

    async def wait_until_serving(self, port: int) -> None:
        """Raises `SwitchError` if it ends first, or takes too long."""
        deadline = time.monotonic() + _START_S
        while time.monotonic() < deadline:
            self.require_running()
            if _listens(port) and await _answers(port):
                return
            await asyncio.sleep(0.02)
        raise self.error(f"does not answer on port {port} after {_START_S:g} s")

    def stop(self) -> None:
        """Ask it to end, and kill it if it does not."""
        self.popen.terminate()
        try:
            self.popen.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            self.popen.kill()
            self.popen.wait()

    def close(self) -> None:
        """Give up the log."""
        self._log.close()
