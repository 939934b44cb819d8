"""Means over seeds, and differences from a baseline seed by seed, each with its interval."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from qroute.scenarios.results.recorded import split_metric
from qroute.scenarios.sweep import intervals
from qroute.scenarios.sweep.intervals import Estimate
from qroute.scenarios.sweep.samples import Row, samples

COLUMNS = ("flow", "metric", "n", "mean", "low", "high")
DIFFERENCE_COLUMNS = ("pairs", "difference", "difference_low", "difference_high")
_SHARES_OF_PACKETS = ("loss_pct", "on_time_pct", "delivered_pct")
_BEST_SCORE = 1.0


class _Method(NamedTuple):
    mean: Callable[[Sequence[float]], Estimate]
    difference: Callable[[Sequence[float], Sequence[float]], Estimate]


_MEAN = _Method(intervals.mean_interval, intervals.mean_difference)
_SIGNED_MEAN = _Method(partial(intervals.mean_interval, least=-math.inf), intervals.mean_difference)
_SHARE = _Method(intervals.share_interval, intervals.share_difference)
_STEADY_SHARE = _Method(intervals.steady_share_interval, intervals.steady_share_difference)
_SCORE = _Method(
    partial(intervals.share_interval, most=_BEST_SCORE),
    partial(intervals.share_difference, most=_BEST_SCORE),
)


class _Combination:
    """The runs that have the same settings."""

    def __init__(self) -> None:
        self.values: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)  # by run
        self.run_of_seed: dict[int | None, int] = {}
        self.drawn = False

    def add(self, number: int, run: Row) -> None:
        self.run_of_seed[run.get("seed")] = number
        self.drawn |= run.get("drawn", False)
        for flow, metric, value in samples(run):
            self.values[flow, metric][number] = value

    def by_seed(self, flow: str, metric: str) -> dict[int | None, float]:
        values = self.values.get((flow, metric), {})
        return {seed: values[run] for seed, run in self.run_of_seed.items() if run in values}


def summarise(runs: Sequence[Row], baseline: Mapping[str, str] | None = None) -> list[Row]:
    """A row for each combination of settings, flow and metric. Void runs are left out.

    `baseline` has values for some settings. With it, a row also has the difference from the
    combination that has those values, and is otherwise the same.
    """
    combinations: dict[tuple[tuple[str, str], ...], _Combination] = defaultdict(_Combination)
    for number, run in enumerate(runs):
        combinations[tuple(run["settings"].items())].add(number, run)
    summary = []
    for key, combination in combinations.items():
        settings = dict(key)
        reference = combinations.get(tuple({**settings, **(baseline or {})}.items()))
        for (flow, metric), values in combination.values.items():
            estimate = _method(metric, combination.drawn).mean(list(values.values()))
            row = dict(zip(COLUMNS, (flow, metric, len(values), *estimate), strict=True))
            if baseline:
                row |= _difference(combination, reference, flow, metric)
            summary.append({"settings": settings, **row})
    return summary


def _difference(ours: _Combination, baseline: _Combination | None, flow: str, metric: str) -> Row:
    """Over the seeds for which both have the figure. The baseline itself has none."""
    if baseline is None or baseline is ours:
        return dict.fromkeys(DIFFERENCE_COLUMNS)
    values, reference = ours.by_seed(flow, metric), baseline.by_seed(flow, metric)
    seeds = [seed for seed in values if seed in reference]
    if not seeds:
        return dict.fromkeys(DIFFERENCE_COLUMNS) | {"pairs": 0}
    method = _method(metric, ours.drawn or baseline.drawn)
    estimate = method.difference([values[s] for s in seeds], [reference[s] for s in seeds])
    return dict(zip(DIFFERENCE_COLUMNS, (len(seeds), *estimate), strict=True))


def _method(metric: str, drawn: bool) -> _Method:
    """A failure or a load that no seed happened to draw may cost any share of the packets."""
    if split_metric(metric):  # nothing is known of the range of a user's figure
        return _SIGNED_MEAN
    if metric in _SHARES_OF_PACKETS and not drawn:
        return _STEADY_SHARE
    if metric.endswith("_pct"):
        return _SHARE
    return _SCORE if metric == "score" else _MEAN
