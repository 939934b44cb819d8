"""Refuses work that this machine's memory cannot hold, before it starts."""

from qroute.support.errors import MachineError
from qroute.support.machine import available_bytes

_ALWAYS_THERE = 1 << 26


def require_memory(needed_bytes: float, work: str) -> None:
    """Raise `MachineError`, naming the `work`, if it needs more than is free."""
    if needed_bytes > _ALWAYS_THERE and needed_bytes > (free := available_bytes()):
        raise MachineError(
            f"{work} needs about {needed_bytes / 2**30:,.1f} GiB of memory, and this machine has "
            f"{free / 2**30:,.1f} GiB free; memory grows with the square of the number of routers"
        )
