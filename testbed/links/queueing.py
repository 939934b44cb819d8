"""The queues of one port, and the schedulers that choose among them.

FIFO has one queue. Strict priority has one for each of v1model's eight priorities, and so has
weighted DRR (Shreedhar and Varghese, "Efficient Fair Queuing Using Deficit Round Robin"). Under
fair queueing (WFQ, SCFQ or DRR) each reserved flow has a queue, and other traffic shares the last.

A port sends at a constant rate, or else at the delivery opportunities of a Mahimahi trace.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper
from qroute.support.native import int64s_at

SCHEDULERS = ("fifo", "wfq", "scfq", "drr")
FIFO, WFQ, SCFQ, DRR, STRICT_PRIORITY, WEIGHTED_DRR = range(6)
PRIORITIES = 8
QUEUE_NS, QUEUE_BYTES = 50e6, 15_000  # a queue holds whichever is more
_FULL_FRAME_BYTES = 1514
NOT_A_FLOW, OAM = -1, -2  # in place of a flow's port
NOT_GENERATED = -1  # in place of a flow's number
# Mahimahi counts a packet with the 4 bytes that a TUN device puts in place of Ethernet's 14.
OPPORTUNITY_BYTES, _UNCOUNTED_BYTES = 1504, 14 - 4

QUEUE = np.dtype(
    [(name, np.float64) for name in ("share", "finish", "quantum", "deficit")]
    + [(name, np.int64) for name in ("port", "limit", "bytes", "packets", "first", "last")]
    + [("overflows", np.int64)]
)
WAITING = np.dtype(
    [("finish", np.float64)]
    + [(name, np.int64) for name in ("length", "flow", "next", "previous")]
    + [("overflows", np.int64)]  # those of its queue, when it joined
)


class Reserved(NamedTuple):
    """A flow's own queue on one arc."""

    arc: int
    port: int  # the flow's UDP source port
    rate_mbps: float
    buffer_bytes: int


@helper
def is_fair(channel: np.void) -> bool:
    """Whether its scheduler must see every frame, even one that finds the link idle."""
    return FIFO < channel["scheduler"] < STRICT_PRIORITY


@helper
def _follow_fluid(channel: np.void, queues: NDArray, now_ns: float) -> None:
    """Advance WFQ's virtual time, which runs faster when fewer flows are in the fluid system."""
    elapsed_ns = max(now_ns - channel["virtual_at_ns"], 0.0)
    channel["virtual_at_ns"] += elapsed_ns
    while True:
        busy = 0.0
        soonest = np.inf
        for queue in queues:
            if queue["finish"] > channel["virtual"]:
                busy = busy + queue["share"]
                soonest = min(soonest, queue["finish"])
        if busy == 0:
            return
        needed_ns = (soonest - channel["virtual"]) * busy
        if needed_ns > elapsed_ns:
            channel["virtual"] += elapsed_ns / busy
            return
        channel["virtual"] = soonest
        elapsed_ns = elapsed_ns - needed_ns


@helper
def fits_in_fifo(channel: np.void, more_bytes: int, now_ns: float) -> bool:
    """Whether so much more than it has begun to send would leave within the queue's time."""
    wait_ns = channel["busy_until_ns"] - now_ns + more_bytes * channel["ns_per_byte"]
    return wait_ns <= channel["queue_ns"]


@helper
def _has_room(channel: np.void, queue: np.void, length: int) -> bool:
    """Whether a frame may join those that wait. The one that is being sent does not count."""
    if channel["limit_packets"]:
        return queue["packets"] < channel["limit_packets"]
    if channel["limit_bytes"]:
        return queue["bytes"] + length <= channel["limit_bytes"]
    return (queue["bytes"] + length) * channel["ns_per_byte"] <= channel["queue_ns"]


@helper
def choose_queue(channel: np.void, queues: NDArray, port: int, priority: int) -> int:
    """The index of a frame's queue. Only fair queueing needs `port`."""
    if channel["scheduler"] == FIFO:
        return 0
    if not is_fair(channel):
        return priority
    i = 0
    while i < len(queues) - 1 and queues[i]["port"] != port:
        i += 1
    return i


