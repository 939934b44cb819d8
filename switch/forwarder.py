"""Runs a fabric between sockets, on the wall clock.

Unlike a run's clock (`links/realtime.py`), this one waits for nobody: it serves real machines. A
frame is read, put on its port's channel, and sent when it reaches a sink. The fabric between may
be a switch, or only wires.
"""

import contextlib
import ctypes
import os
import select
import threading
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.jit import helper, int64, kernel
from qroute.support.native import (
    EPOLL_EVENT,
    address_of,
    clock_ns,
    insert_vlan_tag,
    lock,
    locked,
    memcpy,
    new_mutex,
    unlock,
    wait_for_events,
    wall_ns,
)
from qroute.switch import offloads, ring, vxlan
from qroute.switch.batches import BATCH, ROOM_BYTES, Batch, new_batch, receive_batch, send_batch
from qroute.switch.offloads import OFFLOAD_HEADER_BYTES
from qroute.switch.path_mtu import is_too_big, turn_into_refusal
from qroute.switch.ports import INTERFACE, TUNNEL, Port, enlarge_buffers, port_table
from qroute.testbed.engine.abi import LENGTH, MAX_FRAME, PORT, START
from qroute.testbed.links.fabric import EPOCH_NS, STARVED, Fabric, allocate, frame_at, release
from qroute.testbed.links.transmission import next_due_ns, step, transmit
from qroute.traffic.sockets import sharpen_timers

_MONOTONIC = 1
_LONGEST_WAIT_NS = 1_000_000_000
_VLAN_TAG_BYTES = 4
_NO_PORT = -1
_STATE = np.dtype([(name, np.int64) for name in ("outgoing", "is_stopped")])


class _Sockets(NamedTuple):
    epoll: int
    events: NDArray  # (BATCH,): room for what `epoll` reports
    ports: NDArray  # (ports,): `PORT_ROW`s
    port_of: NDArray  # (descriptors,): the index of a port that has it, or _NO_PORT
    refused: NDArray  # (3,): datagrams, by `vxlan.REFUSALS`
    incoming: Batch
    outgoing: Batch
    slots: NDArray  # (BATCH,): of the outgoing frames, which all leave by one socket
    state: NDArray  # (1,): a `_STATE`
    mutex: int  # held while the fabric changes
    origin_ns: int  # the monotonic clock's reading at the fabric's time 0


class Forwarder:
    """A thread that moves frames until `stop`. `counts` and `refused` are live views.

    A switch in the fabric must have been given the address of `mutex`.
    """

    def __init__(
        self,
        fabric: Fabric,
        ports: Sequence[Port],
        mutex: ctypes.Array[ctypes.c_char] | None = None,
    ) -> None:
        self.fabric, self._ports, self._mutex = fabric, ports, mutex or new_mutex()
        self._epoll, self._alarm = select.epoll(), os.eventfd(0)
        self.counts = port_table(ports)  # by port; see `ports.COUNTS`
        self.refused = np.zeros(len(vxlan.REFUSALS), np.int64)
        port_of = np.full(max([self._alarm, *self.counts["fd"]]) + 1, _NO_PORT)
        port_of[self.counts["fd"]] = np.arange(len(ports))
        self._epoll.register(self._alarm, select.EPOLLIN)
        for sock in {port.socket for port in ports}:
            enlarge_buffers(sock)
            self._epoll.register(sock, select.EPOLLIN)
        self._sockets = _Sockets(
            epoll=self._epoll.fileno(),
            events=np.zeros(BATCH, EPOLL_EVENT),
            ports=self.counts,
            port_of=port_of,
            refused=self.refused,
            incoming=new_batch(ROOM_BYTES),
            outgoing=new_batch(0),
            slots=np.zeros(BATCH, np.int64),
            state=np.zeros(1, _STATE),
            mutex=ctypes.addressof(self._mutex),
            origin_ns=time.monotonic_ns(),
        )
        self._thread = threading.Thread(target=self._run, name="forwarder", daemon=True)

    def now_ns(self) -> int:
        """The fabric's time."""
        return time.monotonic_ns() - self._sockets.origin_ns

    def start(self) -> None:
        """Returns when frames are being moved."""
        self._sockets.state["is_stopped"] = True
        _forward(self.fabric, self._sockets)  # only to load it
        self._sockets.state["is_stopped"] = False
        self._thread.start()

    def _run(self) -> None:
        sharpen_timers()
        _forward(self.fabric, self._sockets)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """No frame moves meanwhile, so the fabric's channels may be shaped or cut."""
        with locked(self._sockets.mutex):
            yield

    def stop(self) -> None:
        """The ports' sockets stay open."""
        self._sockets.state["is_stopped"] = True
        os.eventfd_write(self._alarm, 1)
        if self._thread.is_alive():
            self._thread.join()
        self._epoll.close()
        os.close(self._alarm)


