"""What a flow might have measured on a quicker machine. It is never reported, and passes no flow.

The run clock keeps stalls out of the figures. Three things can still get in: what a switch takes
beyond its ordinary time, packets lost in the machine's buffers, and a controller that is slow to
reroute.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.traffic.metrics import Packets
from qroute.traffic.spells import runs_of

Spans = Sequence[tuple[int, int]]


class SlowWork(NamedTuple):
    """The spans of run time in which a controller's work took longer than is ordinary."""

    marking: Spans = ()  # of dead ports, which is what ends the loss on a dead link
    any: Spans = ()  # that, and planning and writing routes


def covered_ns(spans: Spans, start_ns: int, end_ns: int) -> int:
    """How much of an interval lies in at least one of the spans, which are sorted."""
    total_ns = 0
    for since_ns, until_ns in spans:
        since_ns, until_ns = max(since_ns, start_ns), min(until_ns, end_ns)
        if since_ns < until_ns:
            total_ns += until_ns - since_ns
            start_ns = until_ns
    return total_ns


def at_best(
    packets: Packets, overrun: NDArray, no_way: NDArray, refused: NDArray, slow_work: SlowWork
) -> Packets:
    """The packets, less the lateness that was measured; the same object if there was none.

    `overrun` marks those that the machine lost, and `no_way` those that met a dead link or had no
    route; a router `refused` some of those. An outage that ended might have ended sooner, by as
    long as the controller was slow with the work that ends it. One that never did has no excuse.
    """
    arrived, sent_ns = packets.arrived, packets.sent_ns
    if not arrived.any():
        return packets
    excused, longest_ns = overrun.copy(), int(packets.delay_ms.max() * 1e6)
    for first, after in zip(*runs_of(no_way), strict=True):
        if arrived[after:].any():
            end_ns = int(sent_ns[after])
            spans = slow_work.any if refused[after - 1] else slow_work.marking
            sooner_ns = covered_ns(spans, int(sent_ns[first]), end_ns + longest_ns)
            if sooner_ns:
                excused[first:after] |= sent_ns[first:after] >= sent_ns[after - 1] - sooner_ns
    if not (excused.any() or packets.lag_ns.any()):
        return packets
    # An excused packet fares like the next one that arrived.
    survivors = np.flatnonzero(arrived)
    like = np.arange(len(arrived))
    like[excused] = survivors[np.searchsorted(survivors[:-1], like[excused])]
    delay_ns = (packets.received_ns - sent_ns - packets.lag_ns)[like]
    received_ns = np.where(arrived | excused, sent_ns + delay_ns, packets.received_ns)
    return dataclasses.replace(packets, received_ns=received_ns, route=packets.route[like])