@helper
def fits(channel: np.void, queues: NDArray, i: int, length: int, now_ns: float) -> bool:
    """Whether the i-th queue has room for a frame."""
    is_counted = channel["limit_packets"] > 0 or channel["limit_bytes"] > 0
    if channel["scheduler"] == FIFO and not (is_counted or channel["trace_at"]):
        return fits_in_fifo(channel, queues[i]["bytes"] + length, now_ns)
    if is_fair(channel) and not (is_counted and i == len(queues) - 1):
        return queues[i]["bytes"] + length <= queues[i]["limit"]
    return _has_room(channel, queues[i], length)


@helper
def _service_ns(channel: np.void, queue: np.void, length: int) -> float:
    """How long a frame takes at its queue's share of the link."""
    return length * channel["ns_per_byte"] / queue["share"]


@helper
def enqueue(
    channel: np.void, queues: NDArray, i: int, waiting: NDArray, slot: int, now_ns: float
) -> None:
    """Add a slot to the i-th queue. `waiting[slot]` has its length."""
    length = waiting[slot]["length"]
    queue = queues[i]
    if channel["scheduler"] == WFQ:
        _follow_fluid(channel, queues, now_ns)
    if channel["scheduler"] == WFQ or channel["scheduler"] == SCFQ:
        start = max(queue["finish"], channel["virtual"])
        queue["finish"] = start + _service_ns(channel, queue, length)
        waiting[slot]["finish"] = queue["finish"]
    if queue["bytes"]:
        waiting[queue["last"]]["next"] = slot
        waiting[slot]["previous"] = queue["last"]
    else:
        queue["first"] = slot
    waiting[slot]["overflows"] = queue["overflows"]
    queue["last"] = slot
    queue["bytes"] += length
    queue["packets"] += 1
    channel["backlog"] += 1


@helper
def remove(channel: np.void, queue: np.void, waiting: NDArray, slot: int) -> None:
    """Take a slot out of a queue, wherever it stands. Those behind it move up."""
    leaving = waiting[slot]
    if channel["scheduler"] == WFQ or channel["scheduler"] == SCFQ:
        saved_ns = _service_ns(channel, queue, leaving["length"])
        queue["finish"] -= saved_ns
        behind = queue["last"]
        while behind != slot:
            waiting[behind]["finish"] -= saved_ns
            behind = waiting[behind]["previous"]
    if slot == queue["first"]:
        queue["first"] = leaving["next"]
    else:
        waiting[leaving["previous"]]["next"] = leaving["next"]
    if slot == queue["last"]:
        queue["last"] = leaving["previous"]
    else:
        waiting[leaving["next"]]["previous"] = leaving["previous"]
    queue["bytes"] -= leaving["length"]
    queue["packets"] -= 1
    channel["backlog"] -= 1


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
def dequeue(channel: np.void, queues: NDArray, waiting: NDArray) -> tuple[int, int]:
    """The slot to send next, and how many are left in its queue. There must be a backlog."""
    chosen = len(queues) - 1
    earliest = np.inf
    if channel["scheduler"] == FIFO or channel["scheduler"] == STRICT_PRIORITY:
        while not queues[chosen]["bytes"]:
            chosen -= 1
    elif channel["scheduler"] == DRR or channel["scheduler"] == WEIGHTED_DRR:
        chosen = _by_deficit(channel, queues, waiting)
    else:
        for i in range(len(queues)):
            if queues[i]["bytes"] and waiting[queues[i]["first"]]["finish"] < earliest:
                chosen = i
                earliest = waiting[queues[i]["first"]]["finish"]
    if channel["scheduler"] == SCFQ:
        channel["virtual"] = earliest
    queue = queues[chosen]
    slot = queue["first"]
    queue["first"] = waiting[slot]["next"]
    queue["bytes"] -= waiting[slot]["length"]
    if not queue["bytes"]:
        queue["deficit"] = 0.0
    queue["packets"] -= 1
    channel["backlog"] -= 1
    return slot, queue["packets"]


@helper
def bytes_ahead(channel: np.void, queues: NDArray, i: int) -> float:
    """What would be sent before a frame that joined the i-th queue, if no other came.

    Under DRR it is an estimate, as if the queues drained evenly in the ratio of their weights.
    """
    ahead = 0.0
    for j in range(len(queues)):
        if channel["scheduler"] == WEIGHTED_DRR:
            its_share = queues[i]["bytes"] * queues[j]["quantum"] / queues[i]["quantum"]
            ahead += min(float(queues[j]["bytes"]), its_share)
        elif j >= i:
            ahead += queues[j]["bytes"]
    return ahead


