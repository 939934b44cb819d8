"""The link table, `src,dst,delay_ms,...`; ping's summaries; and edge lists, without a header."""

import itertools
import re
import statistics
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import DELAY, LinkRows, first_fault
from qroute.model.parsing.fields import LINK_COLUMNS
from qroute.model.parsing.lines import numbered_lines
from qroute.model.parsing.table import TITLE_LINES, Table, first_row, missing_header
from qroute.model.parsing.topology import Builder
from qroute.model.parsing.values import link_values
from qroute.support.errors import InputError

COLUMNS = ("src", "dst", *LINK_COLUMNS, "time_s")
_DEFAULTED = ("delay_ms", "jitter_ms", "loss_pct", "cost")
# Such as `osl,ber 1 0`: a mark between the routers, and blanks between the numbers.
_JOINED_PAIR = re.compile(r"""([^\s,;|"]+)([,;|]) ?([^\s,;|"]+)((?:\s+-?\.?[0-9][^\s;|]*)+)""")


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
        header, cells = first_row(text)
        order = ("src", "dst", "delay")[: len(cells)]
        builder.note(
            "names with a comma on the first line, where blanks are taken to part the cells (if "
            "commas do, add a header such as src,dst)",
            sum("," in name for name in cells[:2]) * (header.delimiter == " "),
        )
        builder.assume(column_order=order)
        how = "read as the delay (set with ,columns=src+dst+cost)"
        builder.note(
            "first lines read as a link, and not as a header like src,dst", len(order) == 2
        )
        builder.note(
            f"columns without a header, of which the third is {how}", 3 * (len(order) == 3)
        )
    read_link_table(text, builder)


def _joined_pairs(text: str) -> list[tuple[str, re.Match[str]]]:
    """The first lines, each after its place; or none, unless all but a header are such pairs."""
    lines = itertools.islice(numbered_lines(text[:100_000]), TITLE_LINES)
    found = [(place, _JOINED_PAIR.fullmatch(line.strip()[:1000])) for place, line in lines]
    pairs = [(place, pair) for place, pair in found if pair]
    return pairs if all(pair for _, pair in found[1:]) else []


def has_joined_pairs(text: str, builder: Builder) -> bool:
    """Whether its lines are like `osl,ber 1 0`, and the option `columns` does not say otherwise."""
    pairs = [pair for _, pair in _joined_pairs(text)]
    if not pairs:
        return False
    numbers = len(pairs[0][4].split())
    if order := builder.options.column_order:
        return len(order) == 2 + numbers
    firsts, seconds = {pair[1] for pair in pairs}, {pair[3] for pair in pairs}
    are_names = numbers == 1 == len(seconds) < len(pairs) and not seconds & firsts  # `Router 2`
    return not are_names


def read_joined_pairs(text: str, builder: Builder) -> None:
    """Such numbers are as often an index as a delay, so the user must name the columns."""
    place, pair = _joined_pairs(text)[0]
    mark, numbers = pair[2], len(pair[4].split())
    if not builder.options.column_order:
        marks = {",": "commas", ";": "semicolons", "|": "bars"}[mark]
        raise InputError(
            f"{place}: both {marks} and blanks part its cells. If {pair[1]!r} and {pair[3]!r} are "
            f"two routers, name the columns, as in ,columns=src+dst{'+ignore' * numbers}; if not, "
            "put the names in quotes"
        )
    rows = [line.replace(mark, " ", 1).split() for line in text.split("\n")]
    first = next(row for row in rows if row and not row[0].startswith("#"))
    if len(first) == 2 + numbers and not re.search(r"[0-9]", "".join(first[2:])):
        first.clear()  # a header, which the option replaces
    read_link_table("\n".join(map(" ".join, rows)), builder)
