"""Drives a fabric on the real clock, between sockets, in a thread that never takes the GIL."""

import socket
import threading

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.jit import helper, int64, kernel
from qroute.controlplane.native import (
    MSG_DONTWAIT,
    MSG_NOSIGNAL,
    address_of,
    lock,
    poll,
    receive,
    send,
    unlock,
    wall_ns,
)
from qroute.testbed.engine.fabric import (
    EPOCH_NS,
    MAX_FRAME,
    Fabric,
    allocate,
    frame_at,
    new_fabric,
    next_due_ns,
    release,
    step,
    transmit,
)
from qroute.testbed.engine.translate import LENGTH, NOW_NS, PORT
from qroute.traffic.lag import LagLog, new_lag_log, note_lag
from qroute.traffic.sockets import pollfds, sharpen_timers

_BURST = 64


def compile_loop() -> None:
    """Do now what would otherwise delay the first frames."""
    _serve(new_fabric(1, 1, None, 0), pollfds([]), np.zeros(0, np.int64), 0, new_lag_log(), 0)


class RealTime:
    """`entries` has the channel that each socket feeds. A sink's number is its descriptor."""

    def __init__(self, fabric: Fabric, entries: dict[socket.socket, int], mutex: int) -> None:
        self.lag = new_lag_log()
        channels = np.array([*entries.values()], np.int64)
        self._arguments = fabric, pollfds([*entries]), channels, mutex, self.lag
        threading.Thread(target=self._run, daemon=True).start()

    def _run(self) -> None:
        sharpen_timers()
        _serve(*self._arguments, 2**62)


@kernel
def _serve(
    fabric: Fabric, fds: NDArray, entries: NDArray, mutex: int, lag: LagLog, rounds: int
) -> None:
    epoch_ns = fabric.state[EPOCH_NS]
    for _ in range(rounds):
        wait_ns = min(next_due_ns(fabric) - (wall_ns() - epoch_ns), 1e9)
        if poll(address_of(fds), len(fds), int64(wait_ns)) > 0:
            for i in range(len(fds)):
                if fds[i]["revents"]:
                    _take_in(fabric, int64(fds[i]["fd"]), entries[i])
        now_ns = wall_ns() - epoch_ns
        while next_due_ns(fabric) <= now_ns:
            lock(mutex)
            slot = step(fabric)
            unlock(mutex)
            if slot >= 0:
                packet = fabric.packets[slot]
                send(
                    packet[PORT],
                    frame_at(fabric, slot),
                    packet[LENGTH],
                    MSG_DONTWAIT | MSG_NOSIGNAL,
                )
                note_lag(lag, packet[NOW_NS], wall_ns() - epoch_ns)
                release(fabric, slot)


@helper
def _take_in(fabric: Fabric, fd: int, channel: int) -> None:
    """A frame's time is when the kernel saw it, so that waiting to be read adds no delay."""
    for _ in range(_BURST):
        slot = allocate(fabric)
        if slot < 0:
            return
        length, seen_ns = receive(fd, frame_at(fabric, slot), MAX_FRAME)
        if not 0 < length <= MAX_FRAME:
            release(fabric, slot)
            return
        fabric.packets[slot, LENGTH] = length
        transmit(fabric, channel, slot, seen_ns - fabric.state[EPOCH_NS])
