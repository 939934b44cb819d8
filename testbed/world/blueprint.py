"""What to build in the namespaces, and what it is called there.

Nodes and interfaces have generated names, because Mininet passes names to a shell.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple


class Machine(NamedTuple):
    """A host, with its place and its IP configuration."""

    name: str
    router: int
    port: int
    ip: str
    mac: int
    prefix_length: int
    routes: Sequence[tuple[str, str | None]]  # a prefix, and its gateway if it has one
    neighbours: Sequence[tuple[str, int]]  # an address and its MAC address


class Cable(NamedTuple):
    """A link between two BMv2 switches: a bare veth pair, or two with the engine's wire between."""

    a: int
    a_port: int
    b: int
    b_port: int
    wired: bool

    def ends(self) -> list[tuple[int, int]]:
        """The router and the port at each end."""
        return [(self.a, self.a_port), (self.b, self.b_port)]


class Blueprint(NamedTuple):
    """All that Mininet's process needs, in plain values."""

    folder: str
    bmv2: bool
    routers: Sequence[str]
    hosts: Sequence[Machine]
    cables: Sequence[Cable]
    cpu_port: int


def switch_id(router: int) -> str:
    """A router's name in Mininet."""
    return f"s{router + 1}"


def host_ids(hosts: Sequence[Machine]) -> list[str]:
    """Hosts that are all named in Mininet's own way keep their names."""
    if all(re.fullmatch(r"h[0-9]{1,8}", host.name) for host in hosts):
        return [host.name for host in hosts]
    return [f"h{number + 1}" for number in range(len(hosts))]


def port_interface(router: int, port: int) -> str:
    """The interface of a switch's port."""
    return f"{switch_id(router)}-eth{port}"


def wire_interface(router: int, port: int) -> str:
    """The peer of a switch's port, where the wire takes over."""
    return f"w{router + 1}-eth{port}"


def device_id(router: int) -> int:
    """A router's id in P4Runtime."""
    return router + 1


def socket_address(folder: str | Path, router: int) -> str:
    """Where a router's P4Runtime server listens."""
    return f"unix:{folder}/{switch_id(router)}.sock"
