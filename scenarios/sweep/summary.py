"""Means over seeds, with their 95% confidence intervals.

A run is one sample, whatever its number of packets: those of one run meet the same failures and
queues, and so are not independent.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from qroute.scenarios.sweep.worker import Row

ALL_FLOWS = "*"
_CONFIDENCE = 0.95
_ADDITIVE = ("sent", "received", "throughput_mbps", "goodput_mbps")


def summarise(runs: Sequence[Row]) -> list[Row]:
    """A row for each combination of settings, flow and metric. Void runs are left out."""
    summary = []
    for settings, alike in itertools.groupby(runs, lambda run: run["settings"]):
        samples: dict[tuple[str, str], list[float]] = defaultdict(list)
        for run in alike:
            for flow, metric, value in _figures(run):
                samples[flow, metric].append(value)
        for (flow, metric), values in samples.items():
            mean, low, high = interval(values, 100.0 if metric.endswith("_pct") else math.inf)
            row = {"settings": settings, "flow": flow, "metric": metric, "n": len(values)}
            summary.append(row | {"mean": mean, "low": low, "high": high})
    return summary


def interval(values: Sequence[float], most: float) -> tuple[float, float | None, float | None]:
    """The mean, and Student's interval for it, cut to lie from 0 to `most`. One value has none."""
    count = len(values)
    mean = math.fsum(values) / count
    if count == 1:
        return mean, None, None
    variance = math.fsum((value - mean) ** 2 for value in values) / (count - 1)
    margin = _t_quantile(count - 1) * math.sqrt(variance / count)
    return mean, max(mean - margin, 0.0), min(mean + margin, most)


@functools.cache
def _t_quantile(degrees_of_freedom: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, (1 + _CONFIDENCE) / 2))


def _figures(run: Row) -> Iterator[tuple[str, str, float]]:
    """Flow, metric and value. A truth value, such as `compliant`, becomes `compliant_pct`."""
    if run["verdict"] == "void":
        return
    for flow in (_together(run["flows"]), *run["flows"]):
        for metric, value in flow.items():
            if isinstance(value, bool):
                yield flow["flow"], f"{metric}_pct", 100.0 * value
            elif isinstance(value, int | float):
                yield flow["flow"], metric, value


def _together(flows: Sequence[Row]) -> Row:
    """All of a run's flows as one. A flow without a figure, such as TCP's delay, is passed over."""

    def over(combine: Callable[[list[float]], float], metric: str) -> float | None:
        values = [flow[metric] for flow in flows if flow.get(metric) is not None]
        return combine(values) if values else None

    return {
        "flow": ALL_FLOWS,
        "compliant_pct": _mean(flows, "compliant", scale=100),
        "on_time_pct": _mean(flows, "on_time_pct", "sent"),
        "loss_pct": _mean(flows, "loss_pct", "sent"),
        "delay_ms": _mean(flows, "delay_ms", "received"),
        **{metric: _mean(flows, metric) for metric in ("jitter_ms", "mos", "completion_s")},
        **{metric: over(math.fsum, metric) for metric in _ADDITIVE},
        "outage_ms": over(max, "outage_ms"),
    }


def _mean(
    flows: Sequence[Row], metric: str, weight: str | None = None, scale: float = 1
) -> float | None:
    """Over the flows that have the metric, each weighted by another."""
    having = [flow for flow in flows if flow.get(metric) is not None]
    weights = [flow[weight] if weight else 1 for flow in having]
    total = math.fsum(flow[metric] * w for flow, w in zip(having, weights, strict=True))
    return scale * total / sum(weights) if any(weights) else None
