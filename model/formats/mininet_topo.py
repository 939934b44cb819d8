"""Mininet's `Topo` objects: switches become routers, and hosts keep their ports and addresses.

A `Topo` only describes a network, so reading one needs neither root nor Mininet's programs.
"""

import dataclasses
import os
import re
from collections.abc import Collection, Mapping
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any, NamedTuple

from qroute.model import arguments
from qroute.model.addresses import CPU_PORT, mac_text
from qroute.model.formats.p4_hosts import Described, Interface, addressed, with_subnet_arp
from qroute.model.formats.tc_link import PARAMETERS, Shaping, read_shaping
from qroute.model.hosts import Host
from qroute.model.network import Link
from qroute.model.parsing.topology import Application, Builder, SwitchSettings
from qroute.support.errors import InputError, at

_IP_BASE = IPv4Address("10.0.0.0")
_SWITCH_OPTIONS = ("isSwitch", "batch", "program", "entries", "cpu_port")
_HOST_OPTIONS = ("ip", "mac", "defaultRoute")
_OF_ONE_END = re.compile(r"(node|port|addr|params)[12]")
_PLAIN_CLASSES = ("Host", "Link", "TCLink", "TCULink", "TCIntf", "ShapedLink", "P4Switch")


class _End(NamedTuple):
    """An interface of a link."""

    node: str
    port: object
    interface: Interface
    shaping: Shaping  # of what it sends


def is_topo(given: object) -> bool:
    """Whether it is a `Topo` or such a class. Mininet need not be imported to tell."""
    return hasattr(given, "iterLinks") and hasattr(given, "isSwitch")


def read_topo(topo: Any, builder: Builder) -> None:
    """Give the builder the switches, hosts and links, on the ports that Mininet would use."""
    if isinstance(topo, type):
        raise InputError(f"{topo.__name__} is a class; give an object of it: {topo.__name__}()")
    if not topo.switches():
        raise InputError("there is no switch; a Topo adds its nodes in its method `build`")
    settings = {}
    for name in topo.switches():
        with at(f"switch {name}"):
            settings[builder.router(name, name)] = _switch_settings(
                name, topo.nodeInfo(name), builder
            )
    builder.application = Application(Path("Topo"), None, settings, ())
    builder.defaults = {"delay_ms": 0.0}  # so that no note advises an option of a file's name

    host_links: dict[str, tuple[_End, _End]] = {}
    used_ports: set[tuple[str, object]] = set()
    for node1, node2, options in topo.links(sort=True, withInfo=True):
        with at(f"link {node1}-{node2}"):
            a, b = _ends(options, builder)
            for end in (a, b):
                if topo.isSwitch(end.node):
                    _take_port(end, used_ports)
            if topo.isSwitch(a.node) and topo.isSwitch(b.node):
                _join_switches(a, b, builder)
                continue
            host, switch = (b, a) if topo.isSwitch(a.node) else (a, b)
            if not topo.isSwitch(switch.node) or host.node in host_links:
                raise InputError(f"host {host.node!r} must have one link, and that to a switch")
            host_links[host.node] = host, switch
    if not any(link.delay_ms for link in builder.links):
        what = "links between switches, none with a delay (set with addLink(..., delay='5ms'))"
        builder.note(what, len(builder.ports))
    builder.hosts = _hosts(topo, host_links, builder) or None


def _note_left_out(
    kind: str, options: Mapping[str, Any], known: Collection[str], builder: Builder
) -> None:
    for key, value in options.items():
        if key in known or value is None:
            continue
        if key not in ("cls", "cls1", "cls2", "intf"):
            builder.note(f"{kind} whose option {key} is left out")
        elif (name := getattr(value, "__name__", type(value).__name__)) not in _PLAIN_CLASSES:
            builder.note(f"{kind} whose class {name} is not used")


def _switch_settings(name: str, options: Mapping[str, Any], builder: Builder) -> SwitchSettings:
    """From the options that `qroute.mininet.P4Switch` takes too."""
    _note_left_out("switches", options, _SWITCH_OPTIONS, builder)
    program, entries, cpu_port = map(options.get, ("program", "entries", "cpu_port"))
    if program is not None:
        program = os.fspath(arguments.path("program", program))
    if isinstance(entries, Mapping):
        entries = entries.get(name)
    if not isinstance(entries, list | tuple):
        entries = [] if entries is None else [entries]
    files = tuple(os.fspath(arguments.path("entries", file)) for file in entries)
    if cpu_port is not None:
        cpu_port = _port("cpu_port", cpu_port, CPU_PORT)
    return SwitchSettings(program, files, cpu_port)


