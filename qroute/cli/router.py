"""`qroute router`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qroute.cli import output
from qroute.cli.options import JsonOption
from qroute.support.errors import InputError, at, unknown
from qroute.support.progress import log

if TYPE_CHECKING:
    from qroute.scenarios.router_ports import RouterPort
    from qroute.testbed.switch.config import ServerTls


def router(
    overlay: Annotated[Path, typer.Argument(metavar="MAP", help="The overlay's switch map.")],
    name: Annotated[str, typer.Argument(metavar="NAME", help="This machine's switch in it.")],
    network: Annotated[
        str | None, typer.Option(help="The network, if `qroute control` is given one too.")
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="IP", help="Listen here, if NAT hides the map's address.")
    ] = None,
    cert: Annotated[Path | None, typer.Option(help="Use TLS, with this certificate.")] = None,
    key: Annotated[Path | None, typer.Option(help="The key of that certificate.")] = None,
    ca: Annotated[
        Path | None, typer.Option(help="Admit only controllers that this authority has certified.")
    ] = None,
    metrics: Annotated[
        str | None,
        typer.Option(metavar="[IP:]PORT", help="Serve the ports' counters to Prometheus."),
    ] = None,
    show: Annotated[bool, typer.Option("--show", help="Only list the router's ports.")] = False,
    json: JsonOption = False,
) -> None:
    """Run this machine's router of an overlay, for `qroute control` to program."""
    import logging

    from qroute.model.addresses import CPU_PORT, socket_address
    from qroute.scenarios import switch_map as maps
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.router_ports import router_ports, tunnel_end
    from qroute.testbed.switch.config import SwitchConfig
    from qroute.testbed.switch.switch import run_switch

    switch_map = maps.read_map(overlay)
    if not (switch := switch_map.file.switches.get(name)):
        raise unknown("switch", name, switch_map.file.switches).at(overlay)
    scenario = load_scenario(network) if network else maps.own_scenario(switch_map)
    ports = router_ports(switch_map, maps.cable(switch_map, scenario), name)
    if show or json:
        return _show(ports, json)

    grpc_address, own_end = switch.address, tunnel_end(switch_map, name)
    if listen:
        with at("--listen"):
            own_end = own_end._replace(ip=socket_address(listen, own_end.port).ip)
            grpc_port = grpc_address.rpartition(":")[2]
            if grpc_port.isdecimal():
                grpc_address = str(own_end._replace(port=int(grpc_port)))
    if (switch.tls or switch_map.file.tls) and not cert:
        raise InputError(f"{overlay} has `tls`, so the router needs --cert and --key")
    with at("--metrics"):
        metrics_address = socket_address(metrics) if metrics else None
    with at(overlay, f"switch {name!r}"):
        config = SwitchConfig(
            ports=[port.config for port in ports],
            device_id=switch.device_id,
            cpu_port=CPU_PORT,
            grpc_address=grpc_address,
            vxlan_address=own_end,
            metrics_address=metrics_address,
            tls=_tls(cert, key, ca),
        )
    output.log_with_times(logging.StreamHandler(), logging.INFO)
    if not (ca or grpc_address.startswith(("unix:", "localhost:", "127.", "[::1]:"))):
        log.warning("Whoever can reach %s can program this router; see --ca", grpc_address)
    run_switch(config)


def _tls(cert: Path | None, key: Path | None, ca: Path | None) -> "ServerTls | None":
    from qroute.model.parsing.text import read_pem
    from qroute.testbed.switch.config import ServerTls

    if not (cert or key or ca):
        return None
    if not (cert and key):
        raise InputError("TLS needs both --cert and --key")
    return ServerTls(read_pem(cert), read_pem(key), read_pem(ca) if ca else None, bool(ca))


def _show(ports: "list[RouterPort]", json: bool) -> None:
    rows = []
    for leads_to, (number, end, _, mtu) in ports:
        way = (end, None, None) if isinstance(end, str) else (None, str(end.peer), end.vni)
        rows.append((number, leads_to, *way, mtu or None))
    header = ("port", "to", "interface", "peer", "vni", "mtu")
    if json:
        output.print_json({"ports": [dict(zip(header, row, strict=True)) for row in rows]})
    else:
        output.print_table(header, [["" if cell is None else cell for cell in row] for row in rows])
