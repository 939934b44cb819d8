"""Refuses work that this machine's memory cannot hold, before it starts."""

import contextlib
import math
import re
from pathlib import Path

from qroute.support.errors import MachineError

_ALWAYS_THERE = 1 << 26


def available_bytes() -> float:
    """What Linux can give without swapping, within any limit of the container; else infinity."""
    free = math.inf
    with contextlib.suppress(OSError, IndexError):
        text = Path("/proc/meminfo").read_text()
        free = 1024 * int(re.findall(r"MemAvailable: *(\d+)", text)[0])
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def require_memory(needed_bytes: float, work: str) -> None:
    """Raise `MachineError`, naming the `work`, if it needs more than is free."""
    if needed_bytes > _ALWAYS_THERE and needed_bytes > (free := available_bytes()):
        raise MachineError(
            f"{work} needs about {needed_bytes / 2**30:,.1f} GiB of memory, and this machine has "
            f"{free / 2**30:,.1f} GiB free; memory grows with the square of the number of routers"
        )
