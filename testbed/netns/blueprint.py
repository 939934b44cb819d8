"""What to build in the namespaces, and what it is called there.

Nodes and interfaces have generated names, because Mininet passes names to a shell.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

FIRST_GRPC_PORT = 50051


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
    wired: bool  # the emulator's wire lies between it and its BMv2 switch


class Cable(NamedTuple):
    """A link between BMv2 switches: a bare veth pair, or two with the emulator's wire between."""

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
    open_to_controllers: bool  # as in `Dataplane`
    report_port: int | None  # where each BMv2 switch hears of its links' queues, if it does
    priority_queues: Sequence[int] = ()  # of each BMv2 switch's ports
    # The reports that every BMv2 switch takes, where no proxy says so for each.
    takes_queues: bool = False
    takes_time: bool = False

    def host_interfaces(self) -> list[str]:
        """By host. What is written for the P4 tutorials expects `eth0`."""
        return [
            "eth0" if self.open_to_controllers else f"{name}-eth0" for name in host_ids(self.hosts)
        ]

    def addresses(self, router: int) -> list[str]:
        """Where a router's P4Runtime service can be reached."""
        for_controllers = [f"127.0.0.1:{FIRST_GRPC_PORT + router}"] * self.open_to_controllers
        return [socket_address(self.folder, router), *for_controllers]

    def bmv2_address(self, router: int) -> str:
        """Where BMv2 itself listens. A proxy stands before one that is open to controllers."""
        return socket_address(self.folder, router) + ".bmv2" * self.open_to_controllers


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


def host_wire_interface(router: int, port: int) -> str:
    """The peer of the interface of the host at a switch's port, if the wire lies between them."""
    return f"x{router + 1}-eth{port}"


def device_id(router: int, open_to_controllers: bool = False) -> int:
    """A router's id in P4Runtime. The P4 tutorials' controllers count from 0."""
    return router if open_to_controllers else router + 1


def socket_address(folder: str | Path, router: int) -> str:
    """Where a router's P4Runtime server listens."""
    return f"unix:{folder}/{switch_id(router)}.sock"
