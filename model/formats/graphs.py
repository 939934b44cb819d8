"""Graphs with attributes: GML, GraphML, networkx's node-link JSON, and networkx objects."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model import units
from qroute.model.network import ATTRIBUTES
from qroute.model.parsing.fields import LINK_COLUMNS, Field, choose_fields
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.trees import Node, expect, parse_gml
from qroute.model.parsing.values import (
    UNIT_OPTIONS,
    ValueAtError,
    link_values,
    note_unused,
    read_values,
    truth,
)
from qroute.support.errors import InputError, at, unknown

# Attributes that only name or draw an edge, or put the Topology Zoo's `LinkSpeedRaw` into words.
_PLAIN = re.compile(r"source|target|id|key|label|name|colou?r|style|Link(Label|Speed|SpeedUnits)")


class Item(NamedTuple):
    """A node or an edge, with its place in the file for errors."""

    place: str
    ends: tuple[Hashable, ...]  # a node's id, or an edge's source and target
    attributes: Mapping[str, Any]


def _edge_attributes(edges: Sequence[Item], builder: Builder) -> list[dict[str, Any]]:
    """Each edge's arguments for a link. Edges may call one quantity by different titles."""
    renamed = {"LinkSpeedRaw": "bandwidth_bps"} | (builder.option("renamed") or {})
    for option in UNIT_OPTIONS.values():
        builder.option(option)
    by_titles = defaultdict(list)
    for number, edge in enumerate(edges):
        by_titles[tuple(map(str, edge.attributes))].append(number)
    known = dict.fromkeys(title for titles in by_titles for title in titles)
    for title in (builder.options.renamed or {}).keys() - {*known, *map(str.casefold, known)}:
        raise unknown("attribute", title, known).at("the option columns")
    cells: dict[Field, list[Any]] = defaultdict(lambda: [None] * len(edges))
    for titles, numbers in by_titles.items():
        with at(edges[numbers[0]].place):
            fields, unused = choose_fields(titles, LINK_COLUMNS, renamed)
        known |= dict.fromkeys(unused, True)
        for number in numbers:
            given = list(edges[number].attributes.values())
            for place, field in fields.items():
                cells[field][number] = given[place]
    note_unused(
        sorted(t for t, unused in known.items() if unused and not _PLAIN.fullmatch(t)),
        "edges' attributes",
        builder,
    )
    values = _read_cells(cells, edges, builder)
    rows = link_values({field.column: field for field in cells}, values, len(edges), builder)
    one_way = values.get("one_way", np.zeros(len(edges))) > 0
    return [
        {name: v for name, v in zip(ATTRIBUTES, row, strict=True) if v == v}
        | {"one_way": is_one_way}
        for row, is_one_way in zip(rows.tolist(), one_way.tolist(), strict=True)
    ]


def _read_cells(
    cells: Mapping[Field, list[Any]], edges: Sequence[Item], builder: Builder
) -> dict[str, NDArray]:
    values: dict[str, NDArray] = {}
    has_delay = np.zeros(len(edges), bool)
    for field in sorted(cells, key=lambda field: field.column == "distance_km"):
        given = cells[field]
        if field.column == "distance_km":  # only a length that is needed must be understood
            given = [
                None if known else value for value, known in zip(given, has_delay, strict=True)
            ]
        try:
            found = read_values(field, given, builder)
        except ValueAtError as error:
            raise error.at(edges[error.index].place) from None
        if field.title == "LinkSpeedRaw":
            found[found == 0] = np.nan  # the Topology Zoo's speed that is not known
        if field.column in ("delay_ms", "rtt_ms"):
            has_delay |= ~np.isnan(found)
        values[field.column] = np.where(np.isnan(found), values.get(field.column, np.nan), found)
    return values


