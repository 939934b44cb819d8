"""A user's command, on a Mininet host or beside the switches."""

import contextlib
import os
import signal
import subprocess
import tempfile
from pathlib import Path

from qroute.support.errors import InputError

_MOST_OUTPUT = 1 << 26


class Command:
    """Runs without a shell. Its output goes to files, so it never blocks on a full pipe.

    With `host_pid` it runs in that host's namespaces. `logs` names the two files, to keep them.
    """

    def __init__(
        self,
        words: list[str],
        folder: str,
        host_pid: int | None = None,
        logs: tuple[Path, Path] | None = None,
    ) -> None:
        self.stopped = False  # by `finish`
        if logs:
            self._output = [path.open("w+b") for path in logs]
        else:
            self._output = [tempfile.TemporaryFile() for _ in range(2)]  # noqa: SIM115
        on_host = [] if host_pid is None else ["mnexec", "-a", str(host_pid), "--"]
        try:
            self.process = subprocess.Popen(
                [*on_host, *words],
                stdin=subprocess.DEVNULL,
                stdout=self._output[0],
                stderr=self._output[1],
                cwd=folder,
                env=os.environ | {"PYTHONUNBUFFERED": "1"},  # so that it can be read as it runs
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            raise InputError(f"{words[0]!r} cannot be started: {error}") from None

    def output(self) -> tuple[int | None, str, str]:
        """Its exit status, if it has ended, and what it has printed so far."""
        status = self.process.poll()
        out, err = (
            os.pread(file.fileno(), _MOST_OUTPUT, 0).decode(errors="replace")
            for file in self._output
        )
        return status, out, err

    def finish(self, timeout_s: float) -> tuple[bool, int, str, str]:
        """Whether it had to be stopped, and then as `output`."""
        stopped = False
        for how in (signal.SIGTERM, signal.SIGKILL):
            try:
                self.process.wait(1 if stopped else timeout_s)
            except subprocess.TimeoutExpired:
                stopped = self.stopped = True
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(self.process.pid, how)
        return stopped, self.process.wait(), *self.output()[1:]
