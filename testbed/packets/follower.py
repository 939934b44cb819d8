"""Follows one packet of a flow, and its copies, through a network that is running on `sim`.

The follower takes the backend's place in moving the network on. While the packet is only on links,
it lets the network run at full speed up to the next arrival. Otherwise it goes one event at a time,
and stands between the links and the routers' programs. The packet goes through the code that notes
each step, and all others through the usual code. Both do the same to a switch, so the run is the
one that it would have been, and each step has the state of its own moment.
"""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qroute.support.jit import kernel
from qroute.testbed.backends.sim import SimBackend
from qroute.testbed.engine import abi
from qroute.testbed.engine.datapaths import FUNCTION
from qroute.testbed.engine.steps import Step
from qroute.testbed.links import trails
from qroute.testbed.links.fabric import (
    CHANNEL_OF,
    COPIES,
    ENTERED_NS,
    QUEUED,
    SINK,
    TRAIL_CELL,
    Fabric,
    in_flight_at_most,
    slots_in_use,
)
from qroute.testbed.packets.history import Hop, Passage
from qroute.testbed.packets.journey import MOST_VISITS
from qroute.testbed.routes import Fate
from qroute.traffic.flows import FlowTable, Record, next_send_ns

_Program = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


@dataclass
class _Copy:
    """A frame of the packet, in one of the fabric's slots."""

    trail: int  # when it was last looked at
    hop: Hop | None  # where it is or was last; None before its first router
    port: int | None = None  # that the program has chosen for it
    passage: Passage | None = None  # while it is on a link
    due_ns: int = 0  # at the end of that link


