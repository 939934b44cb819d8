"""The hosts of a `topology.json` or `p4app.json`: their addresses, routes and ARP entries."""

import dataclasses
import itertools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Address, IPv4Interface
from typing import Any, NamedTuple

from qroute.model.hosts import Host, HostSetup
from qroute.model.parsing.host_commands import apply_command, with_neighbour, with_route
from qroute.model.parsing.trees import expect
from qroute.support.errors import InputError, at

_MININET_PREFIX_LENGTH = 8
# p4-utils' strategies: a host's address and its gateway, from its own number and its switch's.
_STRATEGIES = {
    "l2": ("10.0.{host_high}.{host_low}/16", None),
    "mixed": ("10.{switch_high}.{switch_low}.{host}/24", "10.{switch_high}.{switch_low}.254"),
    "l3": ("10.{switch}.{host}.2/24", "10.{switch}.{host}.1"),
}


class Interface(NamedTuple):
    """One end of a host's link, as far as the file describes it."""

    ip: str | None
    mac: str | None


class Described(NamedTuple):
    """A host on its port, before it has addresses."""

    host: Host
    section: Mapping[str, Any]
    own: Interface
    switch: Interface


def configure_hosts(
    hosts: Sequence[Described], topology: Mapping[str, Any], switches: Sequence[str], is_app: bool
) -> tuple[list[Host], list[str]]:
    """The hosts as their tool would set them up, and a note of each command that is left out.

    `is_app` is for p4-utils, which adds ARP entries by itself.
    """
    strategy = str(topology.get("assignment_strategy"))
    if strategy in _STRATEGIES:
        hosts = _assign(strategy, hosts, switches)
    configured = []
    for described in hosts:
        with at(f"hosts.{described.host.name}"):
            configured.append(addressed(described, is_app and _is_on(topology, "auto_gw_arp")))
    if is_app and _is_on(topology, "auto_arp_tables"):
        configured = with_subnet_arp(configured)
    notes: list[str] = []
    pairs = zip(configured, hosts, strict=True)
    return [_with_commands(host, given.section, notes) for host, given in pairs], notes


def _is_on(topology: Mapping[str, Any], key: str) -> bool:
    given = (topology.get("default") or {}).get(key, topology.get(key, True))
    return str(given).lower() not in ("false", "0", "none")


def _number_in(name: str, letter: str, limit: int) -> int | None:
    found = re.fullmatch(f"{letter}([0-9]{{1,5}})", name)
    return int(found[1]) if found and int(found[1]) < limit else None


def _assign(strategy: str, hosts: Sequence[Described], switches: Sequence[str]) -> list[Described]:
    """Numbers come from names such as h2 and s1. Another name gets the lowest that is free."""
    most_hosts = 65535 if strategy == "l2" else 254
    most_switches = 256 if strategy == "l3" else 65536
    places = {name: place for place, name in enumerate(switches, 1)}
    taken = defaultdict(set)  # by switch, or all together on one subnet
    for host, *_ in hosts:
        taken[strategy == "l2" or host.router].add(_number_in(host.name, "h", most_hosts))
    assigned = []
    for described in hosts:
        host, used = described.host, taken[strategy == "l2" or described.host.router]
        number = _number_in(host.name, "h", most_hosts)
        if number is None:
            number = next(n for n in itertools.count(1) if n not in used)
            used.add(number)
        switch = _number_in(host.router, "s", most_switches) or places[host.router]
        if number < most_hosts and switch < most_switches and not described.section.get("ip"):
            described = _numbered(described, strategy, number, switch)
        assigned.append(described)
    return assigned


def _numbered(described: Described, strategy: str, host: int, switch: int) -> Described:
    numbers = {"host": host, "host_high": host >> 8, "host_low": host & 255}
    numbers |= {"switch": switch, "switch_high": switch >> 8, "switch_low": switch & 255}
    address, gateway = _STRATEGIES[strategy]
    address, gateway = address.format(**numbers), gateway and gateway.format(**numbers)
    ending = IPv4Interface(address).ip.packed.hex(":")
    return described._replace(
        section={"gw": gateway, **described.section},
        own=Interface(address, f"00:00:{ending}"),
        switch=Interface(gateway, f"00:01:{ending}"),
    )


def addressed(described: Described, knows_gateway: bool) -> Host:
    """With its addresses and default route; if it `knows_gateway`, an ARP entry for that too."""
    host, section, own, switch = described
    ip, mac = section.get("ip") or own.ip, section.get("mac") or own.mac
    if not ip or ip == "auto":
        return dataclasses.replace(host, mac=mac)
    _, slash, length = str(ip).partition("/")
    if slash and not (re.fullmatch("[0-9]{1,2}", length) and int(length) <= 32):
        raise InputError(f"{ip!r} has no prefix length from 0 to 32 after its /")
    setup = HostSetup(int(length) if slash else _MININET_PREFIX_LENGTH)
    if route := section.get("defaultRoute") or section.get("gw"):
        gateway = str(route).rpartition(" ")[2]  # as in "via 10.0.0.1"
        try:
            setup = with_route(setup, "default", gateway)
            if knows_gateway and switch.mac and str(switch.ip).partition("/")[0] == gateway:
                setup = with_neighbour(setup, gateway, str(switch.mac))
        except ValueError as error:
            raise InputError(f"its gateway cannot be read: {error}") from None
    return dataclasses.replace(host, ip=str(ip), mac=mac, setup=setup)


def with_subnet_arp(hosts: Sequence[Host]) -> list[Host]:
    """Each host knows the MAC address of every other on its subnet."""
    subnets, own_subnet = defaultdict[object, dict[IPv4Address, int]](dict), {}
    for host in hosts:
        if host.setup and host.ip:
            address = host.ip.partition("/")[0]
            try:
                interface = IPv4Interface((address, host.setup.prefix_length))
                own_subnet[host.name] = interface
                subnets[interface.network].update(
                    with_neighbour(HostSetup(), address, str(host.mac)).neighbours
                )
            except ValueError:
                continue  # it has no MAC address yet, or `attach` will say what is wrong
    known = []
    for host in hosts:
        if host.setup and (own := own_subnet.get(host.name)):
            others = (entry for entry in subnets[own.network].items() if entry[0] != own.ip)
            setup = host.setup._replace(neighbours=(*host.setup.neighbours, *others))
            host = dataclasses.replace(host, setup=setup)
        known.append(host)
    return known


def _with_commands(host: Host, section: Mapping[str, Any], notes: list[str]) -> Host:
    place, setup = f"hosts.{host.name}.commands", host.setup
    for command in expect(section.get("commands") or [], list, place):
        changed = setup and apply_command(setup, expect(command, str, place))
        if not changed:
            notes.append(f"{host.name}'s command is not run: {str(command)[:200]!r}")
        setup = changed or setup
    if setup and setup.routes and host.ip:
        setup = _without_own_subnet(setup, host.ip)
    return dataclasses.replace(host, setup=setup)


def _without_own_subnet(setup: HostSetup, ip: str) -> HostSetup:
    """Linux has that route already, and would refuse it."""
    try:
        subnet = IPv4Interface((ip.partition("/")[0], setup.prefix_length)).network
    except ValueError:
        return setup  # `attach` will say what is wrong
    return setup._replace(routes=tuple(route for route in setup.routes if route[0] != subnet))
