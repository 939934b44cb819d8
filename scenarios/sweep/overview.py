"""The main figures of a summary as tables of text, for the terminal and the report."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qroute.scenarios.sweep.samples import ALL_FLOWS, POLICY_PREFIX, Row

_SHOWN = {
    "compliant_pct": "kept policy %",
    "on_time_pct": "on time %",
    "loss_pct": "loss %",
    "delay_ms": "delay ms",
}
_SHOWN_FOR_TCP = {"goodput_mbps": "goodput Mbit/s"}
_MEANS = ("mean", "low", "high")
_DIFFERENCES = ("difference", "difference_low", "difference_high")


class Table(NamedTuple):
    """`figures` are the numbers of the columns that hold figures."""

    title: str
    header: list[str]
    rows: list[list[str]]
    figures: range


def overview(summary: Sequence[Row], baseline: Mapping[str, str]) -> list[Table]:
    """The means, and any differences from the baseline.

    Each has a line for each combination of settings, and for each policy if there are several.
    """
    policies = {row["flow"] for row in summary if row["flow"].startswith(POLICY_PREFIX)}
    groups = {ALL_FLOWS, *policies} if len(policies) > 1 else {ALL_FLOWS}
    rows = [row for row in summary if row["flow"] in groups]
    tables = [_table("Means, with 95% intervals", rows, _MEANS, by_policy=len(groups) > 1)]
    if baseline:
        named = " and ".join(f"{key}={value}" for key, value in baseline.items())
        title = f"Differences from {named}, seed by seed, with 95% intervals"
        tables.append(_table(title, rows, _DIFFERENCES, by_policy=len(groups) > 1))
    return [table for table in tables if table.rows]


def _table(title: str, summary: Sequence[Row], columns: Sequence[str], by_policy: bool) -> Table:
    shown = _SHOWN
    if any(row["metric"] in _SHOWN_FOR_TCP for row in summary):
        shown = _SHOWN | _SHOWN_FOR_TCP
    lines: dict[tuple[str, ...], dict[str, str]] = {}
    for row in summary:
        if _is_number(row[columns[0]]):
            flows = "all" if row["flow"] == ALL_FLOWS else row["flow"]
            names = (*row["settings"].values(), *[flows] * by_policy)
            lines.setdefault(names, {})[row["metric"]] = estimate_text(*(row[c] for c in columns))
    keys = [*(summary[0]["settings"] if summary else ()), *["flows"] * by_policy]
    cells = [[*names, *(line.get(m, "-") for m in shown)] for names, line in lines.items()]
    return Table(title, [*keys, *shown.values()], cells, range(len(keys), len(keys) + len(shown)))


def _is_number(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def estimate_text(mean: float, low: float, high: float, digits: int = 2) -> str:
    """The ends are rounded outwards, so that a narrow interval does not look like none at all."""
    if not (_is_number(low) and _is_number(high)):
        return f"{mean:z.{digits}f}"
    scale = 10**digits
    low, high = math.floor(low * scale) / scale, math.ceil(high * scale) / scale
    return f"{mean:z.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"
