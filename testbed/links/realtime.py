"""Drives a fabric and the flows between sockets, and advances the run clock as it goes."""

import select
import socket
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support import native
from qroute.support.jit import helper, int64, kernel
from qroute.testbed.engine.abi import LENGTH, MAX_FRAME, NOW_NS, PORT, STAGE, STRAIGHT
from qroute.testbed.links import transmission
from qroute.testbed.links.awaited import (
    CONTROLLER,
    KERNEL,
    ROOM,
    Awaited,
    first_left_ns,
    hold_ns,
    is_in_switch,
    note_leaving,
    note_return,
    note_visit,
    overdue,
)
from qroute.testbed.links.classify import is_oam
from qroute.testbed.links.clock import (
    CATCH_UP_NS,
    FOREVER,
    TICK_NS,
    Clock,
    keep_pace,
    reading_at,
    wall_at,
)
from qroute.testbed.links.fabric import (
    CHANNEL_OF,
    MEMO,
    TRAIL_CELL,
    Fabric,
    allocate,
    extend_trail,
    frame_at,
    release,
)
from qroute.testbed.links.reports import REPORTER, report_queue, report_time, take_mark
from qroute.testbed.links.sinks import Mail, new_tap, post
from qroute.testbed.links.traffic_manager import offer
from qroute.testbed.links.trails import MISDELIVERED, TO_CONTROLLER, follow
from qroute.traffic import flows
from qroute.traffic.flows import FlowTable

_BURST = 64
# A socket feeds a channel, with a wire's frames or a controller's. Or it belongs to a host, and has
# the flows that its kernel has received, or every frame that reaches it.
WIRE, FROM_CONTROLLER, RECEIVER, TAP = range(4)
NO_HOST = -1
_INLET = np.dtype([(name, np.int64) for name in ("kind", "leads_to", "switch")])
_ENDS = np.dtype([(name, np.int64) for name in ("before", "beyond", "host")])


class Inlet(NamedTuple):
    """What a socket's frames are."""

    kind: int
    leads_to: int  # the channel that it feeds, or its host
    switch: int = KERNEL  # that its frames come from


class Sockets(NamedTuple):
    """Where frames enter and leave the fabric. A sink's number is a descriptor."""

    epoll: int
    events: NDArray  # (_BURST,): room for what `epoll` reports
    inlets: NDArray  # (descriptors,): `_INLET`s
    senders: NDArray  # (hosts,): the descriptor of its interface
    switch_of_host: NDArray  # (hosts,): the switch that gets what it sends, or KERNEL
    ends: NDArray  # (channels,): the switch `before` it, and the switch or `host` `beyond` its sink
    reporters: NDArray  # (channels,): REPORTERs
    tap: Mail
    is_called: NDArray  # (1,): another thread wants `serve` to return


def new_sockets(
    epoll: select.epoll,
    inlets: Mapping[socket.socket, Inlet],
    senders: Sequence[socket.socket],
    channels: int,
) -> Sockets:
    """With no switch at the end of any channel, yet. Taps are read once `epoll` has them."""
    table = np.zeros(max((sock.fileno() for sock in inlets), default=0) + 1, _INLET)
    ends, reporters = np.zeros(channels, _ENDS), np.zeros(channels, REPORTER)
    ends[:] = KERNEL, KERNEL, NO_HOST
    reporters["fd"] = -1
    for sock, inlet in inlets.items():
        table[sock.fileno()] = inlet
        if inlet.kind != TAP:
            epoll.register(sock, select.EPOLLIN)
        if inlet.kind == WIRE:
            ends["before"][inlet.leads_to] = inlet.switch
    return Sockets(
        epoll=epoll.fileno(),
        events=np.zeros(_BURST, native.EPOLL_EVENT),
        inlets=table,
        senders=np.array([sender.fileno() for sender in senders], np.int64),
        switch_of_host=np.full(len(senders), KERNEL, np.int64),
        ends=ends,
        reporters=reporters,
        tap=new_tap(),
        is_called=np.zeros(1, np.int64),
    )


@kernel
def serve(
    fabric: Fabric,
    table: FlowTable,
    sockets: Sockets,
    awaited: Awaited,
    clock: Clock,
    mutex: int,
    until_wall_ns: int,
) -> int:
    """Run until a wall time or a call, and return -1; or the index of an overdue packet."""
    while native.wall_ns() < until_wall_ns and not sockets.is_called[0]:
        wait_ns = _advance(fabric, table, sockets, awaited, clock, mutex)
        looked_ns = native.wall_ns()
        drained = take_in_all(fabric, table, sockets, awaited, clock, wait_ns)
        missing = overdue(awaited, looked_ns) if drained else -1
        if missing >= 0:
            return missing
    return -1


