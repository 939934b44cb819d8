"""One machine's router, from the switch map that all machines share."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from qroute.model.addresses import CPU_PORT, SocketAddress, socket_address
from qroute.model.network import BANDWIDTH
from qroute.model.parsing.text import read_pem
from qroute.overlay.switch_map import HostEntry, SwitchMap
from qroute.p4src.headers import Headers
from qroute.scenarios.scenario import Scenario
from qroute.scenarios.schemes.qroute.problems import qroute_of
from qroute.support.errors import InputError, at
from qroute.switch import vxlan
from qroute.switch.config import VXLAN_PORT, PortConfig, ServerTls, SwitchConfig, Tunnel

_USUAL_MTU = 1500


class RouterPort(NamedTuple):
    """A port, and the router or host at its other end."""

    leads_to: str
    config: PortConfig


def router_config(
    switch_map: SwitchMap,
    name: str,
    ports: list[RouterPort],
    listen: str | None,
    metrics: str | None,
    **pem_files: Path | None,
) -> SwitchConfig:
    """The last arguments are the options of `qroute router`, down to `cert`, `key` and `ca`."""
    switch = switch_map.file.switches[name]
    grpc_address, own_end = switch.address, tunnel_end(switch_map, name)
    if listen:
        with at("--listen"):
            own_end = own_end._replace(ip=socket_address(listen, own_end.port).ip)
            grpc_port = grpc_address.rpartition(":")[2]
            if grpc_port.isdecimal():
                grpc_address = str(own_end._replace(port=int(grpc_port)))
    if (switch.tls or switch_map.file.tls) and not pem_files["cert"]:
        raise InputError(f"{switch_map.path} has `tls`, so the router needs --cert and --key")
    with at("--metrics"):
        metrics_address = socket_address(metrics) if metrics else None
    with at(switch_map.path, f"switch {name!r}"):
        return SwitchConfig(
            ports=[port.config for port in ports],
            device_id=switch.device_id,
            cpu_port=CPU_PORT,
            grpc_address=grpc_address,
            vxlan_address=own_end,
            metrics_address=metrics_address,
            tls=_tls(**pem_files),
        )


def _tls(cert: Path | None, key: Path | None, ca: Path | None) -> ServerTls | None:
    if not (cert or key or ca):
        return None
    if not (cert and key):
        raise InputError("TLS needs both --cert and --key")
    return ServerTls(read_pem(cert), read_pem(key), read_pem(ca) if ca else None, bool(ca))


def tunnel_end(switch_map: SwitchMap, name: str) -> SocketAddress:
    """Where a switch takes VXLAN: at its `vxlan`, or else at the IP address of its P4Runtime."""
    path, document, file = switch_map
    switch = file.switches[name]
    with at(path), document.at("switches", name, "vxlan" if switch.vxlan else "address"):
        if switch.vxlan:
            return socket_address(switch.vxlan, VXLAN_PORT)
        try:
            return socket_address(switch.address)._replace(port=VXLAN_PORT)
        except InputError:
            raise InputError("it is no IP address and port, so the switch needs `vxlan`") from None


def router_ports(switch_map: SwitchMap, scenario: Scenario, name: str) -> list[RouterPort]:
    """Raises `InputError` with the file and the place."""
    ends: dict[SocketAddress, str] = {}
    for other in switch_map.file.switches:
        if (owner := ends.setdefault(tunnel_end(switch_map, other), other)) != other:
            cause = f"{owner!r} takes VXLAN at this address too; give one a `vxlan` of its own"
            raise InputError(cause).at(
                switch_map.path, switch_map.document.locate(("switches", other))
            )
    links = list(_link_ports(switch_map, scenario, name))
    peers = [tunnel_end(switch_map, link.leads_to) for link in links]
    mtu = _hosts_mtu(switch_map, peers, qroute_of(scenario, "an overlay").variant.headers)
    return links + list(_host_ports(switch_map, scenario, name, mtu))


def _link_ports(switch_map: SwitchMap, scenario: Scenario, name: str) -> Iterator[RouterPort]:
    """A link's VNI is its number, from 1. It is paced at its bandwidth, so that it queues here."""
    network = scenario.network
    router = network.index(name)
    for link in sorted(network.links_at(name)):
        [arcs] = network.arcs_of([link]).nonzero()
        arc = next((arc for arc in arcs if network.src[arc] == router), arcs[0])
        if network.src[arc] == router:
            port, other = network.port[arc], network.routers[network.dst[arc]]
        else:  # a link of one way, which ends here
            port, other = network.peer_port[arc], network.routers[network.src[arc]]
        tunnel = Tunnel(tunnel_end(switch_map, other), int(link) + 1)
        yield RouterPort(
            other, PortConfig(int(port), tunnel, float(network.values[arc, BANDWIDTH]))
        )


def _hosts_mtu(switch_map: SwitchMap, peers: list[SocketAddress], headers: Headers) -> int:
    """The largest packet that crosses every tunnel whole, even on a detour."""
    known_mtus = filter(None, map(vxlan.route_mtu, peers))
    underlay_mtu = switch_map.file.mtu or min([_USUAL_MTU, *known_mtus])
    tunnel_bytes = max(map(vxlan.overhead_bytes, peers), default=0)
    return underlay_mtu - tunnel_bytes - headers.overhead_bytes()


def _host_ports(
    switch_map: SwitchMap, scenario: Scenario, name: str, mtu: int
) -> Iterator[RouterPort]:
    path, document, file = switch_map
    router = scenario.network.index(name)
    ports = {host.name: host.port for host in scenario.hosts if host.router == router}
    for host, entry in (file.switches[name].hosts or {}).items():
        with at(path), document.at("switches", name, "hosts", host):
            yield RouterPort(host, PortConfig(ports[host], _attachment(entry), mtu=mtu))


def _attachment(host: HostEntry) -> str | Tunnel:
    if host.interface and host.vxlan is None and host.vni is None:
        return host.interface
    if host.vxlan and host.vni is not None and not host.interface:
        return Tunnel(socket_address(host.vxlan, VXLAN_PORT), host.vni)
    raise InputError("a router needs its `interface`, or else its `vxlan` address and `vni`")
