"""The sockets by which frames enter and leave a fabric, and the table that kernels know them by."""

import contextlib
import errno
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.addresses import SocketAddress
from qroute.support.errors import InputError, MachineError
from qroute.switch import vxlan
from qroute.switch.offloads import OFFLOAD_HEADER_BYTES
from qroute.switch.ring import RingSocket
from qroute.traffic.sockets import take_frames_from

# A socket has bare frames, an interface's frames with their offloads, or VXLAN's datagrams.
FRAMES, INTERFACE, TUNNEL = range(3)
# `too_long` for the engine; `too_big` for `mtu`; `unsent`, for want of room.
DROPS = ("too_long", "too_big", "bad_offload", "unsent")
COUNTS = ("received", "sent", *DROPS)
PORT_ROW = np.dtype(
    [(name, np.int64) for name in ("fd", "kind", "channel", "mtu", "header_bytes", "peer_bytes")]
    + [(name, np.int64) for name in ("cursor", *COUNTS)]  # the address of its ring's, or 0
    + [("header", np.uint8, 16), ("peer", np.uint8, 32)]  # before each frame; a `sockaddr`
)
_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, _PACKET_MR_PROMISC, _PACKET_VNET_HDR = 263, 1, 1, 15
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_MEMINFO = 32, 33, 55
_BUFFER_BYTES = 1 << 22


class Port(NamedTuple):
    """A channel that ends at a sink with a port's index leads out of that port."""

    socket: socket.socket  # all tunnels share one
    channel: int  # that its frames are put on
    kind: int = INTERFACE
    mtu: int = 0  # a larger IPv4 packet that forbids fragments is refused; 0 is no limit
    peer: SocketAddress | None = None  # of a tunnel
    vni: int = 0


def open_interface(name: str) -> socket.socket:
    """A socket for every frame that comes in on an interface, whatever its address."""
    try:
        index = socket.if_nametoindex(name)
    except (OSError, ValueError):
        raise InputError(f"there is no interface {name!r}") from None
    try:
        sock = RingSocket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    except OSError as error:
        if error.errno != errno.EPERM:
            raise
        raise MachineError(
            f"the interface {name!r} needs root, or the capability CAP_NET_RAW"
        ) from None
    sock.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    promiscuous = struct.pack("iHH8x", index, _PACKET_MR_PROMISC, 0)
    sock.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, promiscuous)
    sock.map_ring()
    take_frames_from(sock, name)
    return sock


def enlarge_buffers(sock: socket.socket) -> None:
    """Without CAP_NET_ADMIN, only as far as `net.core.rmem_max` and `wmem_max` allow."""
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF, _SO_RCVBUFFORCE, _SO_SNDBUFFORCE):
        with contextlib.suppress(PermissionError):
            sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)


def overruns(sock: socket.socket) -> int:
    """How many frames the kernel has dropped, since they were not read in time."""
    if isinstance(sock, RingSocket):
        return sock.overruns()
    return int(struct.unpack("9I", sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8])


def port_table(ports: Sequence[Port]) -> NDArray:
    """A `PORT_ROW` for each."""
    table = np.zeros(len(ports), PORT_ROW)
    for row, port in zip(table, ports, strict=True):
        row["fd"], row["kind"] = port.socket.fileno(), port.kind
        row["channel"], row["mtu"] = port.channel, port.mtu
        if isinstance(port.socket, RingSocket):
            row["cursor"] = port.socket.cursor.ctypes.data
        if port.kind == INTERFACE:
            row["header_bytes"] = OFFLOAD_HEADER_BYTES  # all zeros: nothing is left to do
        if port.peer:
            for name, content in (
                ("header", vxlan.header(port.vni)),
                ("peer", vxlan.sockaddr(port.peer)),
            ):
                row[name][: len(content)] = list(content)
                row[f"{name}_bytes"] = len(content)
    return table
