"""The link table: `src,dst,delay_ms,jitter_ms,loss_pct,bandwidth_mbps,cost`."""

from typing import Any

from qroute.model.parsing.fields import LINK_COLUMNS, link_attributes
from qroute.model.parsing.table import read_table
from qroute.model.parsing.topology import Builder

COLUMNS = ("src", "dst", *LINK_COLUMNS, "time_s")


def read_link_table(text: str, builder: Builder) -> None:
    """Of a trace, which has `time_s` too, it reads the rows with the first row's time."""
    times: list[float | None] = []

    def take(row: dict[str, Any]) -> None:
        times.append(row.get("time_s"))
        if times[-1] == times[0]:
            builder.link(row["src"], row["dst"], **link_attributes(row))
        else:
            builder.note("rows of later times, which only `replay` uses")

    read_table(text, COLUMNS, builder, take)
