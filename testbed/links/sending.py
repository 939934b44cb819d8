"""Sends a frame along a channel: it is serialised, delayed, and perhaps lost.

`launch` is the last place where a frame is at its port, with its egress done.
"""

import numpy as np
from numpy.typing import NDArray

from qroute.support.heap import push
from qroute.support.jit import helper, int64, kernel
from qroute.testbed.engine import datapaths
from qroute.testbed.engine.abi import LENGTH, STAGE, WAITING
from qroute.testbed.links import queueing
from qroute.testbed.links.classify import is_oam
from qroute.testbed.links.fabric import (
    ARCS,
    BEHIND,
    DUE_NS,
    ENTERED_NS,
    NOT_FREE,
    QUEUED,
    SEES_QUEUES,
    SERIAL,
    TIE,
    TRAIL_CELL,
    Fabric,
    extend_trail,
)
from qroute.testbed.links.losses import draw_loss, lose_on, uniform
from qroute.testbed.links.switching import run_program
from qroute.testbed.links.trails import LINK_DOWN, LINK_LOSS


@helper
def needs_no_queue(fabric: Fabric, channel: np.void) -> bool:
    """Under FIFO, a frame's time of sending is known when it comes. If egress cannot tell the
    difference, it runs at once, which saves an event and a copy of the PHV."""
    is_watched = fabric.state[SEES_QUEUES] or fabric.code[channel["source"], datapaths.SEES_QUEUES]
    return channel["scheduler"] == queueing.FIFO and not (is_watched or channel["keeps_queue"])


@helper
def add_event(fabric: Fabric, due_ns: float, item: int) -> None:
    """`item` is as in `Fabric.events`. Events of one instant keep their order."""
    state = fabric.state
    state[SERIAL] += 1
    state[QUEUED] = push(fabric.events, state[QUEUED], due_ns, float(state[SERIAL]), item)


@helper
def note_arc(fabric: Fabric, index: int, slot: int) -> None:
    """Add a channel to a frame's trail, if it joins two routers."""
    if index < fabric.state[ARCS]:
        extend_trail(fabric, slot, index)


@helper
def queues_of(channel: np.void) -> slice:
    """Where a channel's queues lie in `Fabric.queues`."""
    return slice(channel["first_queue"], channel["first_queue"] + channel["queues"])


@helper
def launch(fabric: Fabric, index: int, slot: int, start_ns: float) -> None:
    """Run egress if it is still to run, and send the frame."""
    channel = fabric.channels[index]
    if fabric.packets[slot, STAGE] == WAITING and run_program(fabric, slot, int64(start_ns)) < 0:
        return
    note_arc(fabric, index, slot)
    if channel["cut"]:
        lose_on(fabric, channel, slot, LINK_DOWN)
        return
    sending_ns = fabric.packets[slot, LENGTH] * channel["ns_per_byte"]
    free_ns = max(start_ns, channel["busy_until_ns"])
    sent_ns = free_ns + sending_ns
    if channel["keeps_queue"] and channel["trace_at"]:
        sent_ns = max(free_ns, _send_by_trace(channel, fabric.queues, fabric.packets, slot))
    channel["busy_until_ns"] = sent_ns
    delay_ns = channel["delay_ns"]
    if not needs_no_queue(fabric, channel):
        must_queue = channel["backlog"] or queueing.is_fair(channel)
        fabric.free_ns[index] = NOT_FREE if must_queue else int64(np.ceil(sent_ns))
    channel["busy_ns"] += sending_ns
    channel["bytes"] += fabric.packets[slot, LENGTH]
    channel["packets"] += fabric.packets[slot, TRAIL_CELL] != 0 or not is_oam(fabric, slot)
    if channel["loss"] > 0 and draw_loss(fabric, channel, slot):
        lose_on(fabric, channel, slot, LINK_LOSS)
        return
    if channel["jitter_ns"] > 0:
        delay_ns = max(delay_ns + (uniform(channel) - 0.5) * channel["jitter_ns"], 0.0)
    channel["last_due_ns"] = max(np.rint(sent_ns + delay_ns), channel["last_due_ns"])
    packet = fabric.packets[slot]
    ahead = channel["last"]
    channel["last"] = slot
    packet[BEHIND] = -1
    if ahead < 0:
        add_event(fabric, channel["last_due_ns"], slot)
    else:  # a channel keeps order, so only its first frame need be in the heap
        fabric.state[SERIAL] += 1
        row = fabric.packets[ahead]
        row[DUE_NS] = channel["last_due_ns"]
        row[TIE] = fabric.state[SERIAL]
        row[BEHIND] = slot


@kernel
def _send_by_trace(channel: np.void, queues: NDArray, packets: NDArray, slot: int) -> float:
    """When the frame has left. One that overtakes others may use the opportunity that they met."""
    waiting_since_ns = packets[slot, ENTERED_NS]
    for queue in queues[queues_of(channel)]:
        if queue["packets"]:
            waiting_since_ns = min(waiting_since_ns, packets[queue["first"], ENTERED_NS])
    return float(queueing.use_opportunities(channel, packets[slot, LENGTH], waiting_since_ns))
