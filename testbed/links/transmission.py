"""Moves the frames of a fabric: through a port's queues, along its channel, and into a switch."""

import math

import numpy as np
from numpy.typing import NDArray

from qroute.support.heap import drop_first, push, replace_first
from qroute.support.jit import helper, int64, kernel
from qroute.support.native import (
    address_of,
    call,
    int32s_at,
    int64s_at,
    memcpy,
    prefetch,
    write,
)
from qroute.testbed.engine import abi, datapaths
from qroute.testbed.engine.abi import (
    DEQUEUE_DEPTH,
    ENQUEUE_DEPTH,
    HEADROOM,
    LENGTH,
    NOW_NS,
    PORT,
    PRIORITY,
    QUEUEABLE,
    QUEUED_LENGTH,
    STAGE,
    START,
    STRAIGHT,
    SWITCH,
    WAITING,
)
from qroute.testbed.engine.hashes import SPLIT_MIX_STEP, split_mix
from qroute.testbed.links import contention, queueing
from qroute.testbed.links.classify import flow_port, is_oam, priority_in_frame
from qroute.testbed.links.fabric import (
    ARCS,
    AT_INSTANT,
    BEHIND,
    CHANNEL_OF,
    COPIES,
    CUTS,
    DUE_NS,
    ENTERED_NS,
    EPOCH_NS,
    FAILED_CAPTURE,
    HOPS,
    INSTANT_NS,
    MEMO,
    NOT_FREE,
    OAM_STAMP_AT,
    QUEUED,
    SEES_QUEUES,
    SERIAL,
    SINK,
    STARVED,
    TIE,
    TORN_BYTES,
    TRAIL_CELL,
    Fabric,
    allocate,
    extend_trail,
    frame_at,
    in_flight_at_most,
    release,
)
from qroute.testbed.links.trails import (
    BY_PROGRAM,
    LINK_DOWN,
    LINK_LOSS,
    LOOP,
    MISDELIVERED,
    QUEUE_FULL,
)

_MOST_TTL = 256
_FLOW_SHIFT = 32  # a generated packet's MEMO has the number of its flow above these bits
_RECORD_BYTES = 16  # before each frame of a pcap file, in these four words
_SECONDS, _NANOSECONDS, _KEPT_LENGTH, _WIRE_LENGTH = range(4)


@helper
def _lose(fabric: Fabric, slot: int, cause: int) -> None:
    extend_trail(fabric, slot, cause)
    release(fabric, slot)


@helper
def _lose_on(fabric: Fabric, channel: np.void, slot: int, cause: int) -> None:
    if not is_oam(fabric, slot):
        channel["dropped"] += 1
        channel["overflowed"] += cause == QUEUE_FULL
    if fabric.packets[slot, CHANNEL_OF] >= fabric.state[ARCS]:
        extend_trail(fabric, slot, fabric.packets[slot, CHANNEL_OF])
    _lose(fabric, slot, cause)


@helper
def _uniform(channel: np.void) -> float:
    """SplitMix64. Each channel has its own stream, so traffic elsewhere does not disturb it."""
    channel["random"] += SPLIT_MIX_STEP
    return (split_mix(channel["random"]) >> 11 & (2**53 - 1)) / 2.0**53


@helper
def _is_lost(fabric: Fabric, channel: np.void, slot: int) -> bool:
    """A burst is counted in frames, so among the OAM frames of an idle link it would last for
    seconds. They stay out of the chain, and meet its mean loss."""
    draw = _uniform(channel)
    if not channel["loss_after_pass"] or is_oam(fabric, slot):
        return draw < channel["loss"]
    is_lost = draw < channel["next_loss"]
    channel["next_loss"] = channel["loss_after_loss"] if is_lost else channel["loss_after_pass"]
    return is_lost


@helper
def transmit(fabric: Fabric, index: int, slot: int, now_ns: int) -> None:
    """Put a finished frame on a channel: it queues, is serialised, and may be lost on the way."""
    fabric.packets[slot, STAGE] = STRAIGHT
    _offer(fabric, index, slot, now_ns)


@helper
def _needs_no_queue(fabric: Fabric, channel: np.void) -> bool:
    """Under FIFO, a frame's time of sending is known when it comes. If egress cannot tell the
    difference, it runs at once, which saves an event and a copy of the PHV."""
    is_watched = fabric.state[SEES_QUEUES] or fabric.code[channel["source"], datapaths.SEES_QUEUES]
    return channel["scheduler"] == queueing.FIFO and not (is_watched or channel["keeps_queue"])