@kernel
def take_in_all(
    fabric: Fabric, table: FlowTable, sockets: Sockets, awaited: Awaited, clock: Clock, wait_ns: int
) -> bool:
    """Read the sockets once, or wait this long. Returns whether that has emptied them."""
    events_at = native.address_of(sockets.events)
    ready = native.wait_for_events(sockets.epoll, events_at, _BURST, wait_ns)
    drained = ready < _BURST
    for i in range(ready):
        drained &= _take_in(fabric, table, sockets, awaited, clock, sockets.events[i]["fd"])
    return drained


@kernel
def _advance(
    fabric: Fabric, table: FlowTable, sockets: Sockets, awaited: Awaited, clock: Clock, mutex: int
) -> int:
    """Do what is due, as far as the holds allow. Returns the wall time until there is more."""
    state = clock.state[0]
    for_switch = awaited.used[0] == ROOM or hold_ns(awaited, FOREVER) <= state["now_ns"]
    paced_ns = keep_pace(clock, native.wall_ns(), for_switch)
    unawaited = 0
    while awaited.used[0] < ROOM:
        if sockets.tap.is_open[0] and unawaited >= _BURST // 2:
            return 0  # to read the taps before they overflow
        send_ns = flows.next_send_ns(table)
        due_ns = transmission.next_due_ns(fabric)
        action_ns = state["user_hold_ns"]
        held_ns = min(action_ns, state["controller_hold_ns"], hold_ns(awaited, action_ns))
        choosing = transmission.next_to_choose(fabric)
        if choosing >= 0 and is_in_switch(awaited, sockets.ends[choosing]["before"], due_ns):
            held_ns = min(held_ns, int64(due_ns) - 1)  # that packet may be the one to choose
        must_wait = _might_overtake(sockets, awaited, transmission.next_to_deliver(fabric), due_ns)
        if must_wait:  # even if the clock is there already
            held_ns = min(held_ns, int64(due_ns) - 1)
        limit_ns = max(min(paced_ns, held_ns), state["now_ns"])
        if send_ns < min(due_ns, limit_ns):
            state["now_ns"] = max(int64(send_ns), state["now_ns"])
            _send_from_host(table, sockets, awaited, int64(send_ns))
        elif due_ns <= limit_ns and not must_wait:  # at the limit too: a hold may wait for it
            state["now_ns"] = max(int64(due_ns), state["now_ns"])
            unawaited += _deliver(fabric, table, sockets, awaited, mutex)
        else:
            state["now_ns"] = limit_ns
            if held_ns <= limit_ns:
                break
            wake_ns = min(send_ns + 1, due_ns, float(held_ns))
            return int64(min(max(wall_at(clock, wake_ns) - native.wall_ns(), 0.0), TICK_NS))
    # Held. Look often while the wait can still be made up.
    can_catch_up = native.wall_ns() - wall_at(clock, float(state["now_ns"])) < CATCH_UP_NS
    return TICK_NS // 4 if can_catch_up else TICK_NS


@helper
def _might_overtake(sockets: Sockets, awaited: Awaited, channel: int, due_ns: float) -> bool:
    """Whether a frame could reach a program that reads the time before an earlier one does.
    A switch keeps only the frames of one port in order."""
    if channel < 0 or not sockets.reporters[channel]["tells_time"]:
        return False
    switch = sockets.ends[channel]["beyond"]
    return awaited.last_way_in[switch] != channel and is_in_switch(awaited, switch, due_ns)


@helper
def _send_from_host(table: FlowTable, sockets: Sockets, awaited: Awaited, now_ns: int) -> None:
    packet = flows.take_next(table)
    flow = flows.flow_of(table, packet)
    frame = table.base + flow["frame_at"]
    switch = sockets.switch_of_host[flow["src"]]
    note_leaving(awaited, packet, flow["router"], frame, flow["length"], switch, now_ns)
    native.send(sockets.senders[flow["src"]], frame, flow["length"], native.MSG_DONTWAIT)


@helper
def _put_on(fabric: Fabric, sockets: Sockets, channel: int, slot: int, now_ns: int) -> None:
    offer(fabric, channel, slot, now_ns)
    report_queue(fabric, sockets.reporters, channel)


@helper
def _deliver(
    fabric: Fabric, table: FlowTable, sockets: Sockets, awaited: Awaited, mutex: int
) -> bool:
    """Carry out the next event. Returns whether that sent a frame which nobody waits for."""
    sending = transmission.next_to_send(fabric)
    native.lock(mutex)
    slot = transmission.step(fabric)
    native.unlock(mutex)
    if sending >= 0:
        report_queue(fabric, sockets.reporters, sending)
    if slot < 0:
        return False
    row = fabric.packets[slot]
    if row[CHANNEL_OF] == len(fabric.channels) - 1:  # the lobby
        _put_on(fabric, sockets, row[MEMO], slot, row[NOW_NS])
        return False
    is_awaited = row[TRAIL_CELL] != 0 and _hand_over(fabric, table, sockets, awaited, slot)
    if sockets.reporters[row[CHANNEL_OF]]["tells_time"]:
        awaited.last_way_in[sockets.ends[row[CHANNEL_OF]]["beyond"]] = row[CHANNEL_OF]
        report_time(row[PORT], row[NOW_NS])
    flags = native.MSG_DONTWAIT | native.MSG_NOSIGNAL
    native.send(row[PORT], frame_at(fabric, slot), row[LENGTH], flags)
    release(fabric, slot)
    return not is_awaited


