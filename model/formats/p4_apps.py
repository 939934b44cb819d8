"""p4lang/tutorials' `topology.json` and p4-utils' `p4app.json`, with their hosts and ports."""

import itertools
import re
from typing import Any, NamedTuple

from qroute.model import units
from qroute.model.addresses import CPU_PORT
from qroute.model.hosts import Host
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.trees import expect
from qroute.support.errors import InputError, at, unknown

_ATTRIBUTES = {
    "delay": "delay_ms",
    "jitter": "jitter_ms",
    "loss": "loss_pct",
    "bw": "bandwidth_mbps",
    "weight": "cost",
}


class _End(NamedTuple):
    node: str
    port: int | None


class _Cable(NamedTuple):
    place: str
    ends: list[_End]
    attributes: dict[str, float]


def _named(topology: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
    """An object by name or, in older files, a list of names."""
    given = topology.get(key) or {}
    if isinstance(given, list):
        given = {expect(name, str, key): {} for name in given}
    return {n: expect(v or {}, dict, f"{key}.{n}") for n, v in expect(given, dict, key).items()}


def _cable(place: str, link: Any, default: dict[str, Any], nodes: set[str]) -> _Cable:
    if not 2 <= len(expect(link, list)) <= 4:
        raise InputError("a link is [A, B], and then a latency and a bandwidth, or an object")
    given = default | (
        link[2]
        if link[2:] and isinstance(link[2], dict)
        else dict(zip(("delay", "bw"), link[2:], strict=False))
    )
    ends = []
    for side, name in enumerate(link[:2], 1):
        port = given.get(f"port{side}")
        if expect(name, str) not in nodes and (found := re.fullmatch(r"(.+)-p([0-9]{1,9})", name)):
            name, port = found[1], int(found[2])
        if name not in nodes:
            raise unknown("switch or host", name, sorted(nodes))
        if port is not None and not (isinstance(port, int) and 0 <= port < CPU_PORT):
            raise InputError(f"port {port!r} of {name!r} must be from 1 to {CPU_PORT - 1}")
        ends.append(_End(name, port or None))
    attributes = {}
    for key, name in _ATTRIBUTES.items():
        if given.get(key) is not None:
            with at(key):
                unit = units.unit_of(name)
                attributes[name] = (
                    units.parse(given[key], unit, bare=True) if unit else units.number(given[key])
                )
    if attributes.get("bandwidth_mbps") == 0:
        del attributes["bandwidth_mbps"]
    return _Cable(place, ends, attributes)


def _number_ports(cables: list[_Cable]) -> None:
    taken: set[_End] = set()
    for cable in cables:
        for end in cable.ends:
            if end.port and end in taken:
                raise InputError(f"{cable.place}: port {end.port} of {end.node!r} is used twice")
            taken.add(end)
    counters: dict[str, Any] = {}
    for cable in cables:
        for i, (node, port) in enumerate(cable.ends):
            free = (
                n for n in counters.setdefault(node, itertools.count(1)) if (node, n) not in taken
            )
            cable.ends[i] = _End(node, port or next(free))


def _assigned_ip(strategy: Any, host: str, switch: str) -> str | None:
    """p4-utils makes addresses from the numbers in names such as h2 and s1."""
    found = re.fullmatch(r"h([0-9]{1,3}) s([0-9]{1,3})", f"{host} {switch}")
    forms = {"l2": "10.0.0.{0}", "mixed": "10.0.{1}.{0}", "l3": "10.{1}.{0}.2"}
    numbers = [int(number) for number in found.groups()] if found else [255]
    return (
        forms[strategy].format(*numbers) if str(strategy) in forms and max(numbers) < 255 else None
    )


def read_p4_app(document: dict[str, Any], builder: Builder) -> None:
    """Give the builder the switches, hosts and links, on the file's own ports."""
    topology = expect(document.get("topology", document), dict, "topology")
    hosts = _named(topology, "hosts")
    for name in _named(topology, "switches") | _named(topology, "routers"):
        if name in hosts:
            raise InputError(f"{name!r} is both a host and a switch")
        builder.router(name, name)
    default, cables = expect(topology.get("default") or {}, dict, "default"), []
    nodes = {*hosts, *map(str, builder.names)}
    for i, link in enumerate(expect(topology.get("links"), list, "links")):
        with at(f"links[{i}]"):
            cables.append(_cable(f"links[{i}]", link, default, nodes))
    _number_ports(cables)

    attached: dict[str, Host] = {}
    for place, ends, attributes in cables:
        a, b = sorted(ends, key=lambda end: end.node not in hosts)
        with at(place):
            if b.node in hosts or a.node in attached:
                raise InputError(f"host {a.node!r} must have one link, and that to a switch")
            if a.node in hosts:
                given = hosts[a.node]
                ip = given.get("ip") or _assigned_ip(
                    topology.get("assignment_strategy"), a.node, b.node
                )
                attached[a.node] = Host(
                    a.node, builder.name(b.node), ip and str(ip), b.port, given.get("mac")
                )
                builder.note(
                    "hosts' links whose delay, loss or bandwidth is not emulated",
                    bool(attributes.keys() - {"cost"}),
                )
                continue
            if builder.orient(a.node, b.node) != (a.node, b.node):
                a, b = b, a
            if builder.link(
                builder.name(a.node), builder.name(b.node), one_way=False, **attributes
            ):
                builder.ports.append((a.port or 0, b.port or 0))
    builder.note("hosts without a link, dropped", len(hosts) - len(attached))
    builder.hosts = [attached[name] for name in hosts if name in attached] or None
