"""A sweep's charts: a metric against a setting, and the distribution of the flows' delays."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from qroute.drawing.charts import Chart, Series, cdf
from qroute.report.labels import difference_label, flow_words, metric_label
from qroute.report.sweep_folder import Row, StoredSweep
from qroute.scenarios.results.recorded import PREFIX, metric_name, split_metric
from qroute.scenarios.sweep.samples import ALL_FLOWS, POLICY_PREFIX, summary_name
from qroute.scenarios.sweep.summary import COLUMNS, DIFFERENCE_COLUMNS
from qroute.support.errors import InputError, unknown

MEASURED = ("passed", "failed", "unchecked")  # the verdicts of runs whose figures count
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?) ?([A-Za-zµ%/]*)")


def main_setting(sweep: StoredSweep) -> str | None:
    """The one for the x axis: a number if any that varies is one, and with the most values."""

    def fitness(key: str) -> tuple[bool, bool, int]:
        values = sweep.settings[key]
        return len(values) > 1, _quantities(values) is not None, len(values)

    return max(sweep.settings, key=fitness, default=None)


def metric_chart(
    sweep: StoredSweep,
    metric: str,
    against: str | None = None,
    flow: str | None = None,
    difference: bool = False,
) -> Chart:
    """Means with their intervals, and a series for each value of the other settings.

    Without `flow` it shows all flows together, or the only one that has the metric. With
    `difference` it shows the differences from the sweep's baseline in place of the means.
    """
    against = against or main_setting(sweep)
    if against is not None and against not in sweep.settings:
        raise unknown("setting", against, sweep.settings)
    metric = _full_name(sweep, metric)
    flow = _choose_flow(sweep, metric, flow)
    values = sweep.settings[against] if against else [sweep.scenario]
    quantities = _quantities(values) if against else None
    numbers, unit = quantities or (list(range(len(values))), "")
    places = dict(zip(values, numbers, strict=True))

    def place(row: Row) -> float:
        return places[row[against]] if against else 0

    rows = [row for row in _with_mean(sweep) if (row["metric"], row["flow"]) == (metric, flow)]
    columns = [*sweep.settings, *COLUMNS]
    label, shown = metric_label(metric), "the mean"
    if difference:
        rows = _with_difference(sweep, rows)
        columns += DIFFERENCE_COLUMNS
        label, shown = difference_label(metric), f"the mean difference from {baseline_words(sweep)}"
    count, *estimate = columns[-4:]
    others = [key for key in _varied(sweep) if key != against]
    groups = _groups(sweep, others, sorted(rows, key=place))
    series = []
    for values_of_others, group in groups.items():
        mean, low, high = ([row[name] for row in group] for name in estimate)
        series.append(Series(", ".join(values_of_others), list(map(place, group)), mean, low, high))
    subject = "as the controller recorded it" if split_metric(metric) else f"for {flow_words(flow)}"
    caption = (
        f"{metric_label(metric)}, {subject}{_fixed(sweep, against)}: "
        f"{shown} over {_seeds([row[count] for row in rows])}"
        f"{_interval_words([row[estimate[-1]] for row in rows])} {sweep.caveat}"
    )
    return Chart(
        "intervals",
        x_label=f"{against} ({unit})" if unit else against or "",
        y_label=label,
        series=series,
        caption=caption.rstrip(),
        columns=columns,
        rows=[[row[name] for name in columns] for group in groups.values() for row in group],
        legend_title=", ".join(others),
        categories=() if quantities else values,
    )


def flow_delay_chart(sweep: StoredSweep, flow: str | None = None) -> Chart:
    """The CDF of flows' mean delays, in which each flow of each seed counts once."""
    rows = [r for r in sweep.runs if r["verdict"] in MEASURED and r["flow"]]
    if flow not in (None, ALL_FLOWS):
        names = {name for row in rows for name in _names(row)}
        if flow not in names:
            raise unknown("flow", flow, sorted(names))
        rows = [row for row in rows if flow in _names(row)]
    delivered = [row for row in rows if not math.isnan(row["delay_ms"])]
    if not delivered:
        raise InputError("no flow of these runs has a delay")
    varied = _varied(sweep)
    series, table = [], []
    for values, group in _groups(sweep, varied, delivered).items():
        delays_ms, shares = cdf([row["delay_ms"] for row in group])
        series.append(Series(", ".join(values), delays_ms, shares))
        table += [[*values, *step] for step in zip(delays_ms, shares, strict=True)]
    caption = (
        f"The distribution of flows' mean delays, not of packets' delays, for {flow_words(flow)}"
        f"{_fixed(sweep)}. Each flow counts once for each seed."
    )
    if left_out := len(rows) - len(delivered):
        caption += f" {left_out:,} of {len(rows):,} have no delay, and are left out."
    return Chart(
        "cdf",
        x_label="Mean delay of a flow (ms)",
        y_label="Share of flows, over all seeds",
        series=series,
        caption=caption,
        columns=[*varied, "delay_ms", "share_of_flows"],
        rows=table,
        legend_title=", ".join(varied),
    )


