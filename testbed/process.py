"""A command that is running on a host."""

import os
import shlex
import subprocess
from collections.abc import Sequence

from qroute.model.hosts import Attachment
from qroute.support.errors import InputError
from qroute.testbed.backends.base import Backend
from qroute.testbed.flow import Quantity, optional


class Process:
    """Made by `Testbed.spawn`. It ends with the testbed at the latest."""

    def __init__(self, backend: Backend, host: Attachment, command: str | Sequence[object]) -> None:
        self._words = shlex.split(command) if isinstance(command, str) else list(map(str, command))
        if not self._words:
            raise InputError("the command is empty")
        self._backend = backend
        self._number = backend.world("spawn", host.number, self._words, os.getcwd())

    def wait(self, timeout: Quantity = 60) -> subprocess.CompletedProcess[str]:
        """Wait for it to end. After `timeout` it is stopped, and `TimeoutExpired` is raised."""
        timeout_s = optional(timeout, "s") or 0.0
        stopped, *outcome = self._backend.world("finish", self._number, timeout_s)
        if stopped:
            raise subprocess.TimeoutExpired(self._words, timeout_s, *outcome[1:])
        return subprocess.CompletedProcess(self._words, *outcome)

    def stop(self) -> subprocess.CompletedProcess[str]:
        """End it now."""
        _, *outcome = self._backend.world("finish", self._number, 0)
        return subprocess.CompletedProcess(self._words, *outcome)
