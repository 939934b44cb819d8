"""The BRITE generator's output. Its delays are in ms, and its bandwidths have no unit."""

import re

from qroute.model import units
from qroute.model.parsing.lines import numbered_lines, quantity
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError, at

MARK = r"\A\s*Topology:[ \t]*\([ \t]*[0-9]+ Nodes"
_SECTION = re.compile(r"\s*(Nodes|Edges):?\s*\(\s*([0-9]{1,9})\s*\)[\s:]*")
_COLUMNS = {"Nodes": "id x y", "Edges": "id from to length delay bandwidth"}


def _rows(text: str, wanted: str) -> list[tuple[str, list[str]]]:
    section, heading, rows = "", None, []
    for place, line in numbered_lines(text):
        if start := _SECTION.fullmatch(line):
            section = start[1]
            heading = (place, int(start[2])) if section == wanted else heading
        elif section == wanted:
            if len(line.split()) < len(_COLUMNS[wanted].split()):
                raise InputError(f"{place}: a line of {wanted} starts with: {_COLUMNS[wanted]}")
            rows.append((place, line.split()))
    if not heading:
        raise InputError(f"there is no line such as '{wanted}: ( 12 )'")
    if heading[1] != len(rows):
        raise InputError(f"{heading[0]}: it announces {heading[1]} {wanted}, and has {len(rows)}")
    return rows


def read_brite(text: str, builder: Builder) -> None:
    """Read the sections Nodes and Edges."""
    for place, (name, x, y, *_) in _rows(text, "Nodes"):
        with at(place):
            builder.router(name, name, [units.number(x), units.number(y)])
    time_unit, rate_unit = builder.option("time_unit") or "ms", builder.option("rate_unit")
    edges = _rows(text, "Edges")
    for place, (_, src, dst, _, delay, rate, *rest) in edges:
        with at(place):
            # A model that assigns no delay writes -1.
            delay_ms = None if units.number(delay) == -1 else quantity(delay, time_unit, "ms")
            builder.edge(
                builder.name(src),
                builder.name(dst),
                directed=rest[-1:] == ["D"],
                delay_ms=delay_ms,
                bandwidth_mbps=quantity(rate, rate_unit or "Mbps", "Mbps") or None,
            )
    if not rate_unit:
        builder.note("bandwidths without a unit, read as Mbps (set with ,rate_unit=)", len(edges))
    builder.note("edges whose length, AS numbers and type are not used", len(edges))
    builder.note_speeds()
