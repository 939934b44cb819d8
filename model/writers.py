"""Writes a network, or demands, in formats that the readers read back."""

import csv
import dataclasses
import io
import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from qroute.model.demands import Demand
from qroute.model.formats import demand_table
from qroute.model.network import ATTRIBUTES, Network
from qroute.model.parsing.table import guard
from qroute.support.errors import InputError, unknown
from qroute.support.progress import log

NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def save(path: Path, content: str | bytes) -> None:
    """The file is whole or as it was, whenever this is interrupted."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    finally:
        if os.path.exists(draft):
            draft.unlink()


def make_folder(folder: Path) -> None:
    """With those above it, unless it is there. Raises `InputError` if it cannot be made."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None


def refuse_overwriting(path: Path, *inputs: str | None) -> None:
    """Raise `InputError` if `path` is one of the input files."""
    for name in filter(None, inputs):
        if os.path.exists(path) and os.path.exists(name) and path.samefile(name):
            raise InputError(f"{path}: that would overwrite the input itself")


def csv_text(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """A table in which no cell can act as a spreadsheet's formula. Infinity is empty."""

    def cell(value: object) -> object:
        if isinstance(value, float):
            return "" if math.isinf(value) else repr(value).removesuffix(".0")
        return guard(value) if isinstance(value, str) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *(map(cell, row) for row in rows)])
    return text.getvalue()


def demands_text(demands: Sequence[Demand]) -> str:
    """As a CSV table."""
    return csv_text(demand_table.COLUMNS, map(dataclasses.astuple, demands))


def to_networkx(network: Network) -> Any:
    """A `MultiDiGraph` with an edge for each direction of each link."""
    import networkx

    graph, axes = networkx.MultiDiGraph(), ("Longitude", "Latitude") if network.degrees else "xy"
    for name in network.routers:
        graph.add_node(name, **dict(zip(axes, network.positions.get(name, ()), strict=False)))
    for link in network.links:
        values = {name: v for name in ATTRIBUTES if math.isfinite(v := getattr(link, name))}
        graph.add_edge(link.src, link.dst, **values, **({"one_way": True} if link.one_way else {}))
    return graph


def _link_table(network: Network) -> str:
    """A link that is the same both ways is one row, unless it has parallel ones."""
    links = network.links
    if lone := len(network.routers) - len({end for link in links for end in (link.src, link.dst)}):
        log.warning("a link table cannot hold routers without links, so %d are left out", lone)
    parallel = {network.ends(arc) for arc in (network.bundle >= 0).nonzero()[0].tolist()}
    rows = links[:1]
    for before, link in itertools.pairwise(links):
        mirror = dataclasses.replace(before, src=before.dst, dst=before.src)
        if (
            link.one_way
            or link != mirror
            or {(link.src, link.dst), (link.dst, link.src)} & parallel
        ):
            rows.append(link)
    columns = ["src", "dst", *ATTRIBUTES] + ["one_way"] * any(link.one_way for link in links)
    return csv_text(columns, (dataclasses.astuple(link)[: len(columns)] for link in rows))


def network_text(network: Network, suffix: str) -> str:
    """In the format that a file's suffix stands for."""
    import networkx

    if network.emulation:
        log.warning("loss_burst, queue and bandwidth_trace are left out: only scenarios have them")
    suffix = suffix.lower()
    if suffix == ".csv":
        return _link_table(network)
    if suffix == ".json":
        return (
            json.dumps(networkx.node_link_data(to_networkx(network), edges="edges"), indent=1)
            + "\n"
        )
    if suffix == ".gml":
        return "\n".join(networkx.generate_gml(to_networkx(network))) + "\n"
    if suffix != ".graphml":
        raise unknown("file type", suffix, (".csv", ".json", ".gml", ".graphml"))
    if name := next(filter(NOT_XML.search, network.routers), None):
        raise InputError(f"XML cannot hold the control character in the name {name!r}")
    data = io.BytesIO()
    networkx.write_graphml(to_networkx(network), data)
    return data.getvalue().decode()
