"""The main figures of a summary as tables of text, for the terminal and the report."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from qroute.scenarios.results.recorded import STATISTICS, split_metric
from qroute.scenarios.sweep.samples import ALL_FLOWS, POLICY_PREFIX, Row
from qroute.traffic.classes import FEW_FLOWS

_SHOWN = {
    "compliant_pct": "kept policy %",
    "on_time_pct": "on time %",
    "loss_pct": "loss %",
    "delay_ms": "delay ms",
}
_SHOWN_FOR_TCP = {"goodput_mbps": "goodput Mbit/s"}
_SHOWN_OF_TRAFFIC = {
    "offered_mbps": "offered Mbit/s",
    "delivered_mbps": "delivered Mbit/s",
    "admitted_pct": "admitted %",
    "protected_pct": "protected %",
}
_MOST_RECORDED = 10  # names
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
    The traffic of many flows, and the first few figures that a controller has recorded, follow in
    tables of their own.
    """
    policies = {row["flow"] for row in summary if row["flow"].startswith(POLICY_PREFIX)}
    groups = {ALL_FLOWS, *policies} if len(policies) > 1 else {ALL_FLOWS}
    rows = [row for row in summary if row["flow"] in groups]
    has_tcp = any(row["metric"] in _SHOWN_FOR_TCP for row in rows)
    shown = _SHOWN | _SHOWN_FOR_TCP if has_tcp else _SHOWN
    traffic = rows if has_many_flows(rows) else []
    table = partial(_table, by_policy=len(groups) > 1)
    tables = [table("Means, with 95% intervals", rows, shown, _MEANS)]
    tables.append(table("Traffic, with 95% intervals", traffic, _SHOWN_OF_TRAFFIC, _MEANS))
    tables.append(_recorded_table("Recorded figures, with 95% intervals", rows, _MEANS))
    if baseline:
        named = " and ".join(f"{key}={value}" for key, value in baseline.items())
        title = f"Differences from {named}, seed by seed, with 95% intervals"
        tables.append(table(title, rows, shown, _DIFFERENCES))
        title = f"Differences in traffic from {named}, with 95% intervals"
        tables.append(table(title, traffic, _SHOWN_OF_TRAFFIC, _DIFFERENCES))
        title = f"Differences in recorded figures from {named}, with 95% intervals"
        tables.append(_recorded_table(title, rows, _DIFFERENCES))
    return [table for table in tables if table.rows]


def has_many_flows(summary: Sequence[Row]) -> bool:
    """Whether any runs have so many that their traffic is shown as a whole."""
    return any(row["metric"] == "flows" and row["mean"] > FEW_FLOWS for row in summary)


def _table(
    title: str,
    summary: Sequence[Row],
    shown: Mapping[str, str],
    columns: Sequence[str],
    by_policy: bool,
) -> Table:
    lines: dict[tuple[str, ...], dict[str, str]] = {}
    for row in summary:
        if _is_number(row[columns[0]]):
            flows = "all" if row["flow"] == ALL_FLOWS else row["flow"]
            names = (*row["settings"].values(), *[flows] * by_policy)
            lines.setdefault(names, {})[row["metric"]] = estimate_text(*(row[c] for c in columns))
    keys = [*(summary[0]["settings"] if summary else ()), *["flows"] * by_policy]
    cells = [[*names, *(line.get(m, "-") for m in shown)] for names, line in lines.items()]
    return Table(title, [*keys, *shown.values()], cells, range(len(keys), len(keys) + len(shown)))


def recorded_names(summary: Sequence[Row]) -> list[str]:
    """Those under which a controller has recorded anything, in the summary's order."""
    found = (split_metric(row["metric"]) for row in summary)
    return list(dict.fromkeys(name for name, _ in filter(None, found)))


def _recorded_table(title: str, summary: Sequence[Row], columns: Sequence[str]) -> Table:
    """A line for each name and combination of settings, and a column for each statistic."""
    names = recorded_names(summary)
    lines: dict[str, dict[tuple[str, ...], dict[str, str]]] = {
        name: {} for name in names[:_MOST_RECORDED]
    }
    for row in summary:
        name, statistic = split_metric(row["metric"]) or (None, "")
        if name in lines and _is_number(row[columns[0]]):
            mean, low, high = (row[column] for column in columns)
            line = lines[name].setdefault(tuple(row["settings"].values()), {})
            line[statistic] = estimate_text(mean, low, high, _digits_for(mean))
    keys = ["name", *(summary[0]["settings"] if summary else ())]
    cells = [
        [name, *settings, *(line.get(statistic, "-") for statistic in STATISTICS)]
        for name, by_settings in lines.items()
        for settings, line in by_settings.items()
    ]
    if len(names) > _MOST_RECORDED:
        title += f" ({_MOST_RECORDED} of the {len(names):,} names in summary.csv)"
    return Table(title, [*keys, *STATISTICS], cells, range(len(keys), len(keys) + len(STATISTICS)))


def _digits_for(value: float) -> int:
    """Two decimals, or as many as show two digits of a small value, such as a time in seconds."""
    return min(max(1 - math.floor(math.log10(abs(value) or 1)), 2), 12)


def _is_number(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def estimate_text(mean: float, low: float, high: float, digits: int = 2) -> str:
    """The ends are rounded outwards, so that a narrow interval does not look like none at all."""
    if not (_is_number(low) and _is_number(high)):
        return f"{mean:z.{digits}f}"
    scale = 10**digits
    low, high = math.floor(low * scale) / scale, math.ceil(high * scale) / scale
    return f"{mean:z.{digits}f} [{low:.{digits}f}, {high:.{digits}f}]"