@helper
def _now_ns(sockets: _Sockets) -> int:
    return clock_ns(_MONOTONIC) - sockets.origin_ns


@kernel
def _forward(fabric: Fabric, sockets: _Sockets) -> None:
    while not sockets.state[0]["is_stopped"]:
        wait_ns = int64(min(next_due_ns(fabric) - _now_ns(sockets), _LONGEST_WAIT_NS))
        ready = wait_for_events(sockets.epoll, address_of(sockets.events), BATCH, wait_ns)
        fabric.state[EPOCH_NS] = wall_ns() - _now_ns(sockets)  # for captures
        fabric.state[STARVED] = 0  # here that means a flood, which passes, and not a loop
        for i in range(ready):
            index = sockets.port_of[sockets.events[i]["fd"]]
            if index == _NO_PORT:
                continue
            if sockets.ports[index]["cursor"]:
                _take_from_ring(fabric, sockets, index)
            else:
                _take_from_socket(fabric, sockets, index)
            _send_due(fabric, sockets)
        if not ready:
            _send_due(fabric, sockets)


@kernel
def _take_from_ring(fabric: Fabric, sockets: _Sockets, index: int) -> None:
    """Read a batch from an interface."""
    port = sockets.ports[index]
    now_ns = _now_ns(sockets)
    if not ring.next_cell(port["cursor"]):
        ring.clear_error(port["fd"])
    for _ in range(BATCH):
        cell = ring.next_cell(port["cursor"])
        if not cell:
            return
        frame, length = ring.frame_in(cell)
        if ring.is_in_socket(cell):
            ring.clear_error(port["fd"])
            if receive_batch(sockets.incoming, port["fd"], 1):
                frame = sockets.incoming.parts[0]["data"] + OFFLOAD_HEADER_BYTES
                length = sockets.incoming.headers[0]["length"] - OFFLOAD_HEADER_BYTES
        if length < 0:
            port["unsent"] += 1
        else:
            _accept(fabric, sockets, index, frame, length, ring.vlan_tag(cell), now_ns)
        ring.give_back(port["cursor"], cell)


@kernel
def _take_from_socket(fabric: Fabric, sockets: _Sockets, first: int) -> None:
    """Read a batch from a port's socket, which other tunnels may share."""
    batch = sockets.incoming
    count = receive_batch(batch, sockets.ports[first]["fd"], BATCH)
    now_ns = _now_ns(sockets)
    for i in range(count):
        index = first
        message = batch.parts[i]["data"]
        length = int64(batch.headers[i]["length"])
        if sockets.ports[first]["kind"] == TUNNEL:
            index = vxlan.find_tunnel(sockets.ports, batch.headers[i]["name"], message, length)
        if index < 0:
            sockets.refused[-1 - index] += 1
        else:
            before = sockets.ports[index]["header_bytes"]
            _accept(fabric, sockets, index, message + before, length - before, int64(0), now_ns)


