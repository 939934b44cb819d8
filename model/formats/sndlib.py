"""SNDlib's native and XML formats. Capacities and demands are in the unit that the file states."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from qroute.model import units
from qroute.model.parsing.lines import quantity
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.trees import Node
from qroute.support.errors import InputError, at

Row = tuple[str, str, tuple[Any, ...]]  # the place, the section and the fields of a line
NATIVE_MARK = r"^\?SNDlib|^NODES[ \t]*\("
_SECTION = re.compile(r"([A-Z_]+)\s*\(\s*")
_META_UNIT = re.compile(r"^[ \t]*unit[ \t]*=[ \t]*(\S+)", re.MULTILINE)
_UNITS = {f"{prefix.upper()}BITPERSEC": f"{prefix}bps" for prefix in ("", "k", "M", "G", "T")}
_FORMS = {
    "NODES": (  # some tools add a word of their own after the coordinates
        re.compile(r"([^\s()]+)(?:\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)[^()]*)?"),
        "NAME ( X Y )",
    ),
    "LINKS": (
        re.compile(
            r"[^\s()]+\s*\(\s*(\S+)\s+([^\s()]+)\s*\)\s*(\S+)\s+\S+\s+(\S+)\s+\S+\s*\(([^()]*)\)"
        ),
        "ID ( SOURCE TARGET ) CAPACITY COST ROUTING_COST SETUP_COST ( MODULES )",
    ),
    "DEMANDS": (
        re.compile(r"([^\s()]+)\s*\(\s*(\S+)\s+([^\s()]+)\s*\)\s*\S+\s+(\S+)\s+(\S+)"),
        "ID ( SOURCE TARGET ) UNIT VALUE MAX_HOPS",
    ),
}


class _Reader:
    """Gives the builder what either format holds. `stated` is the file's own unit."""

    def __init__(self, builder: Builder, stated: str | None) -> None:
        self._builder = builder
        chosen, own = builder.option("rate_unit"), _UNITS.get((stated or "").upper())
        if stated and not (own or chosen):
            raise InputError(
                f"the unit {stated[:40]!r} is not known; say what it is, as in ,rate_unit=Mbps"
            )
        self._unit = own or chosen or "Mbps"
        self._remark = ""
        if not (own or chosen):
            self._remark = "without a unit, read as Mbps (set with ,rate_unit=)"
        elif chosen and chosen != self._unit:
            self._remark = f"read in the file's own unit, {own}, and not in {chosen}"

    def _mbps(self, word: str | None) -> float:
        mbps = quantity(word or "0", self._unit, "Mbps")
        if mbps and self._remark:
            self._builder.note(f"capacities and demands {self._remark}")
        return mbps

    def node(self, name: str, x: str | None, y: str | None) -> None:
        self._builder.router(name, name, [units.number(x), units.number(y)] if x and y else None)

    def link(
        self, src: str, dst: str, capacity: str | None, cost: str | None, modules: str | None
    ) -> None:
        """SNDlib writes 0 where a network has no capacity installed, or no routing cost."""
        if modules and modules.strip():
            self._builder.note("links with modules that could be bought, which are not used")
        self._builder.edge(
            self._builder.name(src),
            self._builder.name(dst),
            bandwidth_mbps=self._mbps(capacity) or None,
            cost=units.number(cost or 0) or None,
        )

    def demand(self, name: str, src: str, dst: str, value: str, hops: str | None) -> None:
        limit = math.inf if hops in (None, "UNLIMITED") else units.number(hops)
        self._builder.demand(name, src, dst, self._mbps(value), limit)


def _native_reader(text: str, builder: Builder) -> _Reader:
    stated = _META_UNIT.search(text)
    return _Reader(builder, stated[1] if stated else None)


def _native_rows(text: str, builder: Builder) -> Iterator[Row]:
    section, opened = "", 0
    for number, full in enumerate(text.split("\n"), 1):
        line, place = full.partition("#")[0].strip(), f"line {number}"
        if not line or line.startswith("?"):
            continue
        if not section and (start := _SECTION.fullmatch(line)):
            section, opened = start[1], number
        elif not section:
            raise InputError(f"{place}: {line[:40]!r} stands outside any section")
        elif line == ")":
            section = "" if section in (*_FORMS, "META") else section
        elif section in _FORMS:
            pattern, form = _FORMS[section]
            if not (found := pattern.fullmatch(line[:10_000])):
                raise InputError(f"{place}: a line of {section} has the form {form}")
            yield place, section, found.groups()
        elif section != "META":
            builder.note(f"lines from {section[:40]} on, which are not used")
    if section in _FORMS:
        raise InputError(f"line {opened}: the file ends inside {section}")


def read_native(text: str, builder: Builder) -> None:
    """Read the nodes, links and demands of the plain-text format."""
    reader, rows = _native_reader(text, builder), list(_native_rows(text, builder))
    _read_section(rows, "NODES", reader.node)
    builder.decide_coordinates(None)
    _read_section(rows, "LINKS", reader.link)
    _read_section(rows, "DEMANDS", reader.demand)
    builder.note_speeds()


def read_native_demands(text: str, builder: Builder) -> None:
    """Read only the demands, for a network from another file."""
    _read_section(_native_rows(text, builder), "DEMANDS", _native_reader(text, builder).demand)


def _read_section(rows: Iterable[Row], wanted: str, read: Callable[..., None]) -> None:
    for place, section, fields in rows:
        if section == wanted:
            with at(place):
                read(*fields)


def read_xml(root: Node, builder: Builder) -> None:
    """Read the nodes, links and demands of the XML format."""
    reader = _Reader(builder, root.text_of("meta", "unit"))
    for node in root.all("networkStructure", "nodes", "node"):
        with at(f"line {node.line}"):
            reader.node(node.require("id"), *(node.text_of("coordinates", k) for k in "xy"))
    kinds = [n.attributes.get("coordinatesType") for n in root.all("networkStructure", "nodes")]
    builder.decide_coordinates(
        {"geographical": True, "pixel": False}.get(str(next(iter(kinds), None)))
    )
    for link in root.all("networkStructure", "links", "link"):
        with at(f"line {link.line}"):
            capacity = link.text_of("preInstalledModule", "capacity")
            reader.link(
                link.require("source"),
                link.require("target"),
                capacity,
                link.text_of("routingCost"),
                link.text_of("additionalModules", "addModule", "capacity"),
            )
    read_xml_demands(root, builder)
    builder.note_speeds()


def read_xml_demands(root: Node, builder: Builder) -> None:
    """Read only the demands, as of one of SNDlib's demand matrices."""
    reader = _Reader(builder, root.text_of("meta", "unit"))
    paths = root.all("demands", "demand", "admissiblePaths", "admissiblePath")
    builder.note("admissible paths, which are not used", len(paths))
    for demand in root.all("demands", "demand"):
        with at(f"line {demand.line}"):
            name, src, dst, value = map(demand.require, ("id", "source", "target", "demandValue"))
            reader.demand(name, src, dst, value, demand.text_of("maxPathLength"))
