"""VXLAN (RFC 7348): an Ethernet frame in a UDP datagram, after a header that names its tunnel."""

import socket
import struct

from numpy.typing import NDArray

from qroute.model.addresses import SocketAddress
from qroute.support.errors import MachineError
from qroute.support.jit import helper, kernel
from qroute.support.native import bytes_at
from qroute.switch.checksums import get16
from qroute.switch.ip_headers import ETHERNET_BYTES

HEADER_BYTES = 8
REFUSALS = ("stranger", "malformed", "unknown_vni")  # why a datagram was dropped
STRANGER, MALFORMED, UNKNOWN_VNI = range(3)
_HAS_VNI = 0x0800
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _NEVER_SET_DF = 10, 23, 0
_IP_MTU, _IPV6_MTU = 14, 24


def header(vni: int) -> bytes:
    """What stands before each frame of a tunnel."""
    return struct.pack("!HHI", _HAS_VNI, 0, vni << 8)


def overhead_bytes(address: SocketAddress) -> int:
    """What a tunnel adds to a frame: IP, UDP and its own header."""
    return (20 if address.ip.version == 4 else 40) + 8 + HEADER_BYTES


def sockaddr(address: SocketAddress) -> bytes:
    """As the C library takes it."""
    port = address.port.to_bytes(2)
    if address.ip.version == 4:
        return struct.pack("=H2s4s8x", socket.AF_INET, port, address.ip.packed)
    return struct.pack("=H2s4x16s4x", socket.AF_INET6, port, address.ip.packed)


def _udp_socket(address: SocketAddress) -> socket.socket:
    family = socket.AF_INET if address.ip.version == 4 else socket.AF_INET6
    return socket.socket(family, socket.SOCK_DGRAM)


def open_endpoint(address: SocketAddress) -> socket.socket:
    """The socket of all a switch's tunnels. What is too big for the underlay is fragmented."""
    sock = _udp_socket(address)
    if address.ip.version == 4:
        sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _NEVER_SET_DF)
    else:
        sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _NEVER_SET_DF)
    try:
        sock.bind((str(address.ip), address.port))
    except OSError as error:
        sock.close()
        raise MachineError(f"cannot take VXLAN at {address}: {error.strerror}") from None
    return sock


def route_mtu(peer: SocketAddress) -> int | None:
    """That of this machine's route to a peer, if it has one. No packet is sent."""
    with _udp_socket(peer) as sock:
        try:
            sock.connect((str(peer.ip), peer.port))
        except OSError:
            return None
        if peer.ip.version == 4:
            return sock.getsockopt(socket.IPPROTO_IP, _IP_MTU)
        return sock.getsockopt(socket.IPPROTO_IPV6, _IPV6_MTU)


@helper
def _are_equal(first: int, second: NDArray, start: int, end: int) -> bool:
    for i in range(start, end):
        if bytes_at(first)[i] != second[i]:
            return False
    return True


@helper
def _is_from(sender: int, peer: NDArray) -> bool:
    """Both are `sockaddr`s. Ports do not count, since Linux sends each flow from another."""
    if bytes_at(sender)[0] != peer[0]:
        return False
    if peer[0] == socket.AF_INET:
        return _are_equal(sender, peer, 4, 8)
    return _are_equal(sender, peer, 8, 24)


@kernel
def find_tunnel(ports: NDArray, sender: int, datagram: int, length: int) -> int:
    """The index of a datagram's port, or else -1 less the index of its cause in REFUSALS.

    As in Linux, reserved bits must be 0: they are set by extensions that mean another payload.
    """
    is_well_formed = (
        length >= HEADER_BYTES + ETHERNET_BYTES
        and get16(datagram) == _HAS_VNI
        and get16(datagram + 2) == 0
        and bytes_at(datagram)[7] == 0
    )
    cause = STRANGER
    for i in range(len(ports)):
        if _is_from(sender, ports[i]["peer"]):
            if not is_well_formed:
                return -1 - MALFORMED
            if _are_equal(datagram, ports[i]["header"], 4, 7):
                return i
            cause = UNKNOWN_VNI
    return -1 - cause
