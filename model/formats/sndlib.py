"""SNDlib's native and XML formats. Capacities and demands are read as Mbit/s."""

import math
import re

from qroute.model import units
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.trees import Node
from qroute.support.errors import InputError, at

_SECTION = re.compile(r"([A-Z_]+)\s*\(\s*")
_FORMS = {
    "NODES": (  # some tools add a word of their own after the coordinates
        re.compile(r"([^\s()]+)(?:\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)[^()]*)?"),
        "NAME ( X Y )",
    ),
    "LINKS": (
        re.compile(
            r"[^\s()]+\s*\(\s*(\S+)\s+([^\s()]+)\s*\)\s*(\S+)\s+\S+\s+(\S+)\s+\S+\s*\([^()]*\)"
        ),
        "ID ( SOURCE TARGET ) CAPACITY COST ROUTING_COST SETUP_COST ( MODULES )",
    ),
    "DEMANDS": (
        re.compile(r"([^\s()]+)\s*\(\s*(\S+)\s+([^\s()]+)\s*\)\s*\S+\s+(\S+)\s+(\S+)"),
        "ID ( SOURCE TARGET ) UNIT VALUE MAX_HOPS",
    ),
}


def _node(builder: Builder, name: str, x: str | None, y: str | None) -> None:
    builder.router(name, name, [units.number(x), units.number(y)] if x and y else None)


def _link(builder: Builder, src: str, dst: str, capacity: str | None, cost: str | None) -> None:
    """SNDlib writes 0 where a network has no capacity installed, or no routing cost."""
    builder.edge(
        builder.name(src),
        builder.name(dst),
        bandwidth_mbps=units.number(capacity or 0) or None,
        cost=units.number(cost or 0) or None,
    )


def _demand(builder: Builder, name: str, src: str, dst: str, value: str, hops: str | None) -> None:
    limit = math.inf if hops in (None, "UNLIMITED") else units.number(hops)
    builder.demand(name, src, dst, units.number(value), limit)


def read_native(text: str, builder: Builder) -> None:
    """Read the nodes, links and demands of the plain-text format."""
    section, opened = "", 0
    for number, full in enumerate(text.split("\n"), 1):
        line = full.partition("#")[0].strip()
        if not line or line.startswith("?"):
            continue
        with at(f"line {number}"):
            if not section and (start := _SECTION.fullmatch(line)):
                section, opened = start[1], number
            elif section in _FORMS and line == ")":
                if section == "NODES":
                    builder.judge_coordinates(None)
                section = ""
            elif section == "META" and line == ")":
                section = ""
            elif section in _FORMS:
                pattern, form = _FORMS[section]
                if not (found := pattern.fullmatch(line[:10_000])):
                    raise InputError(f"a line of {section} has the form {form}")
                {"NODES": _node, "LINKS": _link, "DEMANDS": _demand}[section](
                    builder, *found.groups()
                )  # type: ignore[operator]
            elif not section:
                raise InputError(f"{line[:40]!r} stands outside any section")
    if section in _FORMS:
        raise InputError(f"line {opened}: the file ends inside {section}")
    builder.note_speeds()


def read_xml(root: Node, builder: Builder) -> None:
    """Read the nodes, links and demands of the XML format."""
    for node in root.all("networkStructure", "nodes", "node"):
        with at(f"line {node.line}"):
            _node(builder, node.require("id"), *(node.text_of("coordinates", k) for k in "xy"))
    kinds = [n.attributes.get("coordinatesType") for n in root.all("networkStructure", "nodes")]
    builder.judge_coordinates(
        {"geographical": True, "pixel": False}.get(str(next(iter(kinds), None)))
    )
    for link in root.all("networkStructure", "links", "link"):
        with at(f"line {link.line}"):
            capacity = link.text_of("preInstalledModule", "capacity")
            _link(
                builder,
                link.require("source"),
                link.require("target"),
                capacity,
                link.text_of("routingCost"),
            )
    for demand in root.all("demands", "demand"):
        with at(f"line {demand.line}"):
            name, src, dst, value = map(demand.require, ("id", "source", "target", "demandValue"))
            _demand(builder, name, src, dst, value, demand.text_of("maxPathLength"))
    builder.note_speeds()