@helper
def _offer(fabric: Fabric, index: int, slot: int, now_ns: int) -> None:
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
    if not goes_now and _needs_no_queue(fabric, channel):
        length = fabric.phvs[slot, QUEUED_LENGTH] if packet[STAGE] == WAITING else packet[LENGTH]
        goes_now = not channel["backlog"] and queueing.fits_in_fifo(channel, length, float(now_ns))
    if goes_now:
        if packet[STAGE] == WAITING:
            fabric.phvs[slot, ENQUEUE_DEPTH] = fabric.phvs[slot, DEQUEUE_DEPTH] = 0
        _launch(fabric, index, slot, float(now_ns))
    else:
        _enqueue(fabric, index, slot, float(now_ns))


@helper
def _add_event(fabric: Fabric, due_ns: float, item: int) -> None:
    state = fabric.state
    state[SERIAL] += 1
    state[QUEUED] = push(fabric.events, state[QUEUED], due_ns, float(state[SERIAL]), item)


@helper
def _note_arc(fabric: Fabric, index: int, slot: int) -> None:
    if index < fabric.state[ARCS]:
        extend_trail(fabric, slot, index)


@helper
def _run_program(fabric: Fabric, slot: int, now_ns: int) -> int:
    """The egress port. Below zero, the program has not kept the packet, and its slot is gone."""
    packet = fabric.packets[slot]
    packet[NOW_NS] = now_ns
    code = fabric.code[packet[SWITCH]]
    outbox = int64s_at(code[datapaths.CONTEXT])
    first = outbox[abi.OUTBOX_USED]
    port = call(code[datapaths.FUNCTION], code[datapaths.CONTEXT], address_of(packet))
    if outbox[abi.OUTBOX_USED] > first:
        _take_copies(fabric, slot, code[datapaths.CONTEXT], first)
    if port == abi.REPLACED:
        release(fabric, slot)
    elif port < 0:
        _lose(fabric, slot, BY_PROGRAM - _drop_reason(fabric, packet[SWITCH]))
    return port


@kernel
def _take_copies(fabric: Fabric, parent: int, context_at: int, first: int) -> None:
    """Give slots to what a packet has put into the outbox. They wait in `fabric.copies`."""
    context = int64s_at(context_at)
    for i in range(first, context[abi.OUTBOX_USED]):
        record = int64s_at(context[abi.OUTBOX_AT] + i * context[abi.RECORD_BYTES])
        slot = allocate(fabric)
        if slot < 0:
            return
        packet = fabric.packets[slot]
        for word in (SWITCH, PORT, NOW_NS, START, LENGTH, STAGE):
            packet[word] = record[word]
        memcpy(frame_at(fabric, slot), record[abi.BUFFER] + record[START], record[LENGTH])
        if record[STAGE] != abi.DIGEST:
            memcpy(packet[abi.PHV], record[abi.PHV], record[abi.BUFFER] - record[abi.PHV])
            packet[TRAIL_CELL] = fabric.packets[parent, TRAIL_CELL]
            packet[MEMO] = fabric.packets[parent, MEMO]
            fabric.trail_of[slot] = fabric.trail_of[parent]
        _put_off(fabric, slot)


@helper
def _put_off(fabric: Fabric, slot: int) -> None:
    fabric.copies[fabric.state[COPIES]] = slot
    fabric.state[COPIES] += 1


@kernel
def _forward_copies(fabric: Fabric) -> None:
    """Each may make more. The outbox is emptied only at the end, so its size bounds the work."""
    done = 0
    while done < fabric.state[COPIES]:
        slot = fabric.copies[done]
        done += 1
        packet = fabric.packets[slot]
        if packet[STAGE] == abi.RETURNING and _run_program(fabric, slot, packet[NOW_NS]) < 0:
            continue
        if packet[STAGE] == abi.DIGEST:
            packet[STAGE] = STRAIGHT
            _forward(fabric, slot, abi.DIGEST_PORT)
        else:
            _forward(fabric, slot, fabric.phvs[slot, abi.EGRESS_PORT])
    fabric.state[COPIES] = 0


@helper
def _forward(fabric: Fabric, slot: int, port: int) -> None:
    """Egress runs even for a port that leads nowhere, since it may send the packet round."""
    packet = fabric.packets[slot]
    index = int64(fabric.exits[packet[SWITCH], port])
    if index >= 0:
        _offer(fabric, index, slot, packet[NOW_NS])
        return
    if packet[STAGE] == WAITING:
        fabric.phvs[slot, ENQUEUE_DEPTH] = fabric.phvs[slot, DEQUEUE_DEPTH] = 0
        if _run_program(fabric, slot, packet[NOW_NS]) < 0:
            return
    _lose(fabric, slot, MISDELIVERED)