@helper
def _hand_over(
    fabric: Fabric, table: FlowTable, sockets: Sockets, awaited: Awaited, slot: int
) -> bool:
    """A generated packet is at a sink. Returns whether it is expected back, and else it is lost."""
    row = fabric.packets[slot]
    ends = sockets.ends[row[CHANNEL_OF]]
    frame = frame_at(fabric, slot)
    packet = row[MEMO]
    trail = fabric.trail_of[slot]
    if ends["beyond"] == CONTROLLER:
        note_visit(awaited, packet, trail, CONTROLLER)
        extend_trail(fabric, slot, TO_CONTROLLER)
        return False
    host = ends["host"]
    if host != NO_HOST and not flows.is_taken(table, host, packet, frame, row[LENGTH]):
        extend_trail(fabric, slot, MISDELIVERED)
        return False
    note_leaving(awaited, packet, trail, frame, row[LENGTH], ends["beyond"], row[NOW_NS])
    return True


@helper
def _receive_at_host(
    fabric: Fabric,
    table: FlowTable,
    awaited: Awaited,
    clock: Clock,
    inlet: np.void,
    packet: int,
    seen_ns: int,
) -> None:
    is_right_host = flows.flow_of(table, packet)["dst"] == inlet["leads_to"]
    if not is_right_host and inlet["switch"] == KERNEL:
        return  # `_hand_over` has noted that
    back_ns, trail = note_return(awaited, table, packet, inlet["switch"], seen_ns, clock)
    if back_ns >= 0 and is_right_host:
        flows.note_arrival(table, packet, trail, back_ns)
    elif back_ns >= 0:
        follow(fabric.trails, flows.trail_cell(table, packet), trail, MISDELIVERED)


@kernel
def _take_in(
    fabric: Fabric, table: FlowTable, sockets: Sockets, awaited: Awaited, clock: Clock, fd: int
) -> bool:
    """Read some frames from a socket. Returns whether it has no more."""
    inlet = sockets.inlets[fd]
    now_ns = clock.state[0]["now_ns"]
    for _ in range(_BURST):
        slot = allocate(fabric)
        frame = frame_at(fabric, slot) if slot >= 0 else native.scratch(256)
        length, seen_ns = native.receive(int64(fd), frame, MAX_FRAME if slot >= 0 else 0)
        if slot < 0:
            return length < 0
        if not 0 < length <= MAX_FRAME:
            release(fabric, slot)
            return length <= 0
        packet = flows.packet_in(table, frame, length)
        if inlet["kind"] == RECEIVER or inlet["kind"] == TAP:
            if inlet["kind"] == RECEIVER and packet >= 0:
                _receive_at_host(fabric, table, awaited, clock, inlet, packet, seen_ns)
            elif inlet["kind"] == TAP and packet < 0:
                post(sockets.tap, inlet["leads_to"], frame, length, now_ns)
            release(fabric, slot)
            continue
        row = fabric.packets[slot]
        row[LENGTH] = length
        row[STAGE] = STRAIGHT
        if inlet["switch"] >= 0:
            take_mark(fabric, slot)
        channel = inlet["leads_to"]
        at_ns = -1
        if packet >= 0:
            at_ns, trail = note_return(awaited, table, packet, inlet["switch"], seen_ns, clock)
            fabric.trail_of[slot] = trail
        if at_ns >= 0:
            row[TRAIL_CELL] = flows.trail_cell(table, packet)
            row[MEMO] = packet
        elif inlet["kind"] == FROM_CONTROLLER:
            at_ns = now_ns
        elif is_oam(fabric, slot):  # it must not get ahead of a packet that a switch still holds
            at_ns = min(now_ns, first_left_ns(awaited))
        else:
            at_ns = reading_at(clock, seen_ns)
            channel = _admit(fabric, channel, slot, at_ns > now_ns)
        _put_on(fabric, sockets, channel, slot, at_ns)
    return False


@helper
def _admit(fabric: Fabric, channel: int, slot: int, is_early: bool) -> int:
    """A real program's frame starts when the kernel saw it, so that waiting to be read adds no
    delay. If the run clock is not there yet, it waits in the lobby. Returns its first channel."""
    lobby = len(fabric.channels) - 1
    if not is_early and fabric.channels[lobby]["last"] < 0:
        return channel
    fabric.packets[slot, MEMO] = channel
    return lobby