@helper
def _opportunity_ns(channel: np.void, number: int) -> int:
    times_ms = int64s_at(channel["trace_at"])
    repeats, place = divmod(number, channel["trace_length"])
    period_ms = times_ms[channel["trace_length"] - 1]
    return channel["trace_origin_ns"] + (repeats * period_ms + times_ms[place]) * 1_000_000


@helper
def _first_opportunity_after(channel: np.void, time_ns: int) -> int:
    """By bisection, within the repeat of the trace that the time falls in."""
    period_ns = int64s_at(channel["trace_at"])[channel["trace_length"] - 1] * 1_000_000
    low = (time_ns - channel["trace_origin_ns"]) // period_ns * channel["trace_length"]
    high = low + channel["trace_length"] - 1
    while low < high:
        middle = (low + high) // 2
        if _opportunity_ns(channel, middle) > time_ns:
            high = middle
        else:
            low = middle + 1
    return low


@helper
def use_opportunities(channel: np.void, length: int, waiting_since_ns: int) -> int:
    """When a channel's trace has delivered the last byte of a frame. As in Mahimahi, frames share
    an opportunity and may span several, and the bytes that find nothing waiting are wasted."""
    if _opportunity_ns(channel, channel["opportunity"]) <= waiting_since_ns:
        channel["opportunity"] = _first_opportunity_after(channel, waiting_since_ns)
        channel["opportunity_bytes"] = OPPORTUNITY_BYTES
    channel["opportunity_bytes"] -= max(length - _UNCOUNTED_BYTES, 1)
    while channel["opportunity_bytes"] < 0:
        channel["opportunity"] += 1
        channel["opportunity_bytes"] += OPPORTUNITY_BYTES
    return _opportunity_ns(channel, channel["opportunity"])


def lay_out_queues(
    channels: NDArray,
    by_priority: bool,
    scheduler: str,
    reserved: Sequence[Reserved],
    overhead_bytes: int,
    weights: Sequence[float] = (),
) -> NDArray:
    """Give these channels their schedulers, and return all their queues. Shape them first.

    `weights`, one for each priority, make it DRR that chooses among the queues `by_priority`.
    Those with a rate and reserved flows get `scheduler`, unless that is FIFO.
    """
    each = PRIORITIES if by_priority else 1
    channels["scheduler"] = WEIGHTED_DRR if weights else STRICT_PRIORITY if by_priority else FIFO
    channels["first_queue"], channels["queues"] = each * np.arange(len(channels)), each
    by_channel: dict[int, list[Reserved]] = {}
    for flow in reserved if scheduler != "fifo" else ():
        if channels[flow.arc]["ns_per_byte"]:
            by_channel.setdefault(flow.arc, []).append(flow)
    plain, rows = np.zeros(each * len(channels), QUEUE), list[tuple[float, ...]]()
    if weights:  # the largest quantum is a frame, so that no turn outlasts a short queue
        plain["quantum"] = np.tile(weights, len(channels)) * _FULL_FRAME_BYTES / max(weights)
    for index, flows in by_channel.items():
        channel = channels[index]
        channel["scheduler"] = SCHEDULERS.index(scheduler)
        channel["first_queue"], channel["queues"] = len(plain) + len(rows), len(flows) + 1
        shares = [flow.rate_mbps * channel["ns_per_byte"] / 8e3 for flow in flows]
        per_share = (1500 + overhead_bytes) / min(shares)  # the least quantum is a packet
        rest = 1 - sum(shares)
        limits = [(flow.port, flow.buffer_bytes) for flow in flows]
        shared_bytes = (channel["limit_ns"] or QUEUE_NS) * rest / channel["ns_per_byte"]
        limits.append((0, int(max(shared_bytes, 0 if channel["limit_ns"] else QUEUE_BYTES))))
        for share, (port, limit) in zip([*shares, rest], limits, strict=True):
            rows.append((share, 0, share * per_share, 0, port, limit, 0, 0, 0, 0, 0))
    return np.concatenate([plain, np.array(rows, QUEUE)])
