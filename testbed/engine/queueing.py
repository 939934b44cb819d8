"""Fair queueing on a channel: WFQ, SCFQ and DRR.

Each reserved flow has a queue, and all other traffic shares the channel's last one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.addresses import ETHERTYPE_QROUTE, FLOW_PORT
from qroute.controlplane.jit import helper, int64
from qroute.controlplane.native import bytes_at

SCHEDULERS = ("fifo", "wfq", "scfq", "drr")
FIFO, WFQ, SCFQ, DRR = range(4)
OVERHEAD_BYTES = 14 + 28 + 12  # round an IP packet on a link: Ethernet, the header and a stack
_NOT_A_FLOW, _NOT_DATA = -1, -2

QUEUE = np.dtype(
    [(name, np.float64) for name in ("share", "finish", "quantum", "deficit")]
    + [(name, np.int64) for name in ("port", "limit", "bytes", "first", "last")]
)
WAITING = np.dtype([("finish", np.float64), ("length", np.int64), ("next", np.int64)])


class Reserved(NamedTuple):
    arc: int
    port: int  # the flow's UDP source port
    rate_mbps: float
    buffer_bytes: int


@helper
def _short(frame: int, at: int) -> int:
    return int64(bytes_at(frame)[at]) << 8 | bytes_at(frame)[at + 1]


@helper
def _flow_of(frame: int, length: int) -> int:
    """The source port of a generated flow inside the overlay."""
    if _short(frame, 12) != ETHERTYPE_QROUTE:
        return _NOT_DATA
    ip = OVERHEAD_BYTES if bytes_at(frame)[40] & 0x80 else OVERHEAD_BYTES - 12
    if length >= ip + 24 and bytes_at(frame)[ip + 9] == 17 and _short(frame, ip + 22) == FLOW_PORT:
        return _short(frame, ip + 20)
    return _NOT_A_FLOW


@helper
def _follow_fluid(channel: np.void, queues: NDArray, now_ns: float) -> None:
    """Advance WFQ's virtual time, which runs faster when fewer flows are in the fluid system."""
    elapsed_ns = max(now_ns - channel["virtual_at_ns"], 0.0)
    channel["virtual_at_ns"] += elapsed_ns
    while True:
        busy, soonest = 0.0, np.inf
        for queue in queues:
            if queue["finish"] > channel["virtual"]:
                busy, soonest = busy + queue["share"], min(soonest, queue["finish"])
        if busy == 0:
            return
        needed_ns = (soonest - channel["virtual"]) * busy
        if needed_ns > elapsed_ns:
            channel["virtual"] += elapsed_ns / busy
            return
        channel["virtual"], elapsed_ns = soonest, elapsed_ns - needed_ns


@helper
def enqueue(
    channel: np.void, queues: NDArray, waiting: NDArray, slot: int, frame: int, now_ns: float
) -> bool:
    """`waiting[slot]` has the length. Returns False if the queue is full; a probe always fits."""
    length, i = waiting[slot]["length"], 0
    port = _flow_of(frame, length)
    while i < len(queues) - 1 and queues[i]["port"] != port:
        i += 1
    queue = queues[i]
    if queue["bytes"] + length > queue["limit"] and port != _NOT_DATA:
        return False
    if channel["scheduler"] == WFQ:
        _follow_fluid(channel, queues, now_ns)
    service_ns = length * channel["ns_per_byte"] / queue["share"]
    waiting[slot]["finish"] = queue["finish"] = (
        max(queue["finish"], channel["virtual"]) + service_ns
    )
    if queue["bytes"]:
        waiting[queue["last"]]["next"] = slot
    else:
        queue["first"] = slot
    queue["last"] = slot
    queue["bytes"] += length
    channel["backlog"] += 1
    return True


@helper
def _by_deficit(channel: np.void, queues: NDArray, waiting: NDArray) -> int:
    while True:
        queue = queues[channel["turn"]]
        if queue["bytes"] and waiting[queue["first"]]["length"] <= queue["deficit"]:
            queue["deficit"] -= waiting[queue["first"]]["length"]
            return channel["turn"]
        channel["turn"] = (channel["turn"] + 1) % len(queues)
        queue = queues[channel["turn"]]
        queue["deficit"] += queue["quantum"] if queue["bytes"] else 0.0


@helper
def dequeue(channel: np.void, queues: NDArray, waiting: NDArray) -> int:
    """The slot to send next. There must be a backlog."""
    chosen, earliest = 0, np.inf
    if channel["scheduler"] == DRR:
        chosen = _by_deficit(channel, queues, waiting)
    else:
        for i in range(len(queues)):
            if queues[i]["bytes"] and waiting[queues[i]["first"]]["finish"] < earliest:
                chosen, earliest = i, waiting[queues[i]["first"]]["finish"]
    if channel["scheduler"] == SCFQ:
        channel["virtual"] = earliest
    queue = queues[chosen]
    slot = queue["first"]
    queue["first"] = waiting[slot]["next"]
    queue["bytes"] -= waiting[slot]["length"]
    if not queue["bytes"]:
        queue["deficit"] = 0.0
    channel["backlog"] -= 1
    return slot
