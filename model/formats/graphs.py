"""Graphs with attributes: GML, GraphML, networkx's node-link JSON, and networkx objects."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from qroute.model import units
from qroute.model.parsing.fields import LINK_COLUMNS, converter, link_attributes, recognise, truth
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.trees import Node, expect, parse_gml
from qroute.support.errors import InputError, at


class Item(NamedTuple):
    """A node or an edge, with its place in the file for errors."""

    place: str
    ends: tuple[Hashable, ...]  # a node's id, or an edge's source and target
    attributes: Mapping[str, Any]


class EdgeReader:
    """Turns an edge's attributes into a link's. Those that it does not know are left alone."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._converters: dict[str, Callable[[Any], Any]] = {}

    def __call__(self, attributes: Mapping[str, Any]) -> dict[str, Any]:
        """An edge's attributes that are the link table's, under its names and in its units."""
        values: dict[str, Any] = {}
        for title, value in attributes.items():
            field = recognise("bandwidth_bps" if title == "LinkSpeedRaw" else str(title))
            if not field or field.column not in LINK_COLUMNS or value is None or value == "":
                continue
            if title not in self._converters:
                self._converters[title] = converter(field, self._builder)
            if field.column not in values or title == field.column:
                with at(title):
                    values[field.column] = self._converters[title](_scalar(value))
        if "LinkSpeedRaw" in attributes and values.get("bandwidth_mbps") == 0:
            del values["bandwidth_mbps"]
        return link_attributes(values)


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
    builder.judge_coordinates(all(named_degrees))
    read = EdgeReader(builder)
    for edge in edges:
        with at(edge.place):
            given = read(edge.attributes)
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
        given = {names.get(key := d.require("key"), key): d.text.strip() for d in node.all("data")}
        one_way = (
            {"one_way": "true"}
            if node.attributes.get("directed") == "true" and not directed
            else {}
        )
        return defaults[node.tag] | given | one_way

    graph = _only(root.all("graph"))
    directed = graph.attributes.get("edgedefault") == "directed"
    nodes = _items(graph.all("node"), ("id",), attributes)
    add_graph(nodes, _items(graph.all("edge"), ("source", "target"), attributes), directed, builder)


def read_node_link(graph: dict[str, Any], builder: Builder) -> None:
    """Read networkx's node-link JSON."""

    def items(key: str, ends: tuple[str, ...]) -> Iterable[Item]:
        for i, item in enumerate(expect(graph.get(key), list, key)):
            given = expect(item, dict, f"{key}[{i}]")
            if missing := [end for end in ends if given.get(end) is None]:
                raise InputError(f"{key}[{i}]: it has no {missing[0]}")
            yield Item(f"{key}[{i}]", tuple(str(given[end]) for end in ends), given)

    edges = items("edges" if "edges" in graph else "links", ("source", "target"))
    with at("directed"):
        directed = truth(graph.get("directed", False))
    add_graph(items("nodes", ("id",)), edges, directed, builder)


def read_networkx(graph: Any, builder: Builder) -> None:
    """Routers are named by their nodes, so that the caller's names keep working."""
    nodes = (Item(f"node {n!r}", (n,), {**data, "label": n}) for n, data in graph.nodes(data=True))
    edges = (Item(f"edge {a!r} - {b!r}", (a, b), data) for a, b, data in graph.edges(data=True))
    add_graph(nodes, edges, graph.is_directed(), builder)
