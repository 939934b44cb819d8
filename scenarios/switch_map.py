"""The switch map, version 1: where a user's own switches listen, and how they are cabled."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field

from qroute.controlplane.p4runtime.connection import Endpoint, Tls
from qroute.model.addresses import MAX_PORT, mac_text
from qroute.model.hosts import Host, attach
from qroute.model.network import Network
from qroute.model.parsing.text import read_pem, read_text
from qroute.scenarios.document import Document
from qroute.scenarios.events import resolve_groups
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schema.values import Name, RiskGroup, Section
from qroute.support.errors import InputError, at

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

    port: Port
    ip: str
    mac: str


class SwitchSection(Section):
    """Where one switch listens, and how it is cabled."""

    address: Name
    device_id: Annotated[int, Field(ge=0, lt=2**64)]
    ports: dict[Name, Annotated[list[Port], BeforeValidator(_as_list)]] | None = None
    hosts: dict[Name, HostEntry] | None = None
    tls: TlsSection | None = None


class MapFile(Section):
    """A whole switch map."""

    version: int = VERSION
    tls: TlsSection | None = None
    protect: str | None = None
    risk_groups: dict[Name, RiskGroup] = Field(default_factory=dict)
    switches: dict[Name, SwitchSection]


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


def load_map(path: Path, scenario: Scenario, tls: Tls | None = None) -> Deployment:
    """`tls` holds for switches that have no `tls` of their own, instead of the file's."""
    network = scenario.problem.network
    with at(path):
        document = Document(read_text(path))
        file = document.read(MapFile, VERSION, "a switch map", "switches")
        with document.at("tls"):
            tls = tls or load_tls(file.tls, path.parent)
        endpoints: dict[str, Endpoint] = {}
        for name, switch in file.switches.items():
            with document.at("switches", name):
                network.index(name)
                for other in endpoints.values():
                    if (other.address, other.device_id) == (switch.address, switch.device_id):
                        raise InputError(f"{other.name!r} has this address and device id too")
                endpoints[name] = Endpoint(
                    name, switch.address, switch.device_id, load_tls(switch.tls, path.parent) or tls
                )
        with document.at("switches"):
            if missing := [name for name in network.routers if name not in endpoints]:
                raise InputError(f"router {missing[0]!r} has no switch")
        cabled = _recable(network, file, document)
        with document.at("switches"):
            hosts = attach(cabled, _hosts(scenario, file))
        scenario = scenario.with_groups(resolve_groups(file.risk_groups, cabled, document))
        if file.protect is not None:
            with document.at("protect"):
                scenario = scenario.with_problem(protect=file.protect)
            scenario = dataclasses.replace(scenario, names_protect=True)
    scenario = dataclasses.replace(scenario.with_problem(network=cabled), hosts=hosts)
    return Deployment(scenario, [endpoints[name] for name in network.routers])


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
        Host(name, router, host.ip, host.port, host.mac)
        for router, switch in file.switches.items()
        for name, host in (switch.hosts or {}).items()
    ]
    routers = scenario.problem.network.routers
    same = all(s.ports is None for s in file.switches.values())
    return hosts or [
        Host(h.name, routers[h.router], str(h.ip), h.port if same else None, mac_text(h.mac))
        for h in scenario.hosts
    ]
