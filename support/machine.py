"""What this process may use of the machine: cores, memory and open files."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from qroute.support.errors import MachineError

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """The cores that it may run on, or fewer if its cgroup has a quota of time."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    for group in _cgroups("cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match _numbers(group / "cpu.max") or version_1:
            case [quota_us, period_us] if quota_us > 0:
                cores = min(cores, math.ceil(quota_us / period_us))
    return cores


def available_bytes() -> float:
    """What Linux can give without swapping, within what its cgroup has left; else infinity."""
    free: float = math.inf
    for kib in _field(_PROC / "meminfo", "MemAvailable:"):
        free = 1024 * kib
    for group in _cgroups("memory"):
        for limit in _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes"):
            # The rest of its use is mostly cached files, which Linux gives up when asked.
            held = _field(group / "memory.stat", "(?:anon|total_rss)")
            free = min(free, max(limit - sum(held), 0))
    return free


def allow_open_files(needed: int, work: str) -> None:
    """Raise the soft limit on open files. Raises `MachineError` if the hard one is too low."""
    import resource  # not every system has it

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and needed > hard:
        raise MachineError(
            f"{work} needs about {needed:,} open files, and the hard limit is {hard:,} "
            "(`ulimit -Hn`); raise `nofile` in /etc/security/limits.conf or with Docker's "
            "--ulimit, or use the sim backend"
        )
    if soft != resource.RLIM_INFINITY and soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of its cgroup and of all above that, since the limits of each apply."""
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # version 2 names none
            own = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (own, *own.parents))


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace")
    return ""


def _numbers(path: Path) -> list[int]:
    """Empty if the file is missing, or says `max`."""
    with contextlib.suppress(ValueError):
        return [int(word) for word in _text(path).split()]
    return []


def _field(path: Path, name: str) -> list[int]:
    return [int(number) for number in re.findall(rf"^{name} +(\d+)", _text(path), re.MULTILINE)]
