"""`qroute router`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qroute.cli import options, output
from qroute.support.errors import unknown
from qroute.support.progress import log

if TYPE_CHECKING:
    from qroute.overlay.router import RouterPort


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
    json: options.Json = False,
    program: options.Variant = None,
) -> None:
    """Run this machine's router of an overlay, for `qroute control` to program."""
    import logging

    from qroute.overlay import switch_map as maps
    from qroute.overlay.router import router_config, router_ports
    from qroute.scenarios.loader import load_scenario
    from qroute.scenarios.schemes.own.choice import choose
    from qroute.switch.switch import run_switch

    switch_map = maps.read_map(overlay)
    if name not in switch_map.file.switches:
        raise unknown("switch", name, switch_map.file.switches).at(overlay)
    choice = choose(program)
    scenario = load_scenario(network, choice) if network else maps.own_scenario(switch_map, choice)
    ports = router_ports(switch_map, maps.cable(switch_map, scenario), name)
    if show or json:
        return _show(ports, json)
    config = router_config(switch_map, name, ports, listen, metrics, cert=cert, key=key, ca=ca)
    output.log_with_times(logging.StreamHandler(), logging.INFO)
    if not (ca or config.grpc_address.startswith(("unix:", "localhost:", "127.", "[::1]:"))):
        log.warning("Whoever can reach %s can program this router; see --ca", config.grpc_address)
    run_switch(config)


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
