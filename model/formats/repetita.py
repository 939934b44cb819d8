"""REPETITA's graphs and demands. It counts in kbit/s and µs, and numbers its nodes from 0."""

import glob
import re
from collections.abc import Iterator
from pathlib import Path

from qroute.model import units
from qroute.model.parsing.lines import quantity
from qroute.model.parsing.topology import Builder
from qroute.support.errors import InputError, at
from qroute.support.inputs import read_once

_COLUMNS = {
    "NODES": "label x y",
    "EDGES": "label src dest weight bw delay",
    "DEMANDS": "label src dest bw",
}


def _rows(text: str, section: str) -> Iterator[tuple[str, list[str]]]:
    start = re.search(rf"^[ \t]*{section}[ \t]+([0-9]{{1,9}})[ \t]*$", text, re.MULTILINE)
    if not start:
        raise InputError(f"there is no line such as '{section} 12'")
    first, count = text.count("\n", 0, start.start()) + 1, 0
    for number, line in enumerate(text[start.end() :].split("\n"), first):
        words = line.split()
        if words and words[0] in _COLUMNS and len(words) == 2:
            break
        if words and words != _COLUMNS[section].split():
            if len(words) != len(_COLUMNS[section].split()):
                raise InputError(f"line {number}: a line of {section} has: {_COLUMNS[section]}")
            count += 1
            yield f"line {number}", words
    if count != int(start[1]):
        raise InputError(f"line {first}: {section} announces {start[1]} lines, and has {count}")


def read_graph(text: str, builder: Builder) -> None:
    """Read the sections NODES and EDGES."""
    for i, (place, (label, *position)) in enumerate(_rows(text, "NODES")):
        with at(place):
            builder.router(str(i), label, [units.number(value) for value in position])
    builder.degrees = all(abs(x) <= 180 and abs(y) <= 90 for x, y in builder.positions.values())
    if builder.option("coordinates"):
        builder.decide_coordinates(None)
    time_unit = builder.option("time_unit") or "us"
    rate_unit = builder.option("rate_unit") or "kbps"
    for place, (_, src, dst, weight, rate, delay) in _rows(text, "EDGES"):
        with at(place):
            builder.edge(
                builder.name(src),
                builder.name(dst),
                directed=True,
                cost=units.number(weight),
                bandwidth_mbps=quantity(rate, rate_unit, "Mbps"),
                delay_ms=quantity(delay, time_unit, "ms"),
            )


def read_demands(text: str, builder: Builder) -> None:
    """Read the section DEMANDS."""
    rate_unit = builder.option("rate_unit") or "kbps"
    for place, (label, src, dst, rate) in _rows(text, "DEMANDS"):
        with at(place):
            builder.demand(label, src, dst, quantity(rate, rate_unit, "Mbps"))


@read_once
def demands_beside(graph: Path) -> list[Path]:
    """The files of demands for `X.graph`: `X.demands`, and `X.0000.demands` onwards."""
    stem = Path(graph.name.removesuffix(".gz")).stem
    pattern = re.compile(rf"{re.escape(stem)}(\.[0-9]+)?\.demands(\.gz)?")
    names = filter(pattern.fullmatch, glob.glob(f"{glob.escape(stem)}.*", root_dir=graph.parent))
    return [graph.parent / name for name in sorted(names)]
