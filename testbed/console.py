"""Attaches p4runtime-shell to a running router.

The shell pins an old protobuf, so it lives in a virtual environment of its own.
"""

import contextlib
import fcntl
import os
import subprocess
import sys
from pathlib import Path

from qroute.support.errors import InputError, MachineError, unknown
from qroute.support.jit import cache_folder
from qroute.support.progress import log
from qroute.testbed.netns.blueprint import device_id, socket_address, switch_id
from qroute.testbed.netns.isolation import live_runs

REQUIREMENT = "p4runtime-shell==0.0.6"


def shell_python() -> Path:
    """The interpreter that has p4runtime-shell, which is installed on first use."""
    home = cache_folder() / f"p4runtime-shell-py{sys.version_info[0]}.{sys.version_info[1]}"
    python, ready = home / "bin" / "python", home / "ready"
    with open(f"{home}.lock", "w") as lock:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        if ready.exists() and python.exists():
            return python
        log.info("Installing p4runtime-shell into %s (first use only)", home)
        for command in (
            [sys.executable, "-m", "venv", "--clear", home],
            [python, "-m", "pip", "install", "--no-compile", REQUIREMENT],
        ):
            done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
            if done.returncode:
                raise MachineError(
                    f"p4runtime-shell could not be installed:\n{done.stderr[-2000:]}"
                )
        ready.touch()
    return python


def find_router(router: str, run: str | None) -> tuple[str, int]:
    """The P4Runtime address and device id of a router of one of this user's runs."""
    indexes = live_runs()
    runs = {folder.name: (folder, index["routers"]) for folder, index in indexes.items()}
    if not runs:
        raise InputError("no network is running; start one with `qroute up NETWORK`")
    if run is not None and run not in runs:
        raise unknown("run", run, runs)
    found, known = [], []
    for folder, routers in runs.values() if run is None else [runs[run]]:
        numbers = {switch_id(i): i for i in range(len(routers))}
        numbers |= {name: i for i, name in enumerate(routers)}
        known += routers
        if router in numbers:
            found.append((folder, numbers[router]))
    if not found:
        raise unknown("router", router, known)
    if len(found) > 1:
        names = ", ".join(folder.name for folder, _ in found)
        raise InputError(f"several runs have a router {router!r}; give --run, one of {names}")
    [(folder, number)] = found
    is_open = indexes[folder].get("open_to_controllers", False)
    return socket_address(folder, number), device_id(number, is_open)


def attach_shell(router: str, run: str | None) -> None:
    """Become the shell. Its election id is the lowest, so the controller stays primary."""
    address, device = find_router(router, run)
    python = str(shell_python())
    options = ["--grpc-addr", address, "--device-id", str(device)]
    options += ["--election-id", f"0,{os.getpid()}"]
    os.execv(python, [python, "-P", "-m", "p4runtime_sh", *options])