@helper
def _launch(fabric: Fabric, index: int, slot: int, start_ns: float) -> None:
    """Run egress if it is still to run, and send the frame."""
    channel = fabric.channels[index]
    if fabric.packets[slot, STAGE] == WAITING and _run_program(fabric, slot, int64(start_ns)) < 0:
        return
    _note_arc(fabric, index, slot)
    if channel["cut"]:
        _lose_on(fabric, channel, slot, LINK_DOWN)
        return
    sending_ns = fabric.packets[slot, LENGTH] * channel["ns_per_byte"]
    free_ns = max(start_ns, channel["busy_until_ns"])
    sent_ns = free_ns + sending_ns
    if channel["keeps_queue"] and channel["trace_at"]:
        sent_ns = max(free_ns, _send_by_trace(channel, fabric.queues, fabric.packets, slot))
    channel["busy_until_ns"] = sent_ns
    delay_ns = channel["delay_ns"]
    if not _needs_no_queue(fabric, channel):
        must_queue = channel["backlog"] or queueing.is_fair(channel)
        fabric.free_ns[index] = NOT_FREE if must_queue else int64(np.ceil(sent_ns))
    channel["busy_ns"] += sending_ns
    channel["bytes"] += fabric.packets[slot, LENGTH]
    channel["packets"] += fabric.packets[slot, TRAIL_CELL] != 0 or not is_oam(fabric, slot)
    if channel["loss"] > 0 and _is_lost(fabric, channel, slot):
        _lose_on(fabric, channel, slot, LINK_LOSS)
        return
    if channel["jitter_ns"] > 0:
        delay_ns = max(delay_ns + (_uniform(channel) - 0.5) * channel["jitter_ns"], 0.0)
    channel["last_due_ns"] = max(np.rint(sent_ns + delay_ns), channel["last_due_ns"])
    packet = fabric.packets[slot]
    ahead = channel["last"]
    channel["last"] = slot
    packet[BEHIND] = -1
    if ahead < 0:
        _add_event(fabric, channel["last_due_ns"], slot)
    else:  # a channel keeps order, so only its first frame need be in the heap
        fabric.state[SERIAL] += 1
        row = fabric.packets[ahead]
        row[DUE_NS] = channel["last_due_ns"]
        row[TIE] = fabric.state[SERIAL]
        row[BEHIND] = slot


@helper
def _queues_of(channel: np.void) -> slice:
    return slice(channel["first_queue"], channel["first_queue"] + channel["queues"])


@kernel
def _send_by_trace(channel: np.void, queues: NDArray, packets: NDArray, slot: int) -> float:
    """When the frame has left. One that overtakes others may use the opportunity that they met."""
    waiting_since_ns = packets[slot, ENTERED_NS]
    for queue in queues[_queues_of(channel)]:
        if queue["packets"]:
            waiting_since_ns = min(waiting_since_ns, packets[queue["first"], ENTERED_NS])
    return float(queueing.use_opportunities(channel, packets[slot, LENGTH], waiting_since_ns))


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
    draw = _uniform(channel)
    loser = contention.draw_loser(channel, queues, i, waiting, contenders, length, now_ns, draw)
    if loser == contention.NOBODY:
        return newcomer
    queueing.remove(channel, queues[i], waiting, loser)
    return loser


@kernel
def _enqueue(fabric: Fabric, index: int, slot: int, now_ns: float) -> None:
    channel = fabric.channels[index]
    packet = fabric.packets[slot]
    queues = fabric.queues[_queues_of(channel)]
    phv = fabric.phvs[slot]
    if packet[STAGE] != WAITING:
        phv[QUEUED_LENGTH] = packet[LENGTH]
        phv[PRIORITY] = priority_in_frame(fabric, slot)
    length = phv[QUEUED_LENGTH]
    port = flow_port(fabric, slot) if queueing.is_fair(channel) else queueing.NOT_A_FLOW
    i = queueing.choose_queue(channel, queues, port, phv[PRIORITY])
    newcomer = fabric.waiting[slot]
    newcomer["length"] = length
    newcomer["flow"] = packet[MEMO] >> _FLOW_SHIFT if packet[TRAIL_CELL] else queueing.NOT_GENERATED
    if port != queueing.OAM and not queueing.fits(channel, queues, i, length, now_ns):
        loser = _make_room(channel, queues, i, fabric.waiting, slot, now_ns)
        _note_arc(fabric, index, loser)
        _lose_on(fabric, channel, loser, QUEUE_FULL)
        if loser == slot:
            return
    fabric.free_ns[index] = NOT_FREE
    phv[ENQUEUE_DEPTH] = queues[i]["packets"]
    queueing.enqueue(channel, queues, i, fabric.waiting, slot, now_ns)
    if channel["serving"]:
        return
    if channel["busy_until_ns"] <= now_ns:
        _send_next(fabric, index)
    else:
        channel["serving"] = True
        _add_event(fabric, np.floor(channel["busy_until_ns"]), -1 - index)


