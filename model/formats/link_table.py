"""The link table, `src,dst,delay_ms,...`; ping's summaries; and edge lists, without a header."""

import dataclasses
import re
import statistics
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import DELAY, LinkRows, first_fault
from qroute.model.parsing.fields import LINK_COLUMNS
from qroute.model.parsing.table import Table, first_row, missing_header
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.values import link_values

COLUMNS = ("src", "dst", *LINK_COLUMNS, "time_s")
_DEFAULTED = ("delay_ms", "jitter_ms", "loss_pct", "cost")


def rows_of(table: Table, builder: Builder) -> LinkRows:
    """A table's links, with NaN for what it leaves open."""
    values = link_values(table.fields, table.values, table.count, builder)
    if fault := first_fault(values):
        raise fault[1].at(table.place(fault[0]))
    one_way = table.values.get("one_way", np.zeros(table.count)) > 0
    ends = np.stack([table.name_places["src"], table.name_places["dst"]], axis=1)
    return LinkRows(table.names, ends, values, one_way)


def read_link_table(text: str, builder: Builder) -> None:
    """Of a trace, which has `time_s` too, it reads each link's earliest rows."""
    table = Table(text, COLUMNS, builder)
    rows, repeats = rows_of(table, builder), builder.option("repeats")
    is_ping = "rtt_ms" in table.values and "delay_ms" not in table.values
    wanted = np.ones(table.count, bool)
    if is_ping and not np.isnan(rows.values[:, DELAY]).all():
        wanted = ~np.isnan(rows.values[:, DELAY])
        builder.note("rows without a round trip's time, left out", int((~wanted).sum()))
    for column in _DEFAULTED:
        if column in table.values and column not in builder.defaults:
            empty = int(np.isnan(table.values[column][wanted]).sum())
            builder.note(
                f"empty cells of {table.fields[column].title!r}, left at the default", empty
            )
    if "time_s" in table.values:
        earliest = _earliest(rows, np.where(wanted, np.nan_to_num(table.values["time_s"]), np.inf))
        builder.note(
            "rows of later times, which only `replay` uses", int((wanted & ~earliest).sum())
        )
        wanted &= earliest
    rows = rows if wanted.all() else rows.select(wanted)
    if repeats == "median" or (is_ping and not repeats):
        rows = _medians(rows, builder)
    builder.add_rows(rows)


def _earliest(rows: LinkRows, times_s: NDArray) -> NDArray:
    pairs = list(map(frozenset, rows.ends.tolist()))
    first: dict[frozenset[int], float] = {}
    for pair, time_s in zip(pairs, times_s.tolist(), strict=True):
        first[pair] = min(first.get(pair, time_s), time_s)
    return np.asarray(times_s == [first[pair] for pair in pairs])


def _medians(rows: LinkRows, builder: Builder) -> LinkRows:
    """Rows between the same two routers are measurements of one link, and not parallel links."""
    places = defaultdict(list)
    for place, ends in enumerate(rows.ends.tolist()):
        places[tuple(ends)].append(place)
    values, is_first = rows.values.copy(), np.zeros(len(rows.values), bool)
    for first, *others in places.values():
        is_first[first] = True
        for column, measured in enumerate(values[[first, *others]].T if others else ()):
            if known := measured[~np.isnan(measured)].tolist():
                values[first, column] = statistics.median(known)
    how = "read as measurements of one link, which gets their median (set with ,repeats=parallel)"
    builder.note(f"repeated rows, {how}", int((~is_first).sum()))
    return rows._replace(values=values).select(is_first)


def is_edge_list(text: str) -> bool:
    """Two routers to a line, and perhaps a number."""
    header, cells = first_row(text)
    second = first_row(text[:100_000].split("\n", header.line + 1)[-1])[1]
    if len(cells) == 2:
        return len(second) in (0, 2) and not any(re.search(r"[:=;{}()]$", cell) for cell in cells)
    return len(cells) == 3 and cells[2].lstrip(".")[:1].isdigit()


def read_edge_list(text: str, builder: Builder) -> None:
    """Its third column is taken for the delay, unless the option `columns` says otherwise."""
    if not builder.option("column_order"):
        if "did you mean" in str(slip := missing_header(text.lstrip().partition("\n")[0], COLUMNS)):
            raise slip
        order = ("src", "dst", "delay")[: len(first_row(text)[1])]
        builder.options = dataclasses.replace(builder.options, column_order=order)
        how = "read as the delay (set with ,columns=src+dst+cost)"
        builder.note(
            "first lines read as a link, and not as a header like src,dst", len(order) == 2
        )
        builder.note(
            f"columns without a header, of which the third is {how}", 3 * (len(order) == 3)
        )
    read_link_table(text, builder)
