"""Moves the frames of a fabric, event by event: off their channel, into a switch, and on.

A driver puts frames in with `transmit`, and calls `step` for each event. A frame's way is
`traffic_manager` (its port's queues), `sending` (the channel), and `switching` (the next program).
"""

import math

from qroute.support.heap import drop_first, replace_first
from qroute.support.jit import helper, int64, kernel
from qroute.support.native import address_of, int32s_at, int64s_at, prefetch
from qroute.testbed.engine import abi, datapaths
from qroute.testbed.links.captures import RECORD_BYTES, capture_frame
from qroute.testbed.links.classify import is_oam
from qroute.testbed.links.fabric import (
    ARCS,
    AT_INSTANT,
    BEHIND,
    CHANNEL_OF,
    COPIES,
    CUTS,
    DUE_NS,
    ENTERED_NS,
    HOPS,
    INSTANT_NS,
    OAM_STAMP_AT,
    QUEUED,
    SINK,
    STARVED,
    TIE,
    TRAIL_CELL,
    Fabric,
    frame_at,
    in_flight_at_most,
)
from qroute.testbed.links.losses import lose, lose_on
from qroute.testbed.links.switching import run_program
from qroute.testbed.links.traffic_manager import offer, send_next
from qroute.testbed.links.trails import LINK_DOWN, LOOP, MISDELIVERED

_MOST_TTL = 256


@helper
def transmit(fabric: Fabric, index: int, slot: int, now_ns: int) -> None:
    """Put a finished frame on a channel: it queues, is serialised, and may be lost on the way."""
    fabric.packets[slot, abi.STAGE] = abi.STRAIGHT
    offer(fabric, index, slot, now_ns)


@kernel
def _forward_copies(fabric: Fabric) -> None:
    """Each may make more. The outbox is emptied only at the end, so its size bounds the work."""
    done = 0
    while done < fabric.state[COPIES]:
        slot = fabric.copies[done]
        done += 1
        packet = fabric.packets[slot]
        if packet[abi.STAGE] == abi.RETURNING and run_program(fabric, slot, packet[abi.NOW_NS]) < 0:
            continue
        if packet[abi.STAGE] == abi.DIGEST:
            packet[abi.STAGE] = abi.STRAIGHT
            _forward(fabric, slot, abi.DIGEST_PORT)
        else:
            _forward(fabric, slot, fabric.phvs[slot, abi.EGRESS_PORT])
    fabric.state[COPIES] = 0


@helper
def _forward(fabric: Fabric, slot: int, port: int) -> None:
    """Egress runs even for a port that leads nowhere, since it may send the packet round."""
    packet = fabric.packets[slot]
    index = int64(fabric.exits[packet[abi.SWITCH], port])
    if index >= 0:
        offer(fabric, index, slot, packet[abi.NOW_NS])
        return
    if packet[abi.STAGE] == abi.WAITING:
        fabric.phvs[slot, abi.ENQUEUE_DEPTH] = fabric.phvs[slot, abi.DEQUEUE_DEPTH] = 0
        if run_program(fabric, slot, packet[abi.NOW_NS]) < 0:
            return
    lose(fabric, slot, MISDELIVERED)


@helper
def next_due_ns(fabric: Fabric) -> float:
    """When the next event is due, or infinity."""
    return fabric.events.key[0] if fabric.state[QUEUED] else math.inf


@helper
def next_to_send(fabric: Fabric) -> int:
    """If the next event takes a frame out of a queue, its channel; else -1."""
    if not fabric.state[QUEUED] or fabric.events.item[0] >= 0:
        return -1
    return -1 - fabric.events.item[0]


@helper
def next_to_deliver(fabric: Fabric) -> int:
    """If the next event is a frame's arrival, its channel; else -1."""
    if not fabric.state[QUEUED] or fabric.events.item[0] < 0:
        return -1
    return fabric.packets[fabric.events.item[0], CHANNEL_OF]


@helper
def next_to_choose(fabric: Fabric) -> int:
    """If the next event is a scheduler's choice among several queues, its channel; else -1."""
    index = next_to_send(fabric)
    return index if index >= 0 and fabric.channels[index]["queues"] > 1 else -1


