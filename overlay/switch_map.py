"""The switch map, version 1: where a user's own switches listen, and how they are cabled.

An *overlay's file* is a map that also says what a scenario would: its links and its policies.
"""

import dataclasses
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field

from qroute.controlplane.p4runtime.connection import Endpoint, Tls
from qroute.model.addresses import MAX_PORT, mac_text
from qroute.model.hosts import Attachment, Host, HostSetup, attach
from qroute.model.network import Network
from qroute.model.parsing.text import read_pem, read_text
from qroute.scenarios.document import Document
from qroute.scenarios.events import resolve_groups
from qroute.scenarios.loader import scenario_in
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schema.values import Name, RiskGroup, Section
from qroute.scenarios.schemes.own.choice import Choice
from qroute.scenarios.schemes.qroute.problems import qroute_of
from qroute.support.errors import InputError, at
from qroute.switch.config import MAX_VNI

VERSION = 1
Port = Annotated[int, Field(ge=1, le=MAX_PORT)]


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


class TlsSection(Section):
    """The PEM files that secure a connection."""

    ca: Name | None = None
    certificate: Name | None = None
    key: Name | None = None
    server_name: Name | None = None


class HostEntry(Section):
    """A host on one of a switch's ports."""

    port: Port | None = None
    ip: str
    mac: str
    gateway: IPv4Address | None = None
    # For `qroute router`: the interface that leads to the host, or else a tunnel.
    interface: Name | None = None
    vxlan: Name | None = None
    vni: Annotated[int, Field(ge=0, le=MAX_VNI)] | None = None


class SwitchSection(Section):
    """Where one switch listens, and how it is cabled."""

    address: Name
    device_id: Annotated[int, Field(ge=0, lt=2**64)]
    ports: dict[Name, Annotated[list[Port], BeforeValidator(_as_list)]] | None = None
    hosts: dict[Name, HostEntry] | None = None
    tls: TlsSection | None = None
    vxlan: Name | None = None  # where its tunnels end, if not at the IP address of `address`


class ScenarioKeys(Section):
    """What an overlay's file has of a scenario. The scenario's own loader checks them."""

    topology: Any = None
    link_defaults: Any = None
    program: Any = None
    entries: Any = None
    policies: Any = None
    planner: Any = None
    headroom: Any = None
    queueing: Any = None
    protect_bandwidth: Any = None
    congestion_detours: Any = None
    best_effort: Any = None
    controller: Any = None

    def of_scenario(self) -> dict[str, Any]:
        """Those that are given."""
        return self.model_dump(include=set(ScenarioKeys.model_fields), exclude_none=True)


class MapFile(ScenarioKeys):
    """A whole switch map."""

    version: int = VERSION
    tls: TlsSection | None = None
    protect: str | None = None
    risk_groups: dict[Name, RiskGroup] = Field(default_factory=dict)
    switches: dict[Name, SwitchSection]
    mtu: Annotated[int, Field(ge=1000, le=65535)] | None = None  # of the underlay


class Deployment(NamedTuple):
    """A scenario on the user's own switches."""

    scenario: Scenario  # with the map's ports, hosts and protection
    endpoints: Sequence[Endpoint]


def load_tls(section: TlsSection | None, folder: Path) -> Tls | None:
    """Read a section's files, whose names count from `folder`."""
    if section is None:
        return None
    if bool(section.certificate) != bool(section.key):
        raise InputError("a client certificate and its key go together")

    def pem(name: str | None) -> bytes | None:
        return read_pem(folder / name) if name else None

    return Tls(pem(section.ca), pem(section.certificate), pem(section.key), section.server_name)


class SwitchMap(NamedTuple):
    """A map as it was read."""

    path: Path
    document: Document
    file: MapFile


def read_map(path: Path) -> SwitchMap:
    """Raises `InputError` with the file and the place."""
    with at(path):
        document = Document(read_text(path))
        return SwitchMap(
            path, document, document.read(MapFile, VERSION, "a switch map", "switches")
        )


def own_scenario(switch_map: SwitchMap, choice: Choice | None = None) -> Scenario:
    """What an overlay's file says of its network. By default every two switches have a link.

    A `choice` of variant outranks the file's own.
    """
    path, document, file = switch_map
    given = file.of_scenario()
    with at(path):
        if "topology" not in given:
            names = list(file.switches)
            if len(names) < 2:
                raise InputError("an overlay needs two or more").at(document.locate(("switches",)))
            # In this order, a switch that is added at the end changes no other link's number.
            given["topology"] = [[a, b] for i, b in enumerate(names) for a in names[:i]]
        defaults = given.get("link_defaults", {})
        if not isinstance(given["topology"], str) and isinstance(defaults, dict):
            given["link_defaults"] = {"delay": "0ms"} | defaults  # such a link is measured
        scenario = scenario_in(document.with_value(given), path, choice)
        qroute_of(scenario, "an overlay")
        return scenario


