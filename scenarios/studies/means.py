"""Means over a study's seeds, with the 95% intervals that sweeps have."""

import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from qroute.scenarios.sweep.intervals import Estimate, mean_interval

Row = dict[str, Any]
_DIGITS = 6


class Metric(NamedTuple):
    """A column of a study's rows, and how its interval is found."""

    column: str
    label: str
    interval: Callable[[Sequence[float]], Estimate] = mean_interval

    @property
    def columns(self) -> tuple[str, str, str]:
        """In a summary, those of its mean and of the two ends of its interval."""
        return self.column, f"{self.column}_low", f"{self.column}_high"


def groups(rows: Iterable[Row], *by: str) -> dict[Any, list[Row]]:
    """The rows by their value in a column, or by a tuple for several columns."""
    found: dict[Any, list[Row]] = {}
    for row in rows:
        found.setdefault(tuple(row[key] for key in by) if by[1:] else row[by[0]], []).append(row)
    return found


def estimate(rows: Iterable[Row], metric: Metric) -> Row:
    """The metric's three columns, which are None where no row has a value.

    A seed is one sample. Its rows share their random draws, so they are averaged first.
    """
    by_seed = groups((row for row in rows if row[metric.column] is not None), "seed")
    samples = [statistics.fmean(row[metric.column] for row in own) for own in by_seed.values()]
    if not samples:
        return dict.fromkeys(metric.columns)
    figures = (None if v is None else round(v, _DIGITS) for v in metric.interval(samples))
    return dict(zip(metric.columns, figures, strict=True))


def means(
    rows: Iterable[Row], by: Sequence[str], metrics: Sequence[Metric], counts: Sequence[str] = ()
) -> list[Row]:
    """A row for each point, which is a value of the columns `by`. `counts` get no interval."""
    summary = []
    for own in groups(rows, *by).values():
        point = {key: own[0][key] for key in by} | {"seeds": len(groups(own, "seed"))}
        for column in counts:
            point[column] = estimate(own, Metric(column, column))[column]
        for metric in metrics:
            point |= estimate(own, metric)
        summary.append(point)
    return summary
