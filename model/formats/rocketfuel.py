"""Rocketfuel's maps: `latencies.intra` with `weights.intra`, and the router-level `.cch`."""

import re
from collections.abc import Iterator

from qroute.model import units
from qroute.model.parsing.lines import numbered_lines, quantity
from qroute.model.parsing.text import plain_or_gzipped, read_text
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError, at

# The first line is a router's, or that of a router in another network.
CCH_MARK = r"\A\s*(?:#.*\n\s*)*+(?:[0-9]+[ \t]+@\S* .*->|-[0-9]+[ \t]+=\S)"


def _arcs(text: str) -> Iterator[tuple[str, str, str, float]]:
    for place, line in numbered_lines(text):
        with at(place):
            if len(words := line.split()) != 3:
                raise InputError("a line has two routers and a number")
            value = units.number(words[2])
        yield place, words[0], words[1], value


def read_intra(text: str, builder: Builder) -> None:
    """Either file brings in the other, if that lies beside it."""
    name = builder.path.name if builder.path else ""
    own, other = ("weights", "latencies") if "weights" in name else ("latencies", "weights")
    beside: dict[tuple[str, str], float] = {}
    if builder.path and own in name:
        if sibling := plain_or_gzipped(builder.path.with_name(name.replace(own, other))):
            with at(sibling):
                arcs = _arcs(read_text(sibling, builder.options.encoding))
                beside = {(a, b): value for _, a, b, value in arcs}
    elif not builder.options.time_unit:
        how = "read as latency in ms (a file of weights has that word in its name)"
        builder.note(f"numbers {how}", len(list(_arcs(text))))
    unit = (own == "latencies" or beside) and builder.option("time_unit")
    unmatched = set(beside)
    for place, src, dst, value in _arcs(text):
        unmatched.discard((src, dst))
        given = {own: value, other: beside.get((src, dst))}
        with at(place):
            latency = given["latencies"]
            delay_ms = None if latency is None else quantity(str(latency), unit or "ms", "ms")
            builder.edge(src, dst, directed=True, delay_ms=delay_ms, cost=given["weights"])
    builder.note(f"links that only the file of {other} has, left out", len(unmatched))


def read_cch(text: str, builder: Builder) -> None:
    """Routers of other networks, which have negative ids, are left out."""
    neighbours = {}
    for place, line in numbered_lines(text):
        with at(place):
            if not (found := re.match(r"\s*(?:-[0-9]+\s|([0-9]+)\s+@(\S*))", line)):
                raise InputError("a line starts with a router's id and its @location")
            if found[1]:
                builder.router(found[1], f"{found[2]}{found[1]}")
                neighbours[found[1]] = place, re.findall(r"<([0-9]+)>", line)
                builder.note("links to other networks, left out", line.count("{-"))
            else:
                builder.note("routers of other networks, left out")
    for router, (place, others) in neighbours.items():
        with at(place):
            for other in others:
                builder.edge(builder.name(router), builder.name(other), directed=True)
