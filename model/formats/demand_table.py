"""Demands from a file: `id,src,dst,bandwidth_mbps,delay_ms,hops`, a matrix, or REPETITA's."""

import math
from collections.abc import Sequence
from pathlib import Path

from qroute.model.demands import Demand
from qroute.model.formats import repetita
from qroute.model.formats.matrix import is_matrix, read_traffic_matrix
from qroute.model.network import Network
from qroute.model.parsing.options import Options, split_options
from qroute.model.parsing.table import Table, find_header
from qroute.model.parsing.text import read_text
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError, at

COLUMNS = ("id", "src", "dst", "bandwidth_mbps", "delay_ms", "hops")


def read_demands(
    source: str, network: Network, folder: Path = Path()
) -> tuple[Sequence[Demand], list[str]]:
    """The demands, and notes on what was assumed."""
    name, options = split_options(source, folder, Options())
    builder = Builder(options)
    with at(folder / name):
        text = read_text(folder / name, options.encoding)
        if text.lstrip().startswith("DEMANDS"):
            builder.names = {str(i): router for i, router in enumerate(network.routers)}
            repetita.read_demands(text, builder)
        elif not (options.column_order or find_header(text, options.renamed)) and is_matrix(text):
            read_traffic_matrix(text, network, builder)
        else:
            _read_table(text, network, builder)
        builder.check_options("demands")
    return builder.demands, builder.notes()


def _read_table(text: str, network: Network, builder: Builder) -> None:
    table, ids = Table(text, COLUMNS, builder, ("src", "dst", "bandwidth_mbps")), set[str]()

    def take(row: int) -> None:
        name = table.names["id"][row] if "id" in table.names else ""
        ends = (network.routers[network.index(table.names[end][row])] for end in ("src", "dst"))
        given = {key: float(v[row]) for key, v in table.values.items() if not math.isnan(v[row])}
        demand = Demand(name or str(row + 1), *ends, **given)  # type: ignore[arg-type]
        if demand.id in ids:
            raise InputError(f"another demand has the id {demand.id!r} too")
        ids.add(demand.id)
        builder.demands.append(demand)

    table.for_each_row(take)
