"""Demands: `id,src,dst,bandwidth_mbps,delay_ms,hops`, a matrix, REPETITA's, SNDlib's."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from qroute.model.demands import Demand
from qroute.model.formats import repetita, sndlib
from qroute.model.formats.matrix import is_matrix, is_matrix_a_line, read_traffic_matrix
from qroute.model.network import Network
from qroute.model.parsing.options import Options, split_options
from qroute.model.parsing.table import Table, find_header
from qroute.model.parsing.text import read_content
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.trees import parse_xml
from qroute.support.errors import InputError, at

COLUMNS = ("id", "src", "dst", "bandwidth_mbps", "delay_ms", "hops")


def read_demands(
    source: str, network: Network, folder: Path = Path()
) -> tuple[Sequence[Demand], list[str]]:
    """The demands, and notes on what was assumed."""
    name, options = split_options(source, folder, Options())
    builder = Builder(options)
    with at(folder / name):
        content = read_content(folder / name, options.encoding)
    for note in content.notes:
        builder.note(*note)
    with at(folder / name, content.sheet):
        _read_any(content.text, network, builder)
        builder.check_options("demands")
    return builder.demands, builder.notes()


def _read_any(text: str, network: Network, builder: Builder) -> None:
    options, is_xml = builder.options, text.lstrip().startswith("<")
    if text.lstrip().startswith("DEMANDS") and not re.match(r"\s*DEMANDS\s*\(", text):
        builder.names = {str(i): router for i, router in enumerate(network.routers)}
        repetita.read_demands(text, builder)
    elif is_xml or re.search(r"^\?SNDlib|^DEMANDS[ \t]*\(", text, re.MULTILINE):
        builder.names = {router: router for router in network.routers}
        if is_xml:
            sndlib.read_xml_demands(parse_xml(text), builder)
        else:
            sndlib.read_native_demands(text, builder)
        if not builder.demands:
            raise InputError("the file has none of SNDlib's demands")
    elif options.column_order or find_header(text, options.renamed):
        _read_table(text, network, builder)
    elif is_matrix_a_line(text, len(network.routers)) or is_matrix(text):
        read_traffic_matrix(text, network, builder)
    else:
        _read_table(text, network, builder)


def _read_table(text: str, network: Network, builder: Builder) -> None:
    table, ids = Table(text, COLUMNS, builder, ("src", "dst", "bandwidth_mbps")), set[str]()

    def take(row: int) -> None:
        name = table.name("id", row) if "id" in table.fields else ""
        ends = (network.routers[network.index(table.name(end, row))] for end in ("src", "dst"))
        given = {key: float(v[row]) for key, v in table.values.items() if not math.isnan(v[row])}
        demand = Demand(name or str(row + 1), *ends, **given)  # type: ignore[arg-type]
        if demand.id in ids:
            raise InputError(f"another demand has the id {demand.id!r} too")
        ids.add(demand.id)
        builder.demands.append(demand)

    table.for_each_row(take)
