"""What a TCP flow is to send. The kernel's own TCP does the sending."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qroute.support.errors import InputError
from qroute.traffic.generators import MAX_SIZE, Profile

MAX_TRANSFERS = 1000  # at a time; each has a thread and a port of its own
_MAX_BYTES = 10**15
_NOMINAL_MBPS = 0.1


@dataclass(frozen=True)
class Transfer(Profile):
    """A TCP flow. The fields of `Profile` serve only to plan for it."""

    total_bytes: int | None = None  # or else it sends for all of its time
    most_mbps: float | None = None  # the kernel paces its payload to this
    congestion_control: str | None = None  # by default the machine's

    def __post_init__(self) -> None:
        if self.total_bytes is not None and not 1 <= self.total_bytes <= _MAX_BYTES:
            raise InputError(f"bytes is {self.total_bytes:,}; it must be 1 to {_MAX_BYTES:,}")
        if not self.rate_mbps > 0:
            raise InputError("the rate must be above zero")


def transfer_for(
    total_bytes: int | None, most_mbps: float | None, congestion_control: str | None
) -> Transfer:
    """A flow of full segments, as fast as TCP goes or else at `most_mbps`."""
    rate_mbps = _NOMINAL_MBPS if most_mbps is None else most_mbps
    return Transfer(
        "tcp",
        rate_mbps,
        MAX_SIZE,
        total_bytes=total_bytes,
        most_mbps=most_mbps,
        congestion_control=congestion_control,
    )


class Progress(NamedTuple):
    """What a connection has done. The arrays have an element for each millisecond with arrivals."""

    times_ns: Sequence[int] = ()
    arrived_bytes: Sequence[int] = ()  # in order, as the receiving program reads them
    retransmissions: int | None = None
    congestion_control: str | None = None
    error: str | None = None  # with which the kernel gave up
    stood_ns: int = 0  # the wall time for which the run clock stood still meanwhile
