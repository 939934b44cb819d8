"""Link metrics over time: the link table with `time_s`, or a series of latency matrices."""

import glob
import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.formats import link_table
from qroute.model.formats.matrix import is_matrix, parse_matrix
from qroute.model.network import ATTRIBUTES, COST, DELAY, Network, check_attribute
from qroute.model.parsing.fields import link_attributes
from qroute.model.parsing.options import split_options
from qroute.model.parsing.table import find_header, read_table
from qroute.model.parsing.text import read_text
from qroute.model.parsing.topology import Builder, Topology
from qroute.support.errors import InputError, at


class Slice(NamedTuple):
    """What changes at one time."""

    time_s: float
    arcs: NDArray  # (changes,): each at most once
    values: NDArray  # (changes, 5): as `Network.values`; NaN leaves one as it is


def read_trace(
    sources: Sequence[str], every_s: float | None, topology: Topology, folder: Path = Path()
) -> tuple[list[Slice], list[str]]:
    """The slices, and notes on what was assumed. The topology's options hold here too."""
    slices: list[Slice] = []
    builder = Builder(topology.options)
    for source in sources:
        pattern, builder.options = split_options(source, folder, builder.options)
        for path in _files(pattern, folder):
            with at(path):
                text = read_text(path, builder.options.encoding)
                if find_header(text) or not is_matrix(text):
                    slices += _from_table(text, topology.network, builder)
                elif every_s is None:
                    raise InputError("a matrix has no time; say how long each lasts, with `every`")
                else:
                    slices.append(
                        Slice(len(slices) * every_s, *_from_matrix(text, topology.network, builder))
                    )
    return sorted(slices, key=lambda part: part.time_s), builder.notes()


def _files(pattern: str, folder: Path) -> list[Path]:
    """Numbers in names count as numbers, so that 10 follows 9."""
    if os.path.exists(folder / pattern) or not (found := glob.glob(pattern, root_dir=folder)):
        return [folder / pattern]
    found.sort(key=lambda name: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name))
    return [folder / name for name in found]


def _from_matrix(text: str, network: Network, builder: Builder) -> tuple[NDArray, NDArray]:
    names, delay_ms = parse_matrix(text, builder)
    index = {name: i for i, name in enumerate(names)}
    if missing := [name for name in network.routers if name not in index]:
        raise InputError(f"the matrix has no row for router {missing[0]!r}")
    rows = np.array([index[name] for name in network.routers])
    values = np.full((len(network.src), len(ATTRIBUTES)), np.nan)
    values[:, DELAY] = delay_ms[rows[network.src], rows[network.dst]]
    check_attribute("delay_ms", np.nanmax(values[:, DELAY], initial=0))
    return np.arange(len(values)), values


def _from_table(text: str, network: Network, builder: Builder) -> list[Slice]:
    """At one time, the n-th row between two routers is their n-th link, as in the link table."""
    by_time: defaultdict[float, dict[int, list[float]]] = defaultdict(dict)
    seen: Counter[tuple[float, str, str]] = Counter()
    between: dict[tuple[str, str], list[list[int]]] = {}

    def take(row: dict[str, Any]) -> None:
        time_s, a, b = row["time_s"], row["src"], row["dst"]
        if not 0 <= time_s <= 1e6:
            raise InputError(f"time_s is {time_s:g}; it counts seconds from the start of the run")
        if (a, b) not in between:
            between[a, b] = [
                np.flatnonzero(network.link == n).tolist() for n in network.links_between(a, b)
            ]
        if seen[time_s, a, b] >= len(between[a, b]):
            raise InputError(f"the link from {a!r} to {b!r} has another row for {time_s:g} s")
        given = link_attributes(row)
        values = [given.get(name, np.nan) for name in ATTRIBUTES]
        for name in given.keys() & ATTRIBUTES:
            check_attribute(name, given[name])
        values[COST] = np.nan  # a cost is a choice, and no probe can see it
        for arc in between[a, b][seen[time_s, a, b]]:
            if network.ends(arc) == (a, b):
                by_time[time_s][arc] = values
            elif not given.get("one_way"):
                by_time[time_s].setdefault(arc, values)
        seen[time_s, a, b] += 1

    read_table(text, link_table.COLUMNS, builder, take, ("src", "dst", "time_s"))
    if not by_time:
        raise InputError("the trace has no rows")
    return [
        Slice(t, np.array([*arcs]), np.array([*arcs.values()]))
        for t, arcs in by_time.items()
        if arcs
    ]
