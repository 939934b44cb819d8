"""All that a stand-alone switch is told as it starts."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from qroute.model.addresses import SocketAddress, socket_address
from qroute.p4src.program import Program
from qroute.support.errors import InputError
from qroute.testbed.engine.abi import DEFAULT_TARGET, PORTS, Target

GRPC_ADDRESS = "localhost:9559"
VXLAN_PORT = 4789
VXLAN_ADDRESS = socket_address("127.0.0.1", VXLAN_PORT)
MAX_VNI = 2**24 - 1


class Tunnel(NamedTuple):
    """The far end of a VXLAN port, and the number that both ends give the tunnel."""

    peer: SocketAddress
    vni: int

    def __str__(self) -> str:
        return f"{self.peer},vni={self.vni}"


class PortConfig(NamedTuple):
    """One of the switch's ports."""

    number: int
    attached_to: str | Tunnel  # an interface, by its name
    rate_mbps: float = math.inf  # at which its queues drain
    mtu: int = 0  # a larger IPv4 packet that forbids fragments is refused; 0 is no limit


class ServerTls(NamedTuple):
    """The contents of PEM files."""

    certificate: bytes
    key: bytes
    ca: bytes | None = None
    requires_client_certificate: bool = False


@dataclass(frozen=True)
class SwitchConfig:
    """Raises `InputError` if its parts do not fit together."""

    ports: Sequence[PortConfig] = ()
    program: Program | None = None  # until a controller sends one
    target: Target = DEFAULT_TARGET
    device_id: int = 0
    cpu_port: int | None = None
    grpc_address: str = GRPC_ADDRESS
    tls: ServerTls | None = None
    vxlan_address: SocketAddress = VXLAN_ADDRESS
    metrics_address: SocketAddress | None = None
    captures: Path | None = None  # a folder

    def __post_init__(self) -> None:
        numbers = [port.number for port in self.ports]
        numbers += [] if self.cpu_port is None else [self.cpu_port]
        for number, uses in Counter(numbers).items():
            if not 0 <= number < PORTS:
                raise InputError(f"port {number}: v1model's ports are from 0 to {PORTS - 1}")
            if number == self.target.drop_port:
                raise InputError(f"port {number} is the drop port; name another with --drop-port")
            if uses > 1:
                raise InputError(f"port {number} is given twice")
        ends = [port.attached_to for port in self.ports]
        for end in ends:
            if isinstance(end, Tunnel):
                self._check_tunnel(end)
        known_as = [end if isinstance(end, str) else (end.peer.ip, end.vni) for end in ends]
        for end, name in zip(ends, known_as, strict=True):
            if known_as.count(name) > 1:
                raise InputError(f"two ports are attached to {end}")

    def _check_tunnel(self, tunnel: Tunnel) -> None:
        own = self.vxlan_address
        if not 0 <= tunnel.vni <= MAX_VNI:
            raise InputError(f"{tunnel}: a VNI is from 0 to {MAX_VNI:,}")
        if tunnel.peer.ip.is_unspecified or tunnel.peer.ip.is_multicast or tunnel.peer == own:
            raise InputError(f"{tunnel}: the peer must be another switch or host")
        is_out_of_reach = own.ip.is_loopback and not tunnel.peer.ip.is_loopback
        if is_out_of_reach or own.ip.version != tunnel.peer.ip.version:
            raise InputError(
                f"{tunnel} cannot be reached from {own}; "
                "give an address of this machine that it can, as with --vxlan-addr"
            )