@helper
def _warm(fabric: Fabric, slot: int) -> None:
    """A frame that was long in flight has left the cache. Its headers lie round `HEADROOM`."""
    row = address_of(fabric.packets[slot])
    frame = address_of(fabric.buffers[slot]) + abi.HEADROOM
    for address in (row, row + 64, frame - 40, frame + 24):
        prefetch(address)


@helper
def step(fabric: Fabric) -> int:
    """Deliver the earliest frame. At a sink, return its slot, to be released; otherwise -1."""
    state = fabric.state
    slot = fabric.events.item[0]
    now_ns = int64(fabric.events.key[0])
    if slot < 0 or fabric.packets[slot, BEHIND] < 0:
        state[QUEUED] = drop_first(fabric.events, state[QUEUED])
    if slot < 0:
        _serve_queue(fabric, -1 - slot, now_ns)
        return -1
    packet = fabric.packets[slot]
    channel = fabric.channels[packet[CHANNEL_OF]]
    if packet[BEHIND] < 0:
        channel["last"] = -1
    else:
        due_ns = float(packet[DUE_NS])
        tie = float(packet[TIE])
        replace_first(fabric.events, state[QUEUED], due_ns, tie, packet[BEHIND])
        _warm(fabric, packet[BEHIND])
    if packet[CUTS] != channel["cuts"]:
        lose_on(fabric, channel, slot, LINK_DOWN)
        return -1
    if packet[TRAIL_CELL]:
        prefetch(packet[TRAIL_CELL])
    if state[OAM_STAMP_AT] and packet[CHANNEL_OF] < state[ARCS] and is_oam(fabric, slot):
        _stamp(fabric, slot, now_ns)
    packet[abi.SWITCH] = channel["switch"]
    packet[abi.PORT] = channel["port"]
    packet[abi.NOW_NS] = now_ns
    if channel["capture_fd"] >= 0 and packet[abi.START] >= RECORD_BYTES:
        capture_frame(fabric, channel["capture_fd"], slot, now_ns)
    if channel["switch"] == SINK:
        return slot
    state[HOPS] += 1
    if _is_looping(fabric, now_ns):
        lose(fabric, slot, LOOP)
        return -1
    packet[abi.STAGE] = abi.QUEUEABLE
    port = run_program(fabric, slot, now_ns)
    if state[COPIES]:
        _forward_copies(fabric)  # a clone or a digest leaves before its packet
    if port >= 0:
        _forward(fabric, slot, port)
    _empty_outbox(fabric, channel["switch"])
    return -1


@helper
def _empty_outbox(fabric: Fabric, switch: int) -> None:
    if fabric.state[COPIES]:
        _forward_copies(fabric)
    context_at = fabric.code[switch, datapaths.CONTEXT]
    if context_at:
        int64s_at(context_at)[abi.OUTBOX_USED] = 0


@helper
def _serve_queue(fabric: Fabric, index: int, now_ns: int) -> None:
    """In a loop, the outbox is not emptied, so that the program soon makes no more clones."""
    send_next(fabric, index)
    if _is_looping(fabric, now_ns):
        _forward_copies(fabric)
    else:
        _empty_outbox(fabric, fabric.channels[index]["source"])


@helper
def _is_looping(fabric: Fabric, now_ns: int) -> bool:
    """Whether more has happened at this instant than paths can explain. Round links without delay,
    a frame that nothing drops would keep the clock from ever moving on."""
    state = fabric.state
    if now_ns != state[INSTANT_NS]:
        state[INSTANT_NS] = now_ns
        state[AT_INSTANT] = 0
        return False
    state[AT_INSTANT] += 1
    longest_path = max(_MOST_TTL, 16 * len(fabric.code))
    return state[STARVED] > 0 or state[AT_INSTANT] > longest_path * in_flight_at_most(fabric)


@helper
def _stamp(fabric: Fabric, slot: int, now_ns: int) -> None:
    """Write into an OAM frame how long the link took, as a transparent clock does in PTP."""
    at = fabric.state[OAM_STAMP_AT]
    if fabric.packets[slot, abi.LENGTH] >= at + 4:
        took_us = (now_ns - fabric.packets[slot, ENTERED_NS]) // 1000
        int32s_at(frame_at(fabric, slot) + at)[0] = 1 + min(took_us, 2**31 - 2)
