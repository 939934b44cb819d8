"""The namespaces and the private folder of a run."""

import contextlib
import fcntl
import functools
import json
import os
import shutil
import stat
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from qroute.support.errors import MachineError

INDEX = "run.json"
_APPARMOR = Path("/proc/sys/kernel/apparmor_restrict_unprivileged_userns")


def search_path() -> str:
    """An ordinary user's PATH lacks the folders where `ip` and `ifconfig` are."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


@functools.cache
def unshare_command() -> list[str]:
    """A command that runs its arguments as process 1 of new namespaces, tried out once."""
    base = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    commands = [[*base, "--user", "--map-root-user"]]
    if os.geteuid() == 0:
        commands.append(base)  # root needs no user namespace, where those are forbidden
    trial = ["mnexec", "-n", "ip", "link", "add", "type", "veth"]
    for command in commands:
        done = subprocess.run(
            [*command, *trial],
            env=os.environ | {"PATH": search_path()},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        if done.returncode == 0:
            return command
    raise MachineError(
        f"this system forbids the namespaces that a run needs ({done.stderr.strip()}); "
        + _how_to_allow_namespaces()
    )


def _how_to_allow_namespaces() -> str:
    with contextlib.suppress(OSError):
        if _APPARMOR.read_text().strip() == "1":
            return (
                "AppArmor restricts user namespaces, as it does from Ubuntu 24.04 on. Run as root, "
                f"or lift that for all programs with `sudo sysctl -w kernel.{_APPARMOR.name}=0`; "
                "the same setting in a file in /etc/sysctl.d outlasts a reboot"
            )
    return "allow unprivileged user namespaces, or run as root outside a container"


def _runs_folder() -> Path:
    """Short, since a socket's path has at most 107 characters."""
    root = tempfile.gettempdir()
    folder = Path(root if len(root) < 60 else "/tmp", f"qroute-{os.getuid()}")
    folder.mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise MachineError(f"{folder} must be a folder that only you can use; remove it")
    return folder


def new_run_folder() -> tuple[Path, int]:
    """A folder for sockets and logs, and the descriptor whose lock shows that it is in use."""
    live_runs()
    folder = Path(tempfile.mkdtemp(prefix="", dir=_runs_folder()))
    lock = os.open(folder, os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    return folder, lock


def live_runs() -> dict[Path, dict[str, Any]]:
    """This user's running networks. Folders left by a crash of the machine are removed."""
    found = {}
    for folder in sorted(_runs_folder().iterdir()):
        try:
            if _is_locked(folder):
                found[folder] = json.loads((folder / INDEX).read_text())
            elif folder.stat().st_mtime < time.time() - 60:
                shutil.rmtree(folder, ignore_errors=True)
        except (OSError, ValueError):
            continue  # it is just starting, or just ending
    return found


def _is_locked(folder: Path) -> bool:
    fd = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(fd)
    return False
