"""Drives a fabric and the flows between sockets, and advances the run clock as it goes."""

import select
import socket
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper, int64, kernel
from qroute.support.native import (
    EPOLL_EVENT,
    MSG_DONTWAIT,
    MSG_NOSIGNAL,
    address_of,
    lock,
    receive,
    scratch,
    send,
    unlock,
    wait_for_events,
    wall_ns,
)
from qroute.testbed.engine.abi import LENGTH, MAX_FRAME, NOW_NS, PORT
from qroute.testbed.links.classify import is_probe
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
    frame_at,
    release,
)
from qroute.testbed.links.outside import (
    ROOM,
    Outside,
    first_left_ns,
    hold_ns,
    is_in_switch,
    note_leaving,
    note_return,
    overdue,
)
from qroute.testbed.links.trails import MISDELIVERED, follow
from qroute.testbed.links.transmission import next_due_ns, next_to_choose, step, transmit
from qroute.traffic.flows import (
    FlowTable,
    flow_of,
    next_send_ns,
    note_arrival,
    packet_in,
    take_next,
    trail_cell,
)

_BURST = 64
_WIRE, _CONTROLLER, _HOST = range(3)
_INLET = np.dtype([(name, np.int64) for name in ("kind", "leads_to")])


class Sockets(NamedTuple):
    """Where frames enter and leave the fabric."""

    epoll: int
    events: NDArray  # (_BURST,): room for what `epoll` reports
    inlets: NDArray  # (descriptors,): what each is, and the channel or the host that it leads to
    senders: NDArray  # (hosts,): the descriptor of its interface
    switch_beyond: NDArray  # (channels,): the switch that its sink hands frames to, or KERNEL
    switch_before: NDArray  # (channels,): likewise, the one that it gets them from
    switch_of_host: NDArray  # (hosts,): likewise, for what a host sends


def new_sockets(
    epoll: select.epoll,
    wires: Mapping[socket.socket, int],
    controller: Mapping[socket.socket, int],
    hosts: Sequence[tuple[socket.socket, socket.socket]],
    switch_beyond: NDArray,
    switch_before: NDArray,
    switch_of_host: NDArray,
) -> Sockets:
    """`wires` and `controller` have the channel that each socket feeds. A host has one socket for
    sending frames, and one that receives flows. A sink's number is its descriptor."""
    receivers = {receiver: number for number, (_, receiver) in enumerate(hosts)}
    highest = max((sock.fileno() for sock in [*wires, *controller, *receivers]), default=0)
    inlets = np.zeros(highest + 1, _INLET)
    for kind, group in ((_WIRE, wires), (_CONTROLLER, controller), (_HOST, receivers)):
        for sock, leads_to in group.items():
            inlets[sock.fileno()] = kind, leads_to
            epoll.register(sock, select.EPOLLIN)
    senders = np.array([sender.fileno() for sender, _ in hosts], np.int64)
    events = np.zeros(_BURST, EPOLL_EVENT)
    return Sockets(
        epoll.fileno(), events, inlets, senders, switch_beyond, switch_before, switch_of_host
    )


@kernel
def serve(
    fabric: Fabric,
    table: FlowTable,
    sockets: Sockets,
    outside: Outside,
    clock: Clock,
    mutex: int,
    until_wall_ns: int,
) -> int:
    """Run until a wall time, and return -1; or the index of an overdue packet in `outside`."""
    while wall_ns() < until_wall_ns:
        wait_ns = _advance(fabric, table, sockets, outside, clock, mutex)
        looked_ns = wall_ns()
        drained = take_in_all(fabric, table, sockets, outside, clock, wait_ns)
        missing = overdue(outside, looked_ns) if drained else -1
        if missing >= 0:
            return missing
    return -1


@kernel
def take_in_all(
    fabric: Fabric, table: FlowTable, sockets: Sockets, outside: Outside, clock: Clock, wait_ns: int
) -> bool:
    """Read the sockets once, or wait this long. Returns whether that has emptied them."""
    ready = wait_for_events(sockets.epoll, address_of(sockets.events), _BURST, wait_ns)
    drained = ready < _BURST
    for i in range(ready):
        drained &= _take_in(fabric, table, sockets, outside, clock, sockets.events[i]["fd"])
    return drained


