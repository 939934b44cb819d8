"""A command that is running on a host, or as the network's controller."""

import os
import shlex
import subprocess
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from qroute.model import arguments
from qroute.model.quantities import Quantity, optional
from qroute.support.errors import InputError
from qroute.testbed.backends.base import Backend

if TYPE_CHECKING:
    from qroute.testbed.netns.init import Init

_LOOK_S = 0.02


def words_of(command: str | Sequence[object]) -> list[str]:
    """Text is split as a shell would split it."""
    if isinstance(command, os.PathLike):
        command = [command]
    if not isinstance(command, str):
        command = arguments.listed("the command", command, "text, or a list of words")
    try:
        words = shlex.split(command) if isinstance(command, str) else list(map(str, command))
    except ValueError as error:
        raise InputError(f"the command {command!r}: {error}") from None
    if not words:
        raise InputError("the command is empty")
    if any("\0" in word for word in words):
        raise InputError("the command has a NUL character")
    return words


class Process:
    """Made by `Testbed.spawn` and `spawn_controller`. It ends with the testbed at the latest."""

    def __init__(self, backend: Backend, words: list[str], number: int) -> None:
        self._backend, self._words, self._number = backend, words, number

    @property
    def output(self) -> str:
        """What it has written to its standard output so far."""
        return self._mininet().output(self._number)[1]

    def wait_for(self, text: str, timeout: Quantity = 60) -> str:
        """Wait until its `output` holds `text`, and return that. The time is the wall clock's.

        Raises `AssertionError` if it ends first, or the time is up.
        """
        __tracebackhide__ = True
        arguments.text("the text to wait for", text)
        timeout_s = optional(timeout, "s") or 0.0
        give_up_s = time.monotonic() + timeout_s
        while True:
            status, out, err = self._mininet().output(self._number)
            if text in out:
                return out
            self._backend.check()
            if status is not None or time.monotonic() > give_up_s:
                how = f"within {timeout_s:g} s" if status is None else f"and exited with {status}"
                raise AssertionError(
                    f"{shlex.join(self._words)} did not print {text!r} {how}. It printed:\n"
                    f"{(out + err)[-4000:] or '(nothing)'}"
                )
            time.sleep(_LOOK_S)

    def wait(self, timeout: Quantity = 60) -> subprocess.CompletedProcess[str]:
        """Wait for it to end. After `timeout` it is stopped, and `TimeoutExpired` is raised."""
        timeout_s = optional(timeout, "s") or 0.0
        stopped, status, out, err = self._mininet().finish(self._number, timeout_s)
        if stopped:
            raise subprocess.TimeoutExpired(self._words, timeout_s, out, err)
        return subprocess.CompletedProcess(self._words, status, out, err)

    def stop(self) -> subprocess.CompletedProcess[str]:
        """End it now."""
        _, status, out, err = self._mininet().finish(self._number, 0)
        return subprocess.CompletedProcess(self._words, status, out, err)

    def _mininet(self) -> "Init":
        self._backend.require_open()
        return self._backend.mininet()
