"""Sends and receives a run's flows through hosts' sockets, in a thread without the GIL."""

import socket
import threading

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.jit import int64, kernel
from qroute.controlplane.native import (
    MSG_DONTWAIT,
    address_of,
    poll,
    receive,
    scratch,
    send,
    wall_ns,
)
from qroute.traffic.flows import FlowTable, next_send_ns, note_arrival, take_next
from qroute.traffic.lag import LagLog, new_lag_log, note_lag
from qroute.traffic.sockets import pollfds, sharpen_timers

# The kernel times arrivals, so they need not wake the thread. It looks this often instead.
_LOOK_NS = 2_000_000


class SocketDriver:
    """A flow's outlet is the descriptor of a packet socket, and its inlet one of `receivers`."""

    def __init__(self, table: FlowTable, receivers: list[socket.socket], epoch_ns: int) -> None:
        self.lag = new_lag_log()
        self._running = np.zeros(1, bool)
        self._arguments = table, pollfds(receivers), self.lag, self._running, epoch_ns
        _drive(*self._arguments)  # compiles
        self._running[0] = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        sharpen_timers()
        _drive(*self._arguments)

    def stop(self) -> None:
        self._running[0] = False
        self._thread.join()


@kernel
def _drive(table: FlowTable, fds: NDArray, lag: LagLog, running: NDArray, epoch_ns: int) -> None:
    tag, look_ns = scratch(1), 0
    while running[0]:
        due_ns, now_ns = next_send_ns(table), wall_ns() - epoch_ns
        if now_ns >= look_ns:
            poll(address_of(fds), len(fds), 0)
            for i in range(len(fds)):
                while fds[i]["revents"] and running[0]:
                    length, seen_ns = receive(int64(fds[i]["fd"]), tag, 8)
                    if length < 8:
                        break
                    note_arrival(table, int64(fds[i]["fd"]), tag, seen_ns - epoch_ns)
            look_ns = wall_ns() - epoch_ns + _LOOK_NS
        elif due_ns <= now_ns:
            flow = table.flows[take_next(table, now_ns)]
            send(flow["outlet"], flow["frame_at"], flow["length"], MSG_DONTWAIT)
            note_lag(lag, int64(due_ns), wall_ns() - epoch_ns)
        else:
            poll(0, 0, int64(min(due_ns, look_ns)) - now_ns)