def load_overlay(path: Path, tls: Tls | None = None, choice: Choice | None = None) -> Deployment:
    """As `load_map`, for a map that needs no scenario beside it."""
    switch_map = read_map(path)
    return _deploy(switch_map, own_scenario(switch_map, choice), tls)


def load_map(path: Path, scenario: Scenario, tls: Tls | None = None) -> Deployment:
    """`tls` holds for switches that have no `tls` of their own, instead of the file's."""
    switch_map = read_map(path)
    with at(path):
        for key in switch_map.file.of_scenario():
            cause = "with this key, the map is a whole overlay; name no other network beside it"
            raise InputError(cause).at(switch_map.document.locate((key,)))
    return _deploy(switch_map, scenario, tls)


def _deploy(switch_map: SwitchMap, scenario: Scenario, tls: Tls | None) -> Deployment:
    path, document, file = switch_map
    scenario, endpoints = cable(switch_map, scenario), {}
    with at(path):
        with document.at("tls"):
            tls = tls or load_tls(file.tls, path.parent)
        for name, switch in file.switches.items():
            with document.at("switches", name):
                own_tls = load_tls(switch.tls, path.parent)
            endpoints[name] = Endpoint(name, switch.address, switch.device_id, own_tls or tls)
    return Deployment(scenario, [endpoints[name] for name in scenario.network.routers])


def cable(switch_map: SwitchMap, scenario: Scenario) -> Scenario:
    """The scenario with the map's ports, hosts and protection. It reads no certificate."""
    path, document, file = switch_map
    network = scenario.network
    with at(path):
        owners: dict[tuple[str, int], str] = {}
        for name, switch in file.switches.items():
            with document.at("switches", name):
                network.index(name)
                if (owner := owners.setdefault((switch.address, switch.device_id), name)) != name:
                    raise InputError(f"{owner!r} has this address and device id too")
        with document.at("switches"):
            if missing := [name for name in network.routers if name not in file.switches]:
                raise InputError(f"router {missing[0]!r} has no switch")
        cabled = _recable(network, file, document)
        with document.at("switches"):
            hosts = attach(cabled, _hosts(scenario, file))
        _check_gateways(switch_map, hosts)
        scenario = scenario.with_groups(resolve_groups(file.risk_groups, cabled, document))
        if file.protect is not None:
            with document.at("protect"):
                scenario = scenario.with_scheme_options(protect=file.protect, names_protect=True)
    return dataclasses.replace(scenario, network=cabled, hosts=hosts)


def _recable(network: Network, file: MapFile, document: Document) -> Network:
    """A switch without `ports` keeps the topology's."""
    ports = {}
    for link, arc in enumerate(network.link_arc.tolist()):
        a, b = network.ends(arc)
        ports[link, a], ports[link, b] = int(network.port[arc]), int(network.peer_port[arc])
    for name, switch in file.switches.items():
        if switch.ports is None:
            continue
        with document.at("switches", name, "ports"):
            given: dict[int, int] = {}
            for neighbour, numbers in switch.ports.items():
                links = network.links_between(name, neighbour)
                if len(links) != len(numbers):
                    raise InputError(f"{neighbour!r} needs {len(links)} ports, one for each link")
                given |= dict(zip(links, numbers, strict=True))
            if len(set(given.values())) < len(given):
                raise InputError("a port is used twice")
            for link in network.links_at(name):
                if link not in given:
                    ends = network.ends(network.link_arc[link])
                    raise InputError(f"the link {' - '.join(ends)} has no port")
                ports[link, name] = given[link]
    pairs = [
        (ports[link, a], ports[link, b])
        for link, (a, b) in enumerate(map(network.ends, network.link_arc))
    ]
    return Network(network.links, network.routers, network.positions, pairs, network.degrees)


def _hosts(scenario: Scenario, file: MapFile) -> Sequence[Host] | None:
    """The map's, if it has any; otherwise the scenario's, on the ports after the links."""
    hosts = [
        Host(name, router, host.ip, host.port, host.mac, _setup(host))
        for router, switch in file.switches.items()
        for name, host in (switch.hosts or {}).items()
    ]
    routers = scenario.network.routers
    same = all(s.ports is None for s in file.switches.values())
    return hosts or [
        Host(h.name, routers[h.router], str(h.ip), h.port if same else None, mac_text(h.mac))
        for h in scenario.hosts
    ]


def _setup(host: HostEntry) -> HostSetup | None:
    return HostSetup(routes=((IPv4Network("0.0.0.0/0"), host.gateway),)) if host.gateway else None


def _check_gateways(switch_map: SwitchMap, hosts: Sequence[Attachment]) -> None:
    owners = {host.ip: host.name for host in hosts}
    for router, switch in switch_map.file.switches.items():
        for name, host in (switch.hosts or {}).items():
            with switch_map.document.at("switches", router, "hosts", name, "gateway"):
                if host.gateway in owners:
                    raise InputError(f"that is the address of host {owners[host.gateway]!r}")
