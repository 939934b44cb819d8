"""Rocketfuel's maps: `latencies.intra` with `weights.intra`, and the router-level `.cch`."""

import re
from collections.abc import Iterator

from qroute.model import units
from qroute.model.parsing.text import read_text
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError, at

_KINDS = {"latencies": "delay_ms", "weights": "cost"}


def _lines(text: str) -> Iterator[tuple[str, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            yield f"line {number}", line


def _arcs(text: str) -> Iterator[tuple[str, str, str, float]]:
    for place, line in _lines(text):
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
        sibling = builder.path.with_name(name.replace(own, other))
        if sibling.is_file():
            with at(sibling):
                beside = {
                    (a, b): v for _, a, b, v in _arcs(read_text(sibling, builder.options.encoding))
                }
    for place, src, dst, value in _arcs(text):
        if own not in name:
            builder.note(
                "numbers read as latency in ms (a file of weights has that word in its name)"
            )
        with at(place):
            given = {_KINDS[own]: value, _KINDS[other]: beside.get((src, dst))}
            builder.edge(src, dst, directed=True, one_way=False, **given)


def read_cch(text: str, builder: Builder) -> None:
    """Routers of other networks, which have negative ids, are left out."""
    neighbours = {}
    for place, line in _lines(text):
        with at(place):
            if not (found := re.match(r"\s*(?:-[0-9]+ |([0-9]+)\s+@(\S*))", line)):
                raise InputError("a line starts with a router's id and its @location")
            if found[1]:
                builder.router(found[1], f"{found[2]}{found[1]}")
                neighbours[found[1]] = place, re.findall(r"<([0-9]+)>", line)
    for router, (place, others) in neighbours.items():
        with at(place):
            for other in others:
                builder.edge(builder.name(router), builder.name(other), directed=True)
