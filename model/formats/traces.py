"""Link metrics over time: the link table with `time_s`, or a series of latency matrices."""

import glob
import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.formats import link_table
from qroute.model.formats.detection import read_trace_text
from qroute.model.formats.matrix import is_matrix, parse_matrix
from qroute.model.network import ATTRIBUTES, COST, DELAY, Network, check_attribute
from qroute.model.parsing.options import split_options
from qroute.model.parsing.table import Table, find_header
from qroute.model.parsing.topology import Builder, Topology
from qroute.support.errors import InputError, at
from qroute.support.inputs import read_once

_LONGEST_S = 1e6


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
    inherited = topology.options.given()
    for source in sources:
        pattern, builder.options = split_options(source, folder, builder.options)
        builder.require(builder.options.given() - inherited)
        for path in _files(pattern, folder):
            with at(path):
                text = read_trace_text(path, builder)
                if find_header(text) or not is_matrix(text):
                    slices += _from_table(text, topology.network, builder)
                elif every_s is None:
                    raise InputError("a matrix has no time; say how long each lasts, with `every`")
                else:
                    slices.append(
                        Slice(len(slices) * every_s, *_from_matrix(text, topology.network, builder))
                    )
        with at(source):
            builder.check_options("a trace")
        inherited |= builder.options.given()
    return sorted(slices, key=lambda part: part.time_s), builder.notes()


@read_once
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

    table = Table(text, link_table.COLUMNS, builder, ("src", "dst", "time_s"))
    rows, times_s = link_table.rows_of(table, builder), table.values["time_s"]
    rows.values[:, COST] = np.nan  # a cost is a choice, and no probe can see it
    if table.count and times_s.min() > _LONGEST_S:
        builder.note("times that are dates, counted from the earliest", table.count)
        times_s = times_s - times_s.min()

    def take(row: int) -> None:
        time_s, a, b = float(times_s[row]), table.name("src", row), table.name("dst", row)
        if not 0 <= time_s <= _LONGEST_S:
            raise InputError(f"time_s is {time_s:g}; it counts seconds from the start of the run")
        if (a, b) not in between:
            between[a, b] = [
                np.flatnonzero(network.link == n).tolist() for n in network.links_between(a, b)
            ]
        if seen[time_s, a, b] >= len(between[a, b]):
            raise InputError(f"the link from {a!r} to {b!r} has another row for {time_s:g} s")
        values = rows.values[row].tolist()
        for arc in between[a, b][seen[time_s, a, b]]:
            if network.src[arc] == network.index(a):
                by_time[time_s][arc] = values
            elif not rows.one_way[row]:
                by_time[time_s].setdefault(arc, values)
        seen[time_s, a, b] += 1

    table.for_each_row(take)
    if not by_time:
        raise InputError("the trace has no rows")
    return [
        Slice(t, np.array([*arcs]), np.array([*arcs.values()]))
        for t, arcs in by_time.items()
        if arcs
    ]