def _port(what: str, given: object, highest: int) -> int:
    if not 1 <= (port := arguments.whole(what, given)) <= highest:
        raise arguments.wrong(what, given, f"from 1 to {highest}")
    return port


def _take_port(end: _End, used_ports: set[tuple[str, object]]) -> None:
    _port(f"the port of {end.node}", end.port, CPU_PORT - 1)
    if (end.node, end.port) in used_ports:
        raise InputError(f"port {end.port} of {end.node!r} is used twice")
    used_ports.add((end.node, end.port))


def _ends(options: Mapping[str, Any], builder: Builder) -> tuple[_End, _End]:
    """As in Mininet's `Link`, what is given for both ends outranks `params1` and `params2`."""
    shared = {key: value for key, value in options.items() if not _OF_ONE_END.fullmatch(key)}
    ends, notes, all_given = [], list[str](), dict[str, Any]()
    for side in "12":
        own = options.get(f"params{side}") or {}
        if not isinstance(own, Mapping):
            raise arguments.wrong(f"params{side}", own, "a dict such as {'delay': '5ms'}")
        given = {**own, **shared}
        shaping, its_notes = read_shaping(given)
        interface = Interface(given.get("ip"), options.get(f"addr{side}"))
        ends.append(_End(options[f"node{side}"], options[f"port{side}"], interface, shaping))
        notes += its_notes
        all_given |= given
    for note in dict.fromkeys(notes):
        builder.note(f"links where {note}")
    _note_left_out("links", all_given, (*PARAMETERS, "ip"), builder)
    return ends[0], ends[1]


def _join_switches(a: _End, b: _End, builder: Builder) -> None:
    src, dst = builder.name(a.node), builder.name(b.node)
    if builder.link(src, dst, **a.shaping._asdict()):
        builder.link(dst, src, **b.shaping._asdict())
        builder.ports.append((arguments.whole("port", a.port), arguments.whole("port", b.port)))
    has_address = any(a.interface) or any(b.interface)
    builder.note("links between switches whose addresses are left out", has_address)


def _hosts(topo: Any, links: Mapping[str, tuple[_End, _End]], builder: Builder) -> list[Host]:
    """A host with a gateway is set up as Mininet does it. Any other sends straight to all."""
    hosts = []
    for number, name in enumerate(topo.hosts(), 1):
        if name in links:
            with at(f"host {name}"):
                hosts.append(_host(number, topo.nodeInfo(name), *links[name], builder))
        else:
            builder.note("hosts without a link, dropped")
    return [
        host if host.setup and host.setup.routes else dataclasses.replace(host, setup=None)
        for host in with_subnet_arp(hosts)
    ]


def _host(
    number: int, options: Mapping[str, Any], own: _End, switch: _End, builder: Builder
) -> Host:
    """Mininet configures a host after its link, so the host's addresses replace the link's."""
    _note_left_out("hosts", options, _HOST_OPTIONS, builder)
    ip = options.get("ip", f"{_IP_BASE + number}/8")
    if ip and own.interface.ip not in (None, ip):
        builder.note("hosts whose link's ip is replaced, as in Mininet (keep it with ip=None)")
    builder.note("hosts without an address, given one", not (ip or own.interface.ip))
    section = {"ip": ip, "mac": options.get("mac") or own.interface.mac or mac_text(number)}
    if found := re.search(r"\bvia +(\S+)", str(options.get("defaultRoute"))):
        section["gw"] = found[1]
    port = arguments.whole("port", switch.port)
    link = _host_link(own.shaping, switch.shaping)
    host = Host(str(own.node), builder.name(switch.node), port=port, link=link)
    return addressed(Described(host, section, own.interface, switch.interface), knows_gateway=True)


def _host_link(up: Shaping, down: Shaping) -> tuple[Link, Link] | None:
    if up == down == Shaping():
        return None
    return Link("host", "switch", **up._asdict()), Link("switch", "host", **down._asdict())
