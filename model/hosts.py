"""Hosts: where they attach, and their addresses."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from ipaddress import AddressValueError, IPv4Address, IPv4Network
from typing import NamedTuple

from qroute.model.addresses import GATEWAY_IP, MAX_PORT
from qroute.model.network import Link, Network
from qroute.support.errors import InputError, unknown


@dataclass(frozen=True)
class Host:
    """A host on a router. Without an `ip` it gets a free one from 10.0.0.0/8."""

    name: str
    router: str
    ip: str | None = None
    port: int | None = None
    mac: str | None = None
    setup: "HostSetup | None" = None  # if its file says how its IP is configured
    link: tuple[Link, Link] | None = None  # to its router and back, unless its link is perfect


@dataclass(frozen=True)
class Attachment:
    """A host with everything decided."""

    number: int
    name: str
    router: int
    port: int
    ip: IPv4Address
    mac: int
    setup: "HostSetup | None" = None  # as for `Host`
    link: tuple[Link, Link] | None = None


def attach(network: Network, hosts: Iterable[Host] | None = None) -> list[Attachment]:
    """Give each host an address and a port. By default each router has a host of its own name."""
    wanted = [Host(name, name) for name in network.routers] if hosts is None else list(hosts)
    taken: dict[IPv4Address, str] = {}
    for host in wanted:
        if host.ip and taken.setdefault(_address(host), host.name) != host.name:
            raise InputError(f"hosts {taken[_address(host)]!r} and {host.name!r} share {host.ip}")
    candidates = (IPv4Address(10 << 24 | i << 8 | 1) for i in range(1, 65536))
    free = (address for address in candidates if not taken or address not in taken)
    last_port = network.core_ports.tolist()
    used: set[tuple[int, int | None]] = set()
    if any(host.port for host in wanted):
        used.update(zip(network.src.tolist(), network.port.tolist(), strict=True))
        used.update(zip(network.dst.tolist(), network.peer_port.tolist(), strict=True))
    for host in wanted:
        router = network.index(host.router)
        if (router, host.port) in used:
            raise InputError(f"host {host.name!r}: port {host.port} of {host.router!r} is taken")
        if host.port:
            used.add((router, host.port))
            last_port[router] = max(last_port[router], host.port)
    attached = []
    for number, host in enumerate(wanted):
        router = network.index(host.router)
        last_port[router] += not host.port
        address = _address(host) if host.ip else next(free, None)
        if address is None:
            raise InputError("too many hosts; the limit is 65,535")
        mac = _mac(host) if host.mac else 0x02_01_00_00_00_01 + number
        place = router, host.port or last_port[router]
        attached.append(Attachment(number, host.name, *place, address, mac, host.setup, host.link))
    return attached


def check_ports(network: Network, hosts: Sequence[Attachment]) -> None:
    """Refuse a router that needs more ports than a switch has."""
    ports = network.core_ports.copy()
    for host in hosts:
        ports[host.router] = max(ports[host.router], host.port)
    if ports.max() > MAX_PORT:
        raise InputError(
            f"router {network.routers[ports.argmax()]!r} needs {ports.max():,} ports; "
            f"the limit of the P4 program is {MAX_PORT}"
        )


def _mac(host: Host) -> int:
    valid = re.fullmatch(r"[0-9a-f][02468ace]([:-][0-9a-f]{2}){5}", str(host.mac), re.IGNORECASE)
    if not (valid and (mac := int(re.sub("[:-]", "", valid[0]), 16))):
        raise InputError(f"host {host.name!r}: {host.mac!r} is not a unicast MAC address")
    return mac


def _address(host: Host) -> IPv4Address:
    try:
        address = IPv4Address(str(host.ip).partition("/")[0])
    except AddressValueError:
        raise InputError(f"host {host.name!r}: {host.ip!r} is not an IPv4 address") from None
    special = address.is_loopback or address.is_multicast or address.is_reserved
    if special or address.is_unspecified or str(address) == GATEWAY_IP:
        raise InputError(f"host {host.name!r}: {host.ip} is reserved, and cannot be a host's")
    return address


class HostIndex:
    """Finds a host by its own name or, failing that, by its router's."""

    def __init__(self, network: Network, hosts: Sequence[Attachment]) -> None:
        self._routers = network.routers
        self._hosts = {network.routers[host.router]: host for host in reversed(hosts)}
        self._hosts.update((host.name, host) for host in hosts)
        for alias, name in network.aliases.items():
            if name in self._hosts:
                self._hosts.setdefault(alias, self._hosts[name])

    def __getitem__(self, name: str) -> Attachment:
        name = str(name)
        if name in self._hosts:
            return self._hosts[name]
        if name in self._routers:
            raise InputError(f"router {name!r} has no host")
        raise unknown("router or host", str(name), self._hosts)


class HostSetup(NamedTuple):
    """A host's IP configuration, beyond its address."""

    prefix_length: int = 32
    routes: tuple[tuple[IPv4Network, IPv4Address | None], ...] = ()  # with the gateway, if any
    neighbours: tuple[tuple[IPv4Address, int], ...] = ()  # static ARP entries

    def next_hop_mac(self, own: Attachment, other: Attachment) -> int:
        """Where the host `own` sends frames for `other`. It takes ARP for that one to succeed."""
        subnet = IPv4Network((own.ip, self.prefix_length), strict=False)
        matching = [route for route in ((subnet, None), *self.routes) if other.ip in route[0]]
        _, gateway = max(matching, key=lambda route: route[0].prefixlen, default=(None, None))
        return dict(self.neighbours).get(gateway or other.ip, other.mac)
