"""Addresses and ports that hosts, routers and generated traffic agree on."""

import re
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from qroute.support.errors import InputError

# Every host reaches its router through this neighbour. QROUTE's P4 has the same two values.
GATEWAY_IP = "169.254.0.1"
GATEWAY_MAC = 0x02_00_00_00_00_01
FLOW_PORT = 47000  # every host receives generated flows on this UDP port
SOURCE_PORTS = 16384  # routers tell flows apart by these
CPU_PORT = 510  # the switch port that leads to the controller
MAX_PORT = CPU_PORT - 1  # v1model has 9 bits, and 511 drops


def mac_text(mac: int) -> str:
    """Such as `02:00:00:00:00:01`."""
    return mac.to_bytes(6).hex(":")


def source_port(flow: int) -> int:
    """The UDP port that a testbed's n-th flow sends from."""
    return FLOW_PORT + flow % SOURCE_PORTS


class SocketAddress(NamedTuple):
    """Where something listens."""

    ip: IPv4Address | IPv6Address
    port: int

    def __str__(self) -> str:
        return f"[{self.ip}]:{self.port}" if self.ip.version == 6 else f"{self.ip}:{self.port}"


def socket_address(text: str, default_port: int | None = None) -> SocketAddress:
    """Read `192.0.2.1:80` or `[2001:db8::1]:80`. A port alone is on loopback."""
    host, port = text, None
    if found := re.fullmatch(r"(?:(\[.*\]|[^:]*):)?([0-9]{1,9})", text):
        host, port = found[1] or "localhost", int(found[2])
    try:
        ip = ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
    except ValueError:
        raise InputError(f"{text!r} is not an IP address, with or without a port") from None
    port = default_port if port is None else port
    if port is None or not 0 < port < 65536:
        raise InputError(f"{text!r} needs a port from 1 to 65535, as in 127.0.0.1:9100")
    return SocketAddress(ip, port)
