"""Tells a topology's format from its content, and reads it."""

import re
from collections.abc import Callable
from pathlib import Path

from qroute.model.formats import (
    atlas,
    brite,
    containerlab,
    dot,
    graphs,
    inet,
    link_table,
    repetita,
    rocketfuel,
    sndlib,
)
from qroute.model.formats.matrix import is_matrix, read_matrix
from qroute.model.formats.p4_apps import read_p4_app
from qroute.model.formats.unread import unread_format
from qroute.model.parsing.table import find_header, missing_header
from qroute.model.parsing.text import read_content
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.trees import expect, parse_json, parse_xml
from qroute.support.errors import InputError

Reader = Callable[[str, Builder], None]
_HEAD = 100_000
_MARKED: list[tuple[str, str, Reader]] = [
    ("SNDlib", sndlib.NATIVE_MARK, sndlib.read_native),
    ("REPETITA", r"\A\s*NODES[ \t]+[0-9]+[ \t]*$", repetita.read_graph),
    ("DOT", dot.MARK, dot.read_dot),  # before GML, since it too may have `graph [`
    ("GML", r"^[ \t]*graph\s*\[", graphs.read_gml),
    ("Rocketfuel", rocketfuel.CCH_MARK, rocketfuel.read_cch),
    ("BRITE", brite.MARK, brite.read_brite),
    ("Inet", inet.MARK, inet.read_inet),
]
_INTRA = re.compile(r"\s*(?:#.*\n\s*)*\S+[ \t]+\S+[ \t]+[0-9.]+[ \t]*(\n|$)")


def is_network_yaml(text: str) -> bool:
    """Whether a YAML file is another tool's topology, and not a scenario."""
    return containerlab.is_containerlab(text) or bool(unread_format(text))


def read_trace_text(path: Path, builder: Builder) -> str:
    """A trace's table or matrix, whatever kind of file holds it."""
    content = read_content(path, builder.options.encoding)
    for note in content.notes:
        builder.note(*note)
    return atlas.as_table(content.text, builder) if atlas.is_atlas(content.text) else content.text


def read_any(text: str, builder: Builder) -> str:
    """Returns the name of the format."""
    head = text[:_HEAD]
    if not text.strip():
        raise InputError("the file is empty")
    if what := unread_format(text):
        raise InputError(f"this is {what}")
    if atlas.is_atlas(text):
        atlas.read_atlas(text, builder)
        return "RIPE Atlas"
    if head.lstrip().startswith("<"):
        return _read_xml(text, builder)
    if re.match(r"""\s*[{\[]\s*["{}\[\]']""", head):
        return _read_json(text, builder)
    if re.match(r"\s*DEMANDS[ \t]+[0-9]", head):
        raise InputError("these are REPETITA's demands; give its .graph file as the network")
    name, reader = _text_format(text, head, builder)
    reader(text, builder)
    return name


def _text_format(text: str, head: str, builder: Builder) -> tuple[str, Reader]:
    options, file_name = builder.options, builder.path.name if builder.path else ""
    if containerlab.is_containerlab(text):
        return "containerlab", containerlab.read_containerlab
    for name, pattern, reader in _MARKED:
        if re.search(pattern, head, re.MULTILINE):
            return name, reader
    if options.column_order and link_table.has_joined_pairs(text, builder):
        return "edge list", link_table.read_joined_pairs
    if options.column_order or find_header(text, options.renamed):
        return "link table", link_table.read_link_table
    # Routers may be numbers. The word `latencies` alone may name a matrix too.
    if ".intra" not in file_name and is_matrix(text):
        return "latency matrix", read_matrix
    if _INTRA.match(head) and re.search(r"\.intra|weights|latencies", file_name):
        return "Rocketfuel", rocketfuel.read_intra
    if link_table.has_joined_pairs(text, builder):
        return "edge list", link_table.read_joined_pairs
    if link_table.is_edge_list(text):
        return "edge list", link_table.read_edge_list
    if options.times:  # with measurements on its diagonal
        return "latency matrix", read_matrix
    no_header = missing_header(text, link_table.COLUMNS[:7])
    raise InputError(
        f"{no_header} (nor is this GML, GraphML, SNDlib, REPETITA, "
        "Rocketfuel, DOT, BRITE, Inet, containerlab, JSON or a matrix with zeros on its diagonal; "
        "for another matrix, add ,times=round-trip)"
    )


def _read_xml(text: str, builder: Builder) -> str:
    root = parse_xml(text)
    if root.tag == "graphml":
        graphs.read_graphml(root, builder)
        return "GraphML"
    if root.all("demands", "demand") and not root.all("networkStructure", "links", "link"):
        raise InputError(
            "this is an SNDlib demand matrix, without links; give it as NETWORK,demands=FILE"
        )
    if root.all("networkStructure"):
        sndlib.read_xml(root, builder)
        return "SNDlib XML"
    raise InputError(f"line {root.line}: <{root.tag}> is neither GraphML nor an SNDlib network")


def _read_json(text: str, builder: Builder) -> str:
    document = expect(parse_json(text), dict, "the top level")
    if "nodes" in document:
        graphs.read_node_link(document, builder)
        return "node-link JSON"
    if "switches" not in document and "topology" not in document:
        raise InputError(
            "the JSON has neither nodes (networkx) nor switches (P4 tutorials, p4-utils)"
        )
    read_p4_app(document, builder)
    return "p4app.json" if "topology" in document else "topology.json"