@kernel
def _advance(
    fabric: Fabric, table: FlowTable, sockets: Sockets, outside: Outside, clock: Clock, mutex: int
) -> int:
    """Do what is due, as far as the holds allow. Returns the wall time until there is more."""
    state = clock.state[0]
    for_switch = outside.used[0] == ROOM or hold_ns(outside, FOREVER) <= state["now_ns"]
    paced_ns = keep_pace(clock, wall_ns(), for_switch)
    while outside.used[0] < ROOM:
        send_ns = next_send_ns(table)
        due_ns = next_due_ns(fabric)
        action_ns = state["user_hold_ns"]
        held_ns = min(action_ns, state["controller_hold_ns"], hold_ns(outside, action_ns))
        choosing = next_to_choose(fabric)
        if choosing >= 0 and is_in_switch(outside, sockets.switch_before[choosing], due_ns):
            held_ns = min(held_ns, int64(due_ns) - 1)  # that packet may be the one to choose
        limit_ns = max(min(paced_ns, held_ns), state["now_ns"])
        if send_ns < min(due_ns, limit_ns):
            state["now_ns"] = max(int64(send_ns), state["now_ns"])
            _send_from_host(table, sockets, outside, int64(send_ns))
        elif due_ns <= limit_ns:  # at the limit too, since a hold may be waiting for this frame
            state["now_ns"] = max(int64(due_ns), state["now_ns"])
            _deliver(fabric, table, sockets, outside, mutex)
        else:
            state["now_ns"] = limit_ns
            if held_ns <= limit_ns:
                break
            wake_ns = min(send_ns + 1, due_ns, float(held_ns))
            return int64(min(max(wall_at(clock, wake_ns) - wall_ns(), 0.0), TICK_NS))
    # Held. Look often while the wait can still be made up.
    can_catch_up = wall_ns() - wall_at(clock, float(state["now_ns"])) < CATCH_UP_NS
    return TICK_NS // 4 if can_catch_up else TICK_NS


@helper
def _send_from_host(table: FlowTable, sockets: Sockets, outside: Outside, now_ns: int) -> None:
    packet = take_next(table)
    flow = flow_of(table, packet)
    frame = table.base + flow["frame_at"]
    switch = sockets.switch_of_host[flow["src"]]
    note_leaving(outside, packet, frame, flow["length"], switch, now_ns)
    send(sockets.senders[flow["src"]], frame, flow["length"], MSG_DONTWAIT)


@helper
def _deliver(
    fabric: Fabric, table: FlowTable, sockets: Sockets, outside: Outside, mutex: int
) -> None:
    lock(mutex)
    slot = step(fabric)
    unlock(mutex)
    if slot < 0:
        return
    row = fabric.packets[slot]
    frame = frame_at(fabric, slot)
    if row[CHANNEL_OF] == len(fabric.channels) - 1:  # the lobby
        transmit(fabric, row[MEMO], slot, row[NOW_NS])
        return
    packet = packet_in(table, frame, row[LENGTH]) if row[TRAIL_CELL] else -1
    if packet >= 0:
        switch = sockets.switch_beyond[row[CHANNEL_OF]]
        note_leaving(outside, packet, frame, row[LENGTH], switch, row[NOW_NS])
    send(row[PORT], frame, row[LENGTH], MSG_DONTWAIT | MSG_NOSIGNAL)
    release(fabric, slot)


@kernel
def _take_in(
    fabric: Fabric, table: FlowTable, sockets: Sockets, outside: Outside, clock: Clock, fd: int
) -> bool:
    """Read some frames from a socket. Returns whether it has no more."""
    inlet = sockets.inlets[fd]
    for _ in range(_BURST):
        slot = allocate(fabric)
        frame = frame_at(fabric, slot) if slot >= 0 else scratch(256)
        length, seen_ns = receive(int64(fd), frame, MAX_FRAME)
        if slot < 0:
            return length < 0
        if not 0 < length <= MAX_FRAME:
            release(fabric, slot)
            return length <= 0
        fabric.packets[slot, LENGTH] = length
        packet = packet_in(table, frame, length)
        back_ns = note_return(outside, table, packet, seen_ns, clock.slow) if packet >= 0 else -1
        if inlet["kind"] == _HOST:
            if back_ns >= 0 and not note_arrival(table, inlet["leads_to"], packet, back_ns):
                follow(fabric.trails, trail_cell(table, packet), MISDELIVERED)
            release(fabric, slot)
        elif back_ns >= 0:
            fabric.packets[slot, TRAIL_CELL] = trail_cell(table, packet)
            transmit(fabric, inlet["leads_to"], slot, back_ns)
        elif inlet["kind"] == _CONTROLLER:
            transmit(fabric, inlet["leads_to"], slot, clock.state[0]["now_ns"])
        elif is_probe(fabric, slot):  # it must not get ahead of a packet that a switch still holds
            at_ns = min(clock.state[0]["now_ns"], first_left_ns(outside))
            transmit(fabric, inlet["leads_to"], slot, at_ns)
        else:
            _admit(fabric, clock, inlet["leads_to"], slot, reading_at(clock, seen_ns))
    return False


@helper
def _admit(fabric: Fabric, clock: Clock, channel: int, slot: int, at_ns: int) -> None:
    """A real program's frame starts when the kernel saw it, so that waiting to be read adds no
    delay. If the run clock is not there yet, the frame waits for it in the lobby."""
    lobby = len(fabric.channels) - 1
    if at_ns > clock.state[0]["now_ns"] or fabric.channels[lobby]["last"] >= 0:
        fabric.packets[slot, MEMO] = channel
        channel = lobby
    transmit(fabric, channel, slot, at_ns)
