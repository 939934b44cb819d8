"""The link table: `src,dst,delay_ms,jitter_ms,loss_pct,bandwidth_mbps,cost`."""

import csv
import io

from qroute.controlplane.errors import InputError, unknown
from qroute.controlplane.network import ATTRIBUTES
from qroute.controlplane.readers.topology import Builder

COLUMNS = ("src", "dst", *ATTRIBUTES, "one_way")


def read_link_table(text: str, builder: Builder) -> None:
    rows = csv.reader(io.StringIO(text))
    try:
        header = _check_header([name.strip() for name in next(rows, [])])
        for cells in rows:
            if any(cells):
                _add_link(header, [cell.strip() for cell in cells], builder)
    except (InputError, csv.Error) as error:
        raise InputError(f"line {max(rows.line_num, 1)}: {error}") from None


def _check_header(header: list[str]) -> list[str]:
    for name in header:
        if name not in COLUMNS:
            raise unknown("column", name, COLUMNS)
        if header.count(name) > 1:
            raise InputError(f"the column {name} is there twice")
    if not {"src", "dst"} <= set(header):
        raise InputError("the header needs the columns src and dst")
    return header


def _add_link(header: list[str], cells: list[str], builder: Builder) -> None:
    if len(cells) != len(header):
        raise InputError(f"the row has {len(cells)} cells, and the header {len(header)}")
    row = dict(zip(header, cells, strict=True))
    if not (row["src"] and row["dst"]):
        raise InputError("src and dst cannot be empty")
    if row.get("one_way", "").lower() not in ("", "true", "false"):
        raise InputError(f"one_way: {row['one_way']!r} is neither true nor false")
    numbers = {name: _number(name, row[name]) for name in ATTRIBUTES if row.get(name)}
    builder.link(
        row["src"], row["dst"], one_way=row.get("one_way", "").lower() == "true", **numbers
    )


def _number(column: str, cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        raise InputError(f"{column}: {cell!r} is not a number") from None
