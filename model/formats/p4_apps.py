"""p4lang/tutorials' `topology.json` and p4-utils' `p4app.json`, with their hosts and ports."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from qroute.model import units
from qroute.model.addresses import CPU_PORT
from qroute.model.formats.p4_hosts import Described, Interface, configure_hosts
from qroute.model.hosts import Host
from qroute.model.network import Link
from qroute.model.parsing.topology import Application, Builder, SwitchSettings
from qroute.model.parsing.trees import expect
from qroute.support.errors import InputError, at, unknown

_ATTRIBUTES = {
    "delay": "delay_ms",
    "jitter": "jitter_ms",
    "loss": "loss_pct",
    "bw": "bandwidth_mbps",
    "weight": "cost",
}
_PRIORITIES = 8  # v1model's `priority` has three bits, so more queues would stay empty
_LEFT_OUT = {
    "tasks_file": "a scenario's flows, or `Testbed.spawn`, make traffic",
    "exec_scripts": "a scenario's `controller: {command: ...}` starts a controller",
    "max_queue_size": "a link's queue has a fixed length",
    "dhcp": "hosts have fixed addresses",
    "compiler": "p4c compiles as P4-16, with no options; compile it yourself, and name the JSON",
}


class _End(NamedTuple):
    node: str
    port: int | None


class _Cable(NamedTuple):
    place: str
    ends: list[_End]
    attributes: dict[str, Any]
    given: dict[str, Any]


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
    return _Cable(place, ends, attributes, given)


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


def _host(section: dict[str, Any], cable: _Cable, builder: Builder, side: int) -> Described:
    """`side` is the host's end of the cable."""
    own, switch = cable.ends[side], cable.ends[1 - side]
    link = None
    if cable.attributes.keys() - {"cost"}:
        link = (
            Link("host", "switch", **cable.attributes),
            Link("switch", "host", **cable.attributes),
        )
    host = Host(own.node, builder.name(switch.node), port=switch.port, link=link)
    return Described(host, section, _interface(cable, side), _interface(cable, 1 - side))


def _interface(cable: _Cable, side: int) -> Interface:
    key = f"params{side + 1}"
    parameters = expect(cable.given.get(key) or {}, dict, key)
    return Interface(parameters.get("ip"), cable.given.get(f"addr{side + 1}"))


def _file_name(section: dict[str, Any], *keys: str) -> str | None:
    return next((expect(section[key], str, key) for key in keys if section.get(key)), None)


def _priority_queues(*sections: dict[str, Any]) -> int | None:
    """From the first section that says. Older files only turn them on, with `priority_queues`."""
    for section in sections:
        if (given := section.get("priority_queues_num")) is not None:
            if not re.fullmatch("[1-9][0-9]{0,8}", str(given)):
                raise InputError(f"priority_queues_num: {given!r} must be a whole number, from 1")
            return min(int(given), _PRIORITIES)
        if section.get("priority_queues"):
            return _PRIORITIES
    return None


def _switch_settings(section: dict[str, Any], last_port: int, queues: int | None) -> SwitchSettings:
    """The tutorials give the CPU port's number. For p4-utils it is `true`: the next port."""
    cpu_port = section.get("cpu_port") or None
    if cpu_port is True:
        cpu_port = last_port + 1
    elif cpu_port and not (re.fullmatch("[0-9]{1,3}", str(cpu_port)) and int(cpu_port) <= CPU_PORT):
        raise InputError(f"cpu_port: {cpu_port!r} must be from 1 to {CPU_PORT}")
    # In the tutorials' order: first the commands, then the JSON.
    entries = filter(None, (_file_name(section, key) for key in ("cli_input", "runtime_json")))
    program = _file_name(section, "p4_src", "program")
    return SwitchSettings(program, tuple(entries), cpu_port and int(cpu_port), queues)


def _left_out(sections: Iterable[dict[str, Any]]) -> list[str]:
    found = {key for section in sections for key in _LEFT_OUT if section.get(key)}
    return [f"{key} is left out: {why}" for key, why in _LEFT_OUT.items() if key in found]


def read_p4_app(document: dict[str, Any], builder: Builder) -> None:
    """Give the builder the switches, hosts and links, on the file's own ports."""
    topology = expect(document.get("topology", document), dict, "topology")
    hosts = _named(topology, "hosts")
    switches = _named(topology, "switches") | _named(topology, "routers")
    for name in switches:
        if name in hosts:
            raise InputError(f"{name!r} is both a host and a switch")
        builder.router(name, name)
    default, cables = expect(topology.get("default") or {}, dict, "default"), []
    nodes = {*hosts, *switches}
    for i, link in enumerate(expect(topology.get("links"), list, "links")):
        with at(f"links[{i}]"):
            cables.append(_cable(f"links[{i}]", link, default, nodes))
    _number_ports(cables)

    attached = _connect(cables, hosts, builder)
    builder.note("hosts without a link, dropped", len(hosts) - len(attached))
    described = [attached[name] for name in hosts if name in attached]
    names = list(builder.names.values())
    configured, notes = configure_hosts(described, topology, names, "topology" in document)
    builder.hosts = configured or None

    last_port = dict.fromkeys(nodes, 0)
    for node, port in (end for cable in cables for end in cable.ends):
        last_port[node] = max(last_port[node], port or 0)
    settings = {}
    for name, section in switches.items():
        with at(f"switches.{name}"):
            queues = _priority_queues(section, default, document)
            settings[builder.name(name)] = _switch_settings(section, last_port[name], queues)
    given = (cable.given for cable in cables)
    notes += _left_out([document, *hosts.values(), *switches.values(), *given])
    program = _file_name(document, "p4_src", "program")
    builder.application = Application(builder.path or Path(), program, settings, notes)


def _connect(
    cables: list[_Cable], hosts: dict[str, dict[str, Any]], builder: Builder
) -> dict[str, Described]:
    """Add the links between switches, and return the hosts at the ends of the others."""
    attached: dict[str, Described] = {}
    for cable in cables:
        a, b = sorted(cable.ends, key=lambda end: end.node not in hosts)
        with at(cable.place):
            if b.node in hosts or a.node in attached:
                raise InputError(f"host {a.node!r} must have one link, and that to a switch")
            if a.node in hosts:
                attached[a.node] = _host(hosts[a.node], cable, builder, cable.ends.index(a))
                continue
            if builder.orient(a.node, b.node) != (a.node, b.node):
                a, b = b, a
            src, dst = builder.name(a.node), builder.name(b.node)
            if builder.link(src, dst, one_way=False, **cable.attributes):
                builder.ports.append((a.port or 0, b.port or 0))
    return attached
