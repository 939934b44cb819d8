"""`qroute topo`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qroute.cli import options, output
from qroute.support.errors import InputError

if TYPE_CHECKING:
    from qroute.scenarios.scenario import Scenario

_LISTED = 60


def topo(
    network: options.Network,
    to: Annotated[
        Path | None, typer.Option(help="Convert it to this .csv, .json, .gml or .graphml file.")
    ] = None,
    draw: Annotated[Path | None, typer.Option(help="Draw it in this .png, .svg or .pdf.")] = None,
    demands: Annotated[Path | None, typer.Option(help="Write its demands to this CSV.")] = None,
    json: options.Json = False,
) -> None:
    """Summarise, convert or draw a network."""
    from qroute.model import writers
    from qroute.scenarios.loader import load_scenario

    scenario = load_scenario(network)
    assert scenario.topology
    graph, files = scenario.network, dict[Path, str | bytes]()
    if to:
        files[to] = writers.network_text(graph, to.suffix)
    if demands:
        if not scenario.topology.demands:
            raise InputError(f"{network}: it has no demands")
        files[demands] = writers.demands_text(scenario.topology.demands)
    if draw:
        from qroute.drawing.figures import draw_network

        files[draw] = draw_network(graph, draw.suffix)
    for path, content in files.items():
        writers.refuse_overwriting(path, network)
        writers.save(path, content)
    summary = _summary(scenario)
    if json:
        output.print_json(summary | {"files": list(map(str, files))})
    else:
        _print(summary, graph.link_count, list(files))


def _summary(scenario: "Scenario") -> dict[str, Any]:
    from qroute.model.network import ATTRIBUTES

    graph, topology = scenario.network, scenario.topology
    assert topology
    return {
        "format": topology.format,
        "routers": graph.routers,
        "links": [
            {"src": link.src, "dst": link.dst}
            | {name: None if math.isinf(v := getattr(link, name)) else v for name in ATTRIBUTES}
            for link in graph.links
        ],
        "hosts": [
            {"name": host.name, "router": graph.routers[host.router], "ip": str(host.ip)}
            for host in scenario.hosts
        ],
        "components": int(graph.components().max()) + 1,
        "unreachable_pairs": graph.unreachable_pairs(),
        "demands": len(topology.demands),
        "notes": topology.notes,
    }


def _print(summary: dict[str, Any], link_count: int, written: list[Path]) -> None:
    links = summary["links"]
    counts = f"{len(summary['routers']):,} routers, {link_count:,} links"
    counts += f", {len(summary['hosts']):,} hosts"
    counts += f", {summary['demands']:,} demands" * bool(summary["demands"])
    output.say(f"{counts} ({summary['format']})")
    if summary["unreachable_pairs"]:
        output.say(
            "{components:,} components; {unreachable_pairs:,} ordered pairs of routers are "
            "unreachable".format(**summary)
        )
    if written:
        output.say(f"Wrote {' and '.join(map(str, written))}")
    elif links:
        rows = [["-" if v is None else v for v in link.values()] for link in links[:_LISTED]]
        output.say()
        output.print_table(list(links[0]), rows, range(2, 7))
        if len(links) > _LISTED:
            output.say(f"and {len(links) - _LISTED:,} more directions; --json or --to gives all")