@kernel
def _send_next(fabric: Fabric, index: int) -> None:
    """There must be a backlog. A channel is `serving` while an event will bring it back here."""
    channel = fabric.channels[index]
    slot, left = queueing.dequeue(channel, fabric.queues[_queues_of(channel)], fabric.waiting)
    fabric.phvs[slot, DEQUEUE_DEPTH] = left
    start_ns = max(channel["busy_until_ns"], float(fabric.packets[slot, ENTERED_NS]))
    _launch(fabric, index, slot, start_ns)
    channel["serving"] = channel["backlog"] > 0
    if channel["serving"]:
        _add_event(fabric, np.floor(max(channel["busy_until_ns"], start_ns)), -1 - index)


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
def next_to_choose(fabric: Fabric) -> int:
    """If the next event is a scheduler's choice among several queues, its channel; else -1."""
    index = next_to_send(fabric)
    return index if index >= 0 and fabric.channels[index]["queues"] > 1 else -1


@helper
def _warm(fabric: Fabric, slot: int) -> None:
    """A frame that was long in flight has left the cache. Its headers lie round `HEADROOM`."""
    row = address_of(fabric.packets[slot])
    frame = address_of(fabric.buffers[slot]) + HEADROOM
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
        _lose_on(fabric, channel, slot, LINK_DOWN)
        return -1
    if packet[TRAIL_CELL]:
        prefetch(packet[TRAIL_CELL])
    if state[OAM_STAMP_AT] and packet[CHANNEL_OF] < state[ARCS] and is_oam(fabric, slot):
        _stamp(fabric, slot, now_ns)
    packet[SWITCH] = channel["switch"]
    packet[PORT] = channel["port"]
    packet[NOW_NS] = now_ns
    if channel["capture_fd"] >= 0 and packet[START] >= _RECORD_BYTES:
        _capture(fabric, channel["capture_fd"], slot, now_ns)
    if channel["switch"] == SINK:
        return slot
    state[HOPS] += 1
    if _is_looping(fabric, now_ns):
        _lose(fabric, slot, LOOP)
        return -1
    packet[STAGE] = QUEUEABLE
    port = _run_program(fabric, slot, now_ns)
    if state[COPIES]:
        _forward_copies(fabric)  # a clone or a digest leaves before its packet
    if port >= 0:
        _forward(fabric, slot, port)
    _empty_outbox(fabric, channel["switch"])
    return -1


@helper
def _capture(fabric: Fabric, fd: int, slot: int, now_ns: int) -> None:
    """Append a frame to a pcap file. After a write that fails, nothing more is captured."""
    state = fabric.state
    if state[FAILED_CAPTURE] >= 0:
        return
    length = fabric.packets[slot, LENGTH]
    record_at = frame_at(fabric, slot) - _RECORD_BYTES
    record = int32s_at(record_at)
    record[_SECONDS], record[_NANOSECONDS] = divmod(state[EPOCH_NS] + now_ns, 1_000_000_000)
    record[_KEPT_LENGTH] = record[_WIRE_LENGTH] = length
    written = write(fd, record_at, _RECORD_BYTES + length)
    if written < _RECORD_BYTES + length:
        state[TORN_BYTES] = max(written, 0)
        state[FAILED_CAPTURE] = fd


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
    _send_next(fabric, index)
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
    if fabric.packets[slot, LENGTH] >= at + 4:
        took_us = (now_ns - fabric.packets[slot, ENTERED_NS]) // 1000
        int32s_at(frame_at(fabric, slot) + at)[0] = 1 + min(took_us, 2**31 - 2)


@helper
def _drop_reason(fabric: Fabric, switch: int) -> int:
    """The cell of the program's counter that the last drop raised; 0 if it raised none."""
    found = 0
    for reason in range(fabric.drops.shape[1]):
        if fabric.drops[switch, reason] > fabric.drops_seen[switch, reason]:
            found = reason
        fabric.drops_seen[switch, reason] = fabric.drops[switch, reason]
    return found
