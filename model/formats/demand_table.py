"""Demands from a file: `id,src,dst,bandwidth_mbps,delay_ms,hops`, or REPETITA's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qroute.model.demands import Demand
from qroute.model.formats import repetita
from qroute.model.network import Network
from qroute.model.parsing.options import Options, split_options
from qroute.model.parsing.table import read_table
from qroute.model.parsing.text import read_text
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError, at

COLUMNS = ("id", "src", "dst", "bandwidth_mbps", "delay_ms", "hops")


def read_demands(
    source: str, network: Network, folder: Path = Path()
) -> tuple[Sequence[Demand], list[str]]:
    """The demands, and notes on what was assumed."""
    name, options = split_options(source, folder, Options())
    builder, ids = Builder(options), set[str]()

    def take(row: dict[str, Any]) -> None:
        demand = Demand(**{"id": str(len(ids) + 1), **row})
        for end in (demand.src, demand.dst):
            network.index(end)
        if demand.id in ids:
            raise InputError(f"another demand has the id {demand.id!r} too")
        ids.add(demand.id)
        builder.demands.append(demand)

    with at(folder / name):
        text = read_text(folder / name, options.encoding)
        if text.lstrip().startswith("DEMANDS"):
            builder.names = {str(i): router for i, router in enumerate(network.routers)}
            repetita.read_demands(text, builder)
        else:
            read_table(text, COLUMNS, builder, take, ("src", "dst", "bandwidth_mbps"))
    return builder.demands, builder.notes()
