"""Hosts: where they attach, and their addresses."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from ipaddress import AddressValueError, IPv4Address

from qroute.controlplane.addresses import GATEWAY_IP
from qroute.controlplane.errors import InputError, unknown
from qroute.controlplane.network import Network


@dataclass(frozen=True)
class Host:
    """A host on a router. Without an `ip` it gets a free one from 10.0.0.0/8."""

    name: str
    router: str
    ip: str | None = None


@dataclass(frozen=True)
class Attachment:
    """A host with everything decided."""

    number: int
    name: str
    router: int
    port: int
    ip: IPv4Address

    @property
    def mac(self) -> int:
        return 0x02_01_00_00_00_00 | (self.number + 1)


def attach(network: Network, hosts: Iterable[Host] | None = None) -> list[Attachment]:
    """Give each host an address and a port. By default each router has a host of its own name."""
    wanted = [Host(name, name) for name in network.routers] if hosts is None else list(hosts)
    taken: dict[IPv4Address, str] = {}
    for host in wanted:
        if host.ip and taken.setdefault(_address(host), host.name) != host.name:
            raise InputError(f"hosts {taken[_address(host)]!r} and {host.name!r} share {host.ip}")
    candidates = (IPv4Address("10.0.0.1") + (i << 8) for i in range(1, 65536))
    free = (address for address in candidates if address not in taken)
    last_port = network.core_ports.tolist()
    attached = []
    for number, host in enumerate(wanted):
        router = network.index(host.router)
        last_port[router] += 1
        address = _address(host) if host.ip else next(free)
        attached.append(Attachment(number, host.name, router, last_port[router], address))
    return attached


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

    def __getitem__(self, name: str) -> Attachment:
        if name in self._hosts:
            return self._hosts[name]
        if name in self._routers:
            raise InputError(f"router {name!r} has no host")
        raise unknown("router or host", str(name), self._hosts)