def _scalar(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value  # NumPy's numbers


def _position(attributes: Mapping[str, Any]) -> tuple[list[float] | None, bool]:
    """The position, and whether its names say that it is in degrees."""
    named = {str(key).lower(): value for key, value in attributes.items()}
    for x, y in (("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("x", "y")):
        if named.get(x) not in (None, "") and named.get(y) not in (None, ""):
            with at(f"{x}, {y}"):
                position = [units.number(_scalar(named[key])) for key in (x, y)]
                if x != "x" and (abs(position[0]) > 180 or abs(position[1]) > 90):
                    return None, False
            return position, x != "x"
    pos = named.get("pos")
    if hasattr(pos, "__len__") and not isinstance(pos, str | dict) and len(pos) == 2:  # type: ignore[arg-type]
        with at("pos"):
            return [units.number(_scalar(value)) for value in pos], False  # type: ignore[union-attr]
    return None, False


def add_graph(
    nodes: Iterable[Item], edges: Iterable[Item], directed: bool, builder: Builder
) -> None:
    """Give the builder a router for each node, and a link for each edge."""
    nodes, named_degrees = list(nodes), []
    labels = [node.attributes.get("label", node.attributes.get("name")) for node in nodes]
    labelled = any(label is not None for label in labels)
    if labels.count("None") > 1:  # the Topology Zoo's word for a junction without a name
        labels = [None if label == "None" else label for label in labels]
    for node, label in zip(nodes, labels, strict=True):
        with at(node.place):
            position, degrees = _position(node.attributes)
            builder.router(node.ends[0], label if labelled else node.ends[0], position)
            named_degrees += [degrees] * bool(position)
    builder.decide_coordinates(bool(named_degrees) and all(named_degrees))
    edges = list(edges)
    for edge, given in zip(edges, _edge_attributes(edges, builder), strict=True):
        with at(edge.place):
            builder.edge(*map(builder.name, edge.ends), directed=directed, **given)
    if builder.degrees or any(math.isfinite(link.bandwidth_mbps) for link in builder.links):
        builder.note_speeds()


def _items(
    nodes: Iterable[Node], keys: tuple[str, ...], attributes: Callable[[Node], dict]
) -> Iterable[Item]:
    for node in nodes:
        with at(f"line {node.line}"):
            item = Item(f"line {node.line}", tuple(map(node.require, keys)), attributes(node))
        yield item


def _only(graphs: list[Node]) -> Node:
    if len(graphs) != 1:
        raise InputError(f"the file has {len(graphs)} graphs, and must have one")
    return graphs[0]


def read_gml(text: str, builder: Builder) -> None:
    """Read GML, as the Topology Zoo and networkx write it."""

    def attributes(node: Node) -> dict[str, str]:
        drawn = [part.attributes for part in node.all("graphics")]
        return {
            k: v for part in drawn for k, v in part.items() if k in ("x", "y")
        } | node.attributes

    graph = _only(parse_gml(text).all("graph"))
    nodes = _items(graph.all("node"), ("id",), attributes)
    edges = _items(graph.all("edge"), ("source", "target"), attributes)
    add_graph(nodes, edges, truth(graph.attributes.get("directed", "")), builder)


def read_graphml(root: Node, builder: Builder) -> None:
    """Read GraphML, with the defaults of its keys."""
    keys = {key.attributes.get("id"): key for key in root.all("key")}
    names = {i: key.attributes.get("attr.name", str(i)) for i, key in keys.items()}
    defaults = {
        tag: {
            names[i]: default
            for i, key in keys.items()
            if key.attributes.get("for", "all") in (tag, "all")
            and (default := key.text_of("default"))
        }
        for tag in ("node", "edge")
    }

    def attributes(node: Node) -> dict[str, str]:
        if node.all("graph"):
            raise InputError("a graph inside a node cannot be read")
        plain = (data for data in node.all("data") if not data.children)
        given = {names.get(key := data.require("key"), key): data.text.strip() for data in plain}
        if node.tag == "node" and (drawn := next(_drawn_labels(node), None)):
            labelled_by_drawing.append(node.require("id"))
            given = {"label": drawn} | given
        one_way = (
            {"one_way": "true"}
            if node.attributes.get("directed") == "true" and not directed
            else {}
        )
        return defaults[node.tag] | given | one_way

    graph, labelled_by_drawing = _only(root.all("graph")), list[str]()
    directed = graph.attributes.get("edgedefault") == "directed"
    nodes = _items(graph.all("node"), ("id",), attributes)
    add_graph(nodes, _items(graph.all("edge"), ("source", "target"), attributes), directed, builder)
    builder.aliases = {key: builder.names[key] for key in labelled_by_drawing}


def _drawn_labels(node: Node) -> Iterator[str]:
    """yEd keeps what a node is called among its graphics."""
    for child in node.children:
        if child.tag == "NodeLabel" and child.text.strip():
            yield " ".join(child.text.split())
        yield from _drawn_labels(child)


def read_node_link(graph: dict[str, Any], builder: Builder) -> None:
    """Read networkx's node-link JSON, or D3's, whose links give their nodes' places in the list."""

    def items(key: str, ends: tuple[str, ...]) -> Iterable[Item]:
        for i, item in enumerate(expect(graph.get(key), list, key)):
            given = expect(item, dict, f"{key}[{i}]")
            if missing := [end for end in ends if given.get(end) is None]:
                raise InputError(f"{key}[{i}]: it has no {missing[0]}")
            yield Item(f"{key}[{i}]", tuple(str(given[end]) for end in ends), given)

    edges = list(items("edges" if "edges" in graph else "links", ("source", "target")))
    with at("directed"):
        directed = truth(graph.get("directed", False))
    nodes = list(items("nodes", ()))
    if any("id" in node.attributes for node in nodes):
        nodes = list(items("nodes", ("id",)))
    elif all(type(edge.attributes[end]) is int for edge in edges for end in ("source", "target")):
        nodes = [node._replace(ends=(str(i),)) for i, node in enumerate(nodes)]
    else:
        nodes = list(items("nodes", ("name",)))
    add_graph(nodes, edges, directed, builder)
    _read_demands(graph.get("graph"), builder)


def _read_demands(about: Any, builder: Builder) -> None:
    """As topohub has them: by source, then by destination."""
    if isinstance(about, dict) and about.get("demands"):
        field = Field("bandwidth_mbps", "", "demands")
        with at("graph.demands"):
            rows = {a: expect(row, dict, a) for a, row in expect(about["demands"], dict).items()}
            pairs = [(a, b) for a, row in rows.items() for b in row]
            mbps = read_values(field, [rows[a][b] for a, b in pairs], builder)
            for (a, b), value in zip(pairs, mbps.tolist(), strict=True):
                builder.demand(f"{a}-{b}", a, b, value)


def read_networkx(graph: Any, builder: Builder) -> None:
    """Routers are named by their nodes, so that the caller's names keep working."""
    nodes = (
        Item(f"node {n!r}", (n,), {**data, "label": str(n)}) for n, data in graph.nodes(data=True)
    )
    edges = (Item(f"edge {a!r} - {b!r}", (a, b), data) for a, b, data in graph.edges(data=True))
    add_graph(nodes, edges, graph.is_directed(), builder)
