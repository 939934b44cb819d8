"""A user's command on a Mininet host."""

import os
import signal
import subprocess
import tempfile
from typing import Any


class Command:
    """Runs without a shell. Its output goes to files, so it never blocks on a full pipe."""

    def __init__(self, host: Any, words: list[str], folder: str) -> None:
        self._output = [tempfile.TemporaryFile() for _ in range(2)]  # noqa: SIM115
        self._process = host.popen(
            words,
            mncmd=["mnexec", "-a", str(host.pid), "--"],
            stdin=subprocess.DEVNULL,
            stdout=self._output[0],
            stderr=self._output[1],
            cwd=folder,
            start_new_session=True,
        )

    def finish(self, timeout_s: float) -> tuple[bool, int, str, str]:
        """Whether it had to be stopped, its exit status, and what it printed."""
        stopped = False
        for how in (signal.SIGTERM, signal.SIGKILL):
            try:
                self._process.wait(1 if stopped else timeout_s)
            except subprocess.TimeoutExpired:
                os.killpg(self._process.pid, how)
                stopped = True
        status = self._process.wait()
        out, err = (os.pread(f.fileno(), 1 << 26, 0).decode(errors="replace") for f in self._output)
        return stopped, status, out, err
