"""containerlab's topology files. A link's `vars` and `labels` are its attributes."""

import re
from typing import Any

from ruamel.yaml.nodes import MappingNode, SequenceNode

from qroute.model.formats.graphs import Item, add_graph
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.trees import parse_yaml
from qroute.support.errors import InputError, at

_NODES = re.compile(r"^topology:.*\n(?:(?:[ \t#].*)?\n)*?[ \t]+nodes:", re.MULTILINE)
_OUTSIDE = ("host", "mgmt-net", "macvlan")  # the ends of links that leave the lab
_MAX_LINK_KEYS = 200  # since aliases can give every link one long mapping


def is_containerlab(text: str) -> bool:
    """Whether its `topology` has `nodes`, which a scenario's never has."""
    return "topology" in text and bool(_NODES.search(text))  # `in` is far quicker


def read_containerlab(text: str, builder: Builder) -> None:
    """Every node is a router, whatever its kind."""
    if re.search(r"^[ \t]*\{\{", text, re.MULTILINE):
        raise InputError("this containerlab file is a template; give the file that it renders to")
    topology = _mapping(_mapping(parse_yaml(text)).get("topology"))
    nodes = _mapping(topology.get("nodes"))
    edges = []
    for link in _sequence(topology.get("links")):
        if edge := _edge(link, nodes):
            edges.append(edge)
        else:
            builder.note("links that leave the lab, or have one end, dropped")
    builder.note("nodes read as routers, whose kind, image and commands are not used", len(nodes))
    builder.note("links whose interfaces' names and addresses are not used", len(edges))
    routers = [Item(_place(node), (name,), {}) for name, node in nodes.items()]
    add_graph(routers, edges, False, builder)


def _edge(link: Any, nodes: dict[str, Any]) -> Item | None:
    given = _mapping(link, _MAX_LINK_KEYS)
    if "endpoint" in given:
        return None
    endpoints = _sequence(given.pop("endpoints", None))
    with at(_place(link)):
        if len(endpoints) != 2:
            raise InputError('a link has two endpoints, such as ["r1:eth1", "r2:eth1"]')
    ends = tuple(map(_node_of, endpoints))
    if any(end in _OUTSIDE and end not in nodes for end in ends):
        return None
    given.pop("type", None)
    for key in ("labels", "vars"):
        given |= _mapping(given.pop(key, None), _MAX_LINK_KEYS)
    # What is not a plain value stays as a title, to be named among those not used.
    values = {key: n.value if isinstance(n.value, str) else "…" for key, n in given.items()}
    return Item(_place(link), ends, values)


def _node_of(endpoint: Any) -> str:
    """From `r1:eth1`, or `{node: r1, interface: eth1}`."""
    if isinstance(endpoint.value, str):
        return endpoint.value.partition(":")[0]
    name = getattr(_mapping(endpoint, _MAX_LINK_KEYS).get("node"), "value", None)
    if not isinstance(name, str):
        raise InputError(f"{_place(endpoint)}: the endpoint has no node")
    return name


def _place(node: Any) -> str:
    return f"line {node.start_mark.line + 1}"


def _sequence(node: Any) -> list[Any]:
    if node is not None and node.value and not isinstance(node, SequenceNode):
        raise InputError(f"{_place(node)}: a list belongs here")
    return list(node.value) if node is not None else []


def _mapping(node: Any, limit: int | None = None) -> dict[str, Any]:
    """With the keys that `<<` merges in."""
    own = _own_keys(node, limit)
    if (merge := own.pop("<<", None)) is None:
        return own
    for base in merge.value if isinstance(merge, SequenceNode) else [merge]:
        own = _own_keys(base, limit) | own
        if "<<" in own:
            raise InputError(f"{_place(base)}: a merged mapping cannot itself merge another")
    return own


def _own_keys(node: Any, limit: int | None) -> dict[str, Any]:
    if node is None or not node.value:
        return {}
    if not isinstance(node, MappingNode):
        raise InputError(f"{_place(node)}: a mapping belongs here")
    if limit and len(node.value) > limit:
        raise InputError(f"{_place(node)}: too many keys for a link; the limit is {limit}")
    keys: dict[str, Any] = {}
    for key, value in node.value:
        if not (isinstance(key.value, str) and key.value.isprintable()):
            raise InputError(f"{_place(key)}: a key must be plain text")
        if key.value in keys:
            raise InputError(f"{_place(key)}: the key {key.value!r} is there twice")
        keys[key.value] = value
    return keys