@helper
def _accept(
    fabric: Fabric, sockets: _Sockets, index: int, frame: int, length: int, tag: int, now_ns: int
) -> None:
    """Put a frame, or each of its segments, on its port's channel. `tag` is its VLAN's, or 0."""
    port = sockets.ports[index]
    offload = offloads.nothing_to_do(length)
    if port["kind"] == INTERFACE and length <= ROOM_BYTES - OFFLOAD_HEADER_BYTES:
        offload = offloads.read_offload(frame, length)
    if not offload.segments:
        port["bad_offload"] += 1
        return
    if offload.longest_bytes + _VLAN_TAG_BYTES * (tag != 0) > MAX_FRAME:
        port["too_long"] += 1
        return
    for number in range(offload.segments if length > 0 else 0):
        slot = allocate(fabric)
        if slot < 0:
            port["unsent"] += 1
            return
        copy = frame_at(fabric, slot)
        size = offloads.write_segment(frame, length, offload, number, copy)
        if tag:
            insert_vlan_tag(copy, size, tag)
            size += _VLAN_TAG_BYTES
        port["received"] += 1
        if is_too_big(copy, size, port["mtu"]):
            port["too_big"] += 1
            fabric.packets[slot, LENGTH] = turn_into_refusal(copy, port["mtu"])
            fabric.packets[slot, PORT] = index
            _send_soon(fabric, sockets, slot)
            return
        fabric.packets[slot, LENGTH] = size
        lock(sockets.mutex)
        transmit(fabric, port["channel"], slot, now_ns)
        unlock(sockets.mutex)


@kernel
def _send_due(fabric: Fabric, sockets: _Sockets) -> None:
    now_ns = _now_ns(sockets)
    while next_due_ns(fabric) <= now_ns:
        lock(sockets.mutex)
        slot = step(fabric)
        unlock(sockets.mutex)
        if slot >= 0:
            _send_soon(fabric, sockets, slot)
    _flush(fabric, sockets)


@helper
def _port_of(fabric: Fabric, sockets: _Sockets, slot: int) -> np.void:
    return sockets.ports[fabric.packets[slot, PORT]]


@helper
def _send_soon(fabric: Fabric, sockets: _Sockets, slot: int) -> None:
    """Add a frame that has reached a sink to the outgoing batch."""
    state = sockets.state[0]
    port = _port_of(fabric, sockets, slot)
    if fabric.packets[slot, START] < port["header_bytes"]:
        port["too_long"] += 1
        release(fabric, slot)
        return
    if state["outgoing"] == BATCH or (
        state["outgoing"] and port["fd"] != _port_of(fabric, sockets, sockets.slots[0])["fd"]
    ):
        _flush(fabric, sockets)
    i = state["outgoing"]
    state["outgoing"] += 1
    sockets.slots[i] = slot
    message = frame_at(fabric, slot) - port["header_bytes"]
    memcpy(message, address_of(port["header"]), port["header_bytes"])
    sockets.outgoing.parts[i]["data"] = message
    sockets.outgoing.parts[i]["data_bytes"] = port["header_bytes"] + fabric.packets[slot, LENGTH]
    sockets.outgoing.headers[i]["name"] = address_of(port["peer"]) if port["peer_bytes"] else 0
    sockets.outgoing.headers[i]["name_bytes"] = port["peer_bytes"]


@kernel
def _flush(fabric: Fabric, sockets: _Sockets) -> None:
    count = sockets.state[0]["outgoing"]
    if not count:
        return
    send_batch(sockets.outgoing, _port_of(fabric, sockets, sockets.slots[0])["fd"], count)
    for i in range(count):
        port = _port_of(fabric, sockets, sockets.slots[i])
        if sockets.outgoing.headers[i]["length"]:
            port["sent"] += 1
        else:
            port["unsent"] += 1
        release(fabric, sockets.slots[i])
    sockets.state[0]["outgoing"] = 0
