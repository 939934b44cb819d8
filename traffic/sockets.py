"""Linux sockets with kernel timestamps."""

import contextlib
import ctypes
import select
import socket
import struct
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_SO_TIMESTAMPNS, _SO_MEMINFO = 35, 55
_SOL_PACKET, _PACKET_IGNORE_OUTGOING, _ETH_P_ALL = 263, 23, 3
_PR_SET_TIMERSLACK = 29
_POLLFD = np.dtype([("fd", np.int32), ("events", np.int16), ("revents", np.int16)])


def timestamped(sock: socket.socket) -> socket.socket:
    """Have the kernel time each arrival, and hold as many as it allows."""
    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        sock.setsockopt(socket.SOL_SOCKET, option, 1 << 23)
    return sock


def packet_socket(interface: str) -> socket.socket:
    sock = timestamped(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
    sock.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    sock.bind((interface, _ETH_P_ALL))
    return sock


def dropped(sock: socket.socket) -> int:
    """How many datagrams found the socket's buffer full."""
    return int(struct.unpack("9I", sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8])


def pollfds(sockets: Sequence[socket.socket]) -> NDArray:
    return np.array([(sock.fileno(), select.POLLIN, 0) for sock in sockets], _POLLFD)


def sharpen_timers() -> None:
    """Linux lets this thread's timers fire 50 µs late unless told otherwise."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, 1, 0, 0, 0)
