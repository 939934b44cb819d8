"""The figures that a controller records: what stands for a series in a table, and in a chart.

A *series* is the `[time_s, value]` pairs of one name. The name is the user's own text. Among our
metrics and columns it therefore has `PREFIX` before it, which none of ours has.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

PREFIX = "recorded."
# The numbers that stand for a series, each with its words.
STATISTICS = {"last": "last value", "mean": "mean", "max": "highest value", "sum": "sum"}
_STEPS = 500  # across a chart, which is finer than its lines are wide

Pairs = Sequence[Sequence[float]]


def points_of(pairs: Pairs) -> NDArray:
    """A row for each pair. Raises `ValueError` or `TypeError` unless they are pairs of numbers."""
    points = np.array(pairs, float).reshape(len(pairs), 2)
    if not np.isfinite(points).all():
        raise ValueError("a recorded value is not a number")
    return points


def statistics(points: NDArray) -> dict[str, float]:
    """Those of `STATISTICS`, for one or more points. Each value counts once in the mean.

    >>> statistics(points_of([[0.1, 4], [0.2, 7], [0.9, 1]]))
    {'last': 1.0, 'mean': 4.0, 'max': 7.0, 'sum': 12.0}
    """
    values = points[:, 1]
    numbers = values[-1], values.mean(), values.max(), values.sum()
    return dict(zip(STATISTICS, map(float, numbers), strict=True))


def metrics_of(recorded: Mapping[str, Pairs]) -> dict[str, float]:
    """What one run adds to a sweep, under names such as `recorded.moved.last`."""
    return {
        metric_name(name, statistic): value
        for name, pairs in recorded.items()
        if len(pairs)
        for statistic, value in statistics(points_of(pairs)).items()
    }


def metric_name(name: str, statistic: str) -> str:
    """What a sweep calls one statistic of a series."""
    return f"{PREFIX}{name}.{statistic}"


def split_metric(metric: str) -> tuple[str, str] | None:
    """The name and the statistic that `metric_name` has joined, or None for any other metric."""
    name, dot, statistic = metric.removeprefix(PREFIX).rpartition(".")
    is_recorded = metric.startswith(PREFIX) and dot and statistic in STATISTICS
    return (name, statistic) if is_recorded else None


def thinned(points: NDArray) -> NDArray:
    """Few enough to draw, however many there are. They must be in the order of their times.

    Of each short step of time it keeps the first, the lowest, the highest and the last. The line
    through those looks like the line through all, and no peak is lost.
    """
    if len(points) <= 4 * _STEPS:
        return points
    times_s, values = points.T
    edges_s = np.linspace(times_s[0], times_s[-1], _STEPS, endpoint=False)
    starts = np.unique(np.searchsorted(times_s, edges_s)).tolist()
    kept = set()
    for start, end in zip(starts, [*starts[1:], len(points)], strict=True):
        step = values[start:end]
        kept |= {start, start + int(step.argmin()), start + int(step.argmax()), end - 1}
    return points[sorted(kept)]
