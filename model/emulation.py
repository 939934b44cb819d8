"""What a link does beyond the five attributes that planners read: bursts, a queue, a trace."""

import os
import re
from typing import NamedTuple

from qroute.model import arguments, units
from qroute.support.errors import InputError, at

_PACKETS = re.compile(r"([0-9]{1,12}) *(?:p|packets?)")
_BYTES = re.compile(r".*[0-9. ](?:[kKM]i?)?B")
_TIME = re.compile(r".*[0-9. ](?:[nuµμm]?s|[um]?sec|min)")
_LONGEST_BURST, _LARGEST_QUEUE = 1e6, 1e12


class QueueSize(NamedTuple):
    """At most one is above zero. If none is, the queue has the default size."""

    ms: float = 0.0
    bytes: int = 0
    packets: int = 0


class Emulation(NamedTuple):
    """The keys of a link that only the link model reads. None is a key that was left out."""

    loss_burst: float | None = None  # the mean run of lost packets; 0 if losses are independent
    queue: str | None = None  # as `queue_size` reads it
    bandwidth_trace: str | None = None  # a file in Mahimahi's format

    def checked(self, loss_pct: float = 0.0) -> "Emulation":
        """With plain values. Raises `InputError` for one that a link with this loss cannot have."""
        burst, queue, trace = self
        if burst is not None:
            burst = float(arguments.number("loss_burst", burst))
            _check_burst(burst, loss_pct)
        if queue is not None:
            with at("queue"):
                queue_size(queue)
        if trace is not None:
            trace = os.path.abspath(arguments.path("bandwidth_trace", trace))
        return Emulation(burst, queue, trace)

    def over(self, defaults: "Emulation") -> "Emulation":
        """With the defaults in place of what was left out."""
        pairs = zip(self, defaults, strict=True)
        return Emulation._make(default if own is None else own for own, default in pairs)


def _check_burst(burst: float, loss_pct: float) -> None:
    if burst == 0:
        return
    if not 1 <= burst <= _LONGEST_BURST:
        raise InputError(
            f"loss_burst is {burst:g}; it is the mean run of lost packets, from 1 to "
            f"{_LONGEST_BURST:,.0f}, or 0 for independent losses"
        )
    if loss_pct < 100 and burst < (least := loss_pct / (100 - loss_pct)):
        raise InputError(
            f"loss_burst is {burst:g}, but a loss of {loss_pct:g}% takes runs of at least {least:g}"
        )


def queue_size(given: object) -> QueueSize:
    """Read a time, a number of bytes or a number of packets.

    >>> queue_size("0.2s").ms, queue_size("30kB").bytes, queue_size("100 packets").packets
    (200.0, 30000, 100)
    """
    text = str(given).strip()
    if found := _PACKETS.fullmatch(text):
        size = QueueSize(packets=int(found[1]))
    elif _BYTES.fullmatch(text):
        size = QueueSize(bytes=int(units.parse(text, "B")))
    elif _TIME.fullmatch(text):
        size = QueueSize(ms=units.parse(text, "ms"))
    else:
        raise InputError(f"{text[:60]!r} is not a size like '20ms', '30kB' or '100 packets'")
    if not 0 < max(size) <= _LARGEST_QUEUE:
        raise InputError(f"{text[:60]!r} is too {'large' if max(size) else 'small'} for a queue")
    return size
