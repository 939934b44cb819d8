"""Decides whether a frame leaves its port at once, waits in a queue, or is dropped.

Every frame comes through `offer`. `queueing` has the queues themselves, and their schedulers.
"""

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper, kernel
from qroute.testbed.engine import abi
from qroute.testbed.links import contention, queueing
from qroute.testbed.links.classify import flow_port, priority_in_frame
from qroute.testbed.links.fabric import (
    CHANNEL_OF,
    CUTS,
    ENTERED_NS,
    MEMO,
    NOT_FREE,
    TRAIL_CELL,
    Fabric,
)
from qroute.testbed.links.losses import lose_on, uniform
from qroute.testbed.links.sending import add_event, launch, needs_no_queue, note_arc, queues_of
from qroute.testbed.links.trails import QUEUE_FULL

_FLOW_SHIFT = 32  # a generated packet's MEMO has the number of its flow above these bits


@helper
def offer(fabric: Fabric, index: int, slot: int, now_ns: int) -> None:
    """A slot that is `WAITING` still has its egress to run."""
    channel = fabric.channels[index]
    packet = fabric.packets[slot]
    packet[CHANNEL_OF] = index
    packet[CUTS] = channel["cuts"]
    packet[ENTERED_NS] = now_ns
    is_idle = not channel["backlog"] and channel["busy_until_ns"] <= now_ns
    goes_now = (
        channel["cut"] or not channel["ns_per_byte"] or (is_idle and not queueing.is_fair(channel))
    )
    if not goes_now and needs_no_queue(fabric, channel):
        awaits_egress = packet[abi.STAGE] == abi.WAITING
        length = fabric.phvs[slot, abi.QUEUED_LENGTH] if awaits_egress else packet[abi.LENGTH]
        goes_now = not channel["backlog"] and queueing.fits_in_fifo(channel, length, float(now_ns))
    if goes_now:
        if packet[abi.STAGE] == abi.WAITING:
            fabric.phvs[slot, abi.ENQUEUE_DEPTH] = fabric.phvs[slot, abi.DEQUEUE_DEPTH] = 0
        launch(fabric, index, slot, float(now_ns))
    else:
        _enqueue(fabric, index, slot, float(now_ns))


@kernel
def _make_room(
    channel: np.void, queues: NDArray, i: int, waiting: NDArray, newcomer: int, now_ns: float
) -> int:
    """The slot that the full i-th queue loses: the newcomer, or one that this takes out of it."""
    channel["keeps_queue"] = True  # only a frame that really waits can still be lost
    contenders = contention.count_contenders(queues[i], waiting, newcomer)
    queues[i]["overflows"] += 1
    if not contenders:
        return newcomer
    length = waiting[newcomer]["length"]
    draw = uniform(channel)
    loser = contention.draw_loser(channel, queues, i, waiting, contenders, length, now_ns, draw)
    if loser == contention.NOBODY:
        return newcomer
    queueing.remove(channel, queues[i], waiting, loser)
    return loser


@kernel
def _enqueue(fabric: Fabric, index: int, slot: int, now_ns: float) -> None:
    channel = fabric.channels[index]
    packet = fabric.packets[slot]
    queues = fabric.queues[queues_of(channel)]
    phv = fabric.phvs[slot]
    if packet[abi.STAGE] != abi.WAITING:
        phv[abi.QUEUED_LENGTH] = packet[abi.LENGTH]
    if packet[abi.STAGE] != abi.WAITING and packet[abi.STAGE] != abi.CLASSIFIED:
        phv[abi.PRIORITY] = priority_in_frame(fabric, slot)
    length = phv[abi.QUEUED_LENGTH]
    port = flow_port(fabric, slot) if queueing.is_fair(channel) else queueing.NOT_A_FLOW
    i = queueing.choose_queue(channel, queues, port, phv[abi.PRIORITY])
    newcomer = fabric.waiting[slot]
    newcomer["length"] = length
    newcomer["flow"] = packet[MEMO] >> _FLOW_SHIFT if packet[TRAIL_CELL] else queueing.NOT_GENERATED
    if port != queueing.OAM and not queueing.fits(channel, queues, i, length, now_ns):
        loser = _make_room(channel, queues, i, fabric.waiting, slot, now_ns)
        note_arc(fabric, index, loser)
        lose_on(fabric, channel, loser, QUEUE_FULL)
        if loser == slot:
            return
    fabric.free_ns[index] = NOT_FREE
    phv[abi.ENQUEUE_DEPTH] = queues[i]["packets"]
    queueing.enqueue(channel, queues, i, fabric.waiting, slot, now_ns)
    if channel["serving"]:
        return
    if channel["busy_until_ns"] <= now_ns:
        send_next(fabric, index)
    else:
        channel["serving"] = True
        add_event(fabric, np.floor(channel["busy_until_ns"]), -1 - index)


@kernel
def send_next(fabric: Fabric, index: int) -> None:
    """There must be a backlog. A channel is `serving` while an event will bring it back here."""
    channel = fabric.channels[index]
    slot, left = queueing.dequeue(channel, fabric.queues[queues_of(channel)], fabric.waiting)
    fabric.phvs[slot, abi.DEQUEUE_DEPTH] = left
    start_ns = max(channel["busy_until_ns"], float(fabric.packets[slot, ENTERED_NS]))
    launch(fabric, index, slot, start_ns)
    channel["serving"] = channel["backlog"] > 0
    if channel["serving"]:
        add_event(fabric, np.floor(max(channel["busy_until_ns"], start_ns)), -1 - index)
