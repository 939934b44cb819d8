"""Linux sockets with kernel timestamps."""

import contextlib
import ctypes
import socket

_SO_TIMESTAMPNS = 35
_SOL_PACKET, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING, _ETH_P_ALL = 263, 8, 23, 3
_PR_SET_TIMERSLACK = 29


def timestamped(sock: socket.socket) -> socket.socket:
    """Have the kernel time each arrival, and hold as many as it allows."""
    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        sock.setsockopt(socket.SOL_SOCKET, option, 1 << 23)
    return sock


def packet_socket(interface: str) -> socket.socket:
    """A raw socket for the frames that come in on an interface."""
    sock = timestamped(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
    take_frames_from(sock, interface)
    return sock


def take_frames_from(sock: socket.socket, interface: str) -> None:
    """Have a raw socket receive all that comes in on an interface."""
    for option in (_PACKET_IGNORE_OUTGOING, _PACKET_AUXDATA):
        sock.setsockopt(_SOL_PACKET, option, 1)
    sock.bind((interface, _ETH_P_ALL))


def sharpen_timers() -> None:
    """Linux lets this thread's timers fire 50 µs late unless told otherwise."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, 1, 0, 0, 0)