class Follower:
    """Follows the packet that has this `index` in a flow's `record`, and is still to be sent.

    Times count from `origin_ns`, and `fate` puts a trail into words. Once the packet is gone,
    `uplink` and `hops` say what it met.
    """

    def __init__(
        self,
        backend: SimBackend,
        record: Record,
        index: int,
        origin_ns: int,
        fate: Callable[[int], Fate],
    ) -> None:
        self.uplink: Passage | None = None
        self.hops: list[Hop] = []
        self.is_cut_short = False
        self._backend, self._fabric, self._fate = backend, backend.fabric, fate
        self._record, self._index, self._origin_ns = record, index, origin_ns
        self._trail_cell = record.trail[index:].ctypes.data  # which each of its slots has
        self._copies: dict[int, _Copy] = {}  # by slot
        self._unclaimed: tuple[slice, _Copy] | None = None  # of `Fabric.copies`, and their parent
        self._is_sent = self._is_at_controller = False
        self._now_ns = 0
        self._usual = backend.datapaths.code[:, FUNCTION].copy()
        self._error: BaseException | None = None
        self._stand_in = _Program(self._call_program)
        self._stand_in_at = ctypes.cast(self._stand_in, ctypes.c_void_p).value or 0
        backend.drive = self._drive

    def _drive(self, until_ns: int) -> bool:
        """As `SimBackend.simulate`."""
        backend = self._backend
        if self._is_at_controller:
            self._find_sent_on()
        stop_ns = self._next_stop_ns()
        if stop_ns >= until_ns:
            return backend.simulate(until_ns)
        send_ns = _next_send_ns(backend.traffic.table)
        due_ns = self._fabric.events.key[0] if self._fabric.state[QUEUED] else math.inf
        if min(send_ns, due_ns) >= until_ns:
            return backend.simulate(until_ns)
        if min(send_ns, due_ns) < stop_ns:
            backend.simulate(int(stop_ns))
        else:
            self._now_ns = int(min(send_ns, due_ns))
            self._step(-1 if send_ns < due_ns else int(self._fabric.events.item[0]))
        return False

    def _next_stop_ns(self) -> float:
        """Before this time, nothing can happen to the packet. In a queue, anything can."""
        if not self._is_sent:
            return int(self._record.sent_ns[self._index])
        return min((c.due_ns if c.passage else 0 for c in self._copies.values()), default=math.inf)

    def _step(self, delivered: int) -> None:
        """Run one event. If that delivers a frame, `delivered` is its slot, and else negative."""
        functions = self._backend.datapaths.code[:, FUNCTION]
        self._usual[:] = functions  # a controller may have given a switch another program
        functions[:] = self._stand_in_at
        passage = self._copies[delivered].passage if delivered in self._copies else None
        try:
            self._backend.simulate(self._now_ns + 1, events=1)
        finally:
            functions[:] = self._usual
        if self._error:
            raise self._error
        if not self._is_sent and self._record.count("sent") > self._index:
            self._is_sent = True
            [slot] = self._slots_with_packet()
            self._copies[slot] = _Copy(trail=self._record.count("router"), hop=None)
        self._look()
        if passage and passage.fate == "in_flight":  # neither a router nor a loss has ended it
            self._end(passage, "host")
            del self._copies[delivered]
        if len(self.hops) >= MOST_VISITS and self._copies:
            self._copies.clear()
            self.is_cut_short, self._is_at_controller = True, False

    def _slots_with_packet(self) -> list[int]:
        """Even those that have been released, until they are used again."""
        cells = self._fabric.packets[: _slots_ever_used(self._fabric), TRAIL_CELL]
        return list(np.flatnonzero(cells == self._trail_cell).tolist())

    def _find_sent_on(self) -> None:
        """A controller may give the packet back to a switch."""
        fabric = self._fabric
        for slot in self._slots_with_packet():
            if slot not in self._copies and slot in slots_in_use(fabric):
                on_its_way = Passage(port=None, to=None, fate="in_flight")
                self._copies[slot] = _Copy(int(fabric.trail_of[slot]), None, passage=on_its_way)

    def _call_program(self, context_at: int, packet_at: int) -> int:
        """In place of every switch's code. The kernel that calls it cannot take an exception."""
        packets = self._fabric.packets
        slot = (packet_at - packets.ctypes.data) // packets.strides[0]
        try:
            self._look()  # now, since the program's copies may take a slot that has just been lost
            if slot in self._copies:
                return self._run_with_steps(slot, context_at, packet_at)
            return int(_Program(int(self._usual[packets[slot, abi.SWITCH]]))(context_at, packet_at))
        except BaseException as error:
            self._error = error
            return abi.DROPPED

    def _run_with_steps(self, slot: int, context_at: int, packet_at: int) -> int:
        copy, packet = self._copies[slot], self._fabric.packets[slot]
        switch, time_s = int(packet[abi.SWITCH]), self._seconds(packet[abi.NOW_NS])
        is_egress = packet[abi.STAGE] == abi.WAITING
        if copy.passage:
            self._end(copy.passage, "router")
            router = self._backend.layout.network.routers[switch]
            copy.hop = Hop(router, int(packet[abi.PORT]), time_s, self._frame(slot))
            copy.passage = None
            self.hops.append(copy.hop)
        assert copy.hop
        outbox_used = ctypes.c_int64.from_address(context_at + 8 * abi.OUTBOX_USED)
        used_before, first = outbox_used.value, int(self._fabric.state[COPIES])
        port, steps = self._backend.datapaths[switch].process_with_steps(packet_at)
        if is_egress:
            copy.port = int(self._fabric.phvs[slot, abi.EGRESS_PORT])
            text = f"egress for port {copy.port}, at {time_s:.6f} s"
            steps = [s._replace(text=text) if s.kind == "control" else s for s in steps]
        copy.hop.steps += steps
        if made := outbox_used.value - used_before:
            self._unclaimed = slice(first, first + made), copy
        if port == abi.REPLACED:
            del self._copies[slot]
        elif port >= 0:
            copy.port = port
        return port

    def _look(self) -> None:
        """Note what the links have done with each copy since the last look.

        Between two looks a channel sends at most one frame, and no lost frame's slot is used again.
        """
        fabric = self._fabric
        if self._unclaimed:
            places, parent = self._unclaimed
            self._unclaimed = None
            for slot in fabric.copies[places].tolist():
                if fabric.packets[slot, TRAIL_CELL] == self._trail_cell:  # a digest has none
                    self._copies[slot] = _Copy(parent.trail, parent.hop)
        for slot, copy in list(self._copies.items()):
            trail = int(fabric.trail_of[slot])
            is_new, copy.trail = trail != copy.trail, trail
            if is_new and trails.is_lost(fabric.trails, fabric.trail_of[slot]):
                self._note_loss(slot, self._copies.pop(slot))
            elif not copy.passage and self._channel(slot)["last"] == slot:
                copy.passage = self._leave(slot, copy, is_sent=True)
                copy.due_ns = int(self._channel(slot)["last_due_ns"])

    def _note_loss(self, slot: int, copy: _Copy) -> None:
        step = self._fabric.trails.nodes[copy.trail]["step"]
        cause = self._fate(copy.trail).cause
        if copy.passage:
            is_at_controller = step == trails.TO_CONTROLLER
            self._is_at_controller |= is_at_controller
            self._end(copy.passage, "controller" if is_at_controller else cause)
        elif step in (trails.QUEUE_FULL, trails.LINK_DOWN, trails.LINK_LOSS):
            self._end(self._leave(slot, copy, is_sent=step == trails.LINK_LOSS), cause)
        elif copy.hop and step == trails.MISDELIVERED:
            copy.hop.exits.append(Passage(copy.port, None, "no_link", self._seconds(self._now_ns)))
        elif copy.hop and step < trails.BY_PROGRAM:
            copy.hop.steps.append(Step("drop", cause, f"the program counts it as {cause}", ""))

    def _leave(self, slot: int, copy: _Copy, is_sent: bool) -> Passage:
        """A copy has just left its queue: for the link if it `is_sent`, and otherwise for good."""
        channel, packet = self._channel(slot), self._fabric.packets[slot]
        passage = Passage(port=None, to=self._far_end(channel), fate="in_flight")
        if copy.hop:
            exits = self._fabric.exits[packet[abi.SWITCH]]
            passage.port = int(np.argmax(exits == packet[CHANNEL_OF]))
            copy.hop.exits.append(passage)
        else:
            self.uplink = passage
        left_ns = channel["busy_until_ns"] if is_sent else self._now_ns
        held_ns = left_ns - packet[ENTERED_NS]
        sending_ns = min(packet[abi.LENGTH] * channel["ns_per_byte"], held_ns) if is_sent else 0
        passage.wait_ms = round(held_ns - sending_ns) / 1e6
        if is_sent:
            passage.frame, passage.sending_ms = self._frame(slot), round(sending_ns) / 1e6
        return passage

    def _end(self, passage: Passage, fate: str) -> None:
        passage.fate, passage.time_s = fate, self._seconds(self._now_ns)

    def _far_end(self, channel: np.void) -> str | None:
        """A router or a host, or None for the controller."""
        layout = self._backend.layout
        if channel["switch"] != SINK:
            return str(layout.network.routers[channel["switch"]])
        return layout.hosts[int(channel["port"])].name if channel["port"] >= 0 else None

    def _channel(self, slot: int) -> np.void:
        channel: np.void = self._fabric.channels[self._fabric.packets[slot, CHANNEL_OF]]
        return channel

    def _frame(self, slot: int) -> bytes:
        start, length = self._fabric.packets[slot, [abi.START, abi.LENGTH]]
        return bytes(self._fabric.buffers[slot, start : start + length])

    def _seconds(self, time_ns: int) -> float:
        return (int(time_ns) - self._origin_ns) / 1e9


@kernel
def _slots_ever_used(fabric: Fabric) -> int:
    return in_flight_at_most(fabric)


@kernel
def _next_send_ns(table: FlowTable) -> float:
    return next_send_ns(table)
