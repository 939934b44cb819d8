"""Starts the process that owns a run's namespaces, from outside them.

That process is number 1 of its PID namespace and exits when its channel closes. So however the
user's process ends, the kernel then kills all that ran inside, and frees every interface.
"""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

from qroute.support.errors import MachineError
from qroute.support.jit import cache_folder
from qroute.support.progress import log
from qroute.testbed.netns.channel import Channel
from qroute.testbed.netns.isolation import new_run_folder, search_path, unshare_command
from qroute.testbed.netns.listener import Listener


class Namespaces:
    """`mininet` and `emulator` are channels to the two processes inside. The emulator gets the
    shared memory that `memory_fd` stands for."""

    def __init__(
        self,
        listener: Listener,
        memory_fd: int,
        terminal: bool,
        logs: Path | None,
        open_files: int,
    ) -> None:
        self._listener, self._logs, self._closing = listener, logs, False
        self.folder, self._lock = new_run_folder()
        pairs = [socket.socketpair() for _ in range(2)]
        theirs = [*(pair[1].fileno() for pair in pairs), memory_fd]
        # -P: the user's folder may hold modules named like the standard library's.
        module = [sys.executable, "-P", "-m", "qroute.testbed.netns.init", listener.emulator_module]
        self._log = open(self.folder / "mininet.log", "w+")  # noqa: SIM115
        self._process = subprocess.Popen(
            [*unshare_command(), *module, str(self.folder), *map(str, [open_files, *theirs])],
            stdin=None if terminal else subprocess.DEVNULL,
            stdout=None if terminal else self._log,
            stderr=self._log,
            pass_fds=theirs,
            env=os.environ | {"PATH": search_path(), "QROUTE_CACHE": str(cache_folder())},
            # Ctrl-C is for the user's process to handle. Only the prompt gets a session, to read
            # the terminal: Linux may share the cores out by session, and would then starve the
            # switches.
            start_new_session=terminal,
            process_group=None if terminal else 0,
        )
        for pair in pairs:
            pair[1].close()
        self.mininet = Channel(pairs[0][0].detach(), listener, self._lost).open()
        self.emulator = Channel(pairs[1][0].detach(), listener, lambda: None).open()

    def _lost(self) -> None:
        if not self._closing:
            self._log.seek(0)
            self._listener.fail(
                MachineError(f"Mininet ended unexpectedly. Its log:\n{self._log.read()}")
            )

    def _keep_logs(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for path in self.folder.glob("*.log"):
                shutil.copy(path, folder)
        except OSError as error:
            log.warning("the logs could not be saved in %s: %s", folder, error.strerror)

    def close(self) -> None:
        """Keep the logs if they are wanted, and end all that runs in the namespaces."""
        self._closing = True
        if self._logs:
            self._keep_logs(self._logs)
        self.mininet.close()
        try:
            self._process.wait(10)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self.emulator.close()
        self._log.close()
        shutil.rmtree(self.folder, ignore_errors=True)
        os.close(self._lock)