def baseline_words(sweep: StoredSweep) -> str:
    """Such as `planner = spf`."""
    return " and ".join(f"{key} = {value}" for key, value in sweep.baseline.items())


def _names(row: Row) -> tuple[str, str]:
    """Those by which a row of `runs.csv` can be chosen: its flow's, and its policy's."""
    return summary_name(row["flow"]), POLICY_PREFIX + row["policy"]


def _with_difference(sweep: StoredSweep, rows: list[Row]) -> list[Row]:
    if not sweep.baseline:
        raise InputError("this sweep has no differences; run it with --baseline KEY=VALUE")
    rows = [row for row in rows if not math.isnan(row["difference"])]
    if not rows:
        raise InputError(f"none of these runs can be compared with {baseline_words(sweep)}")
    return rows


def _interval_words(upper_ends: list[float]) -> str:
    missing = [math.isnan(end) for end in upper_ends]
    if all(missing):
        return ". There are no intervals, which need two or more runs that differ."
    lacking = " A point has none if it has only one run, or if all its runs agree."
    return ", with its 95% confidence interval." + lacking * any(missing)


def _with_mean(sweep: StoredSweep) -> Iterable[Row]:
    return (row for row in sweep.summary if not math.isnan(row["mean"]))


def _full_name(sweep: StoredSweep, metric: str) -> str:
    """A recorded figure may go without its prefix, and without a statistic for its mean."""
    known = {row["metric"] for row in sweep.summary}
    meant = metric, PREFIX + metric, f"{metric}.mean", metric_name(metric, "mean")
    return next((name for name in meant if name in known), metric)


def _choose_flow(sweep: StoredSweep, metric: str, flow: str | None) -> str:
    flows = list(dict.fromkeys(row["flow"] for row in _with_mean(sweep) if row["metric"] == metric))
    if not flows:
        metrics = dict.fromkeys(row["metric"] for row in _with_mean(sweep))
        if not metrics:
            raise InputError("none of these runs measured anything")
        if metric in ("compliant_pct", "on_time_pct"):
            raise InputError(f"{metric} is of UDP flows that have a policy, and there are none")
        raise unknown("metric", metric, metrics)
    if flow is None:
        if ALL_FLOWS not in flows and len(flows) > 1:
            raise InputError(f"{metric} is known only flow by flow; name one, such as {flows[0]!r}")
        return ALL_FLOWS if ALL_FLOWS in flows else flows[0]
    if flow not in flows and split_metric(metric):
        raise InputError(f"{metric} is a figure of the whole run, so it takes no --flow")
    if flow not in flows:
        raise unknown("flow", flow, flows).at(metric)
    return flow


def _quantities(values: Sequence[str]) -> tuple[list[float], str] | None:
    """The numbers and their unit, if all values are different numbers in one unit."""
    found = [match for value in values if (match := _QUANTITY.fullmatch(value))]
    numbers = [float(match[1]) for match in found]
    units = {match[2] for match in found if float(match[1]) or match[2]}  # 0 needs no unit
    if len(set(numbers)) < len(values) or len(units) > 1:
        return None
    return numbers, "".join(units)


def _varied(sweep: StoredSweep) -> list[str]:
    return [key for key, values in sweep.settings.items() if len(values) > 1]


def _groups(
    sweep: StoredSweep, keys: list[str], rows: list[Row]
) -> dict[tuple[str, ...], list[Row]]:
    """The rows by their values of these settings, in the sweep's order."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    order = itertools.product(*(sweep.settings[key] for key in keys))
    return {values: groups[values] for values in order if values in groups}


def _fixed(sweep: StoredSweep, but: str | None = None) -> str:
    fixed = [f"{k} = {v[0]}" for k, v in sweep.settings.items() if len(v) == 1 and k != but]
    return f" at {' and '.join(fixed)}" if fixed else ""


def _seeds(counts: list[float]) -> str:
    least, most = min(counts), max(counts)
    if least < most:
        return f"{least:g} to {most:g} seeds"
    return "1 seed" if most == 1 else f"{most:g} seeds"
