"""The figures that one run adds to a summary: of all its flows, of each policy's, and of each."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from qroute.model.policy import BEST_EFFORT
from qroute.traffic.classes import as_one_class

Row = dict[str, Any]

ALL_FLOWS = "*"
POLICY_PREFIX = "policy:"  # and a policy's name, for all of its flows
_ESCAPE = "\\"
_ADDITIVE = ("sent", "received", "throughput_mbps", "goodput_mbps")
_BY_POLICY = ("compliant", "conclusive", "on_time_pct", "violated_s", "score")


def summary_name(flow: str) -> str:
    """What the summary calls a flow. A name that would be read as a group's gets a backslash."""
    bare = flow.lstrip(_ESCAPE)
    return _ESCAPE + flow if bare == ALL_FLOWS or bare.startswith(POLICY_PREFIX) else flow


def samples(run: Row) -> Iterator[tuple[str, str, float]]:
    """Flow, metric and value. A truth value, such as `compliant`, becomes `compliant_pct`."""
    if run["verdict"] == "void":
        return
    flows = list(map(_judged_only, run["flows"]))
    by_policy = defaultdict(list)
    for flow in flows:
        if flow.get("policy"):
            by_policy[flow["policy"]].append(flow)
    groups = {ALL_FLOWS: flows} | {POLICY_PREFIX + name: own for name, own in by_policy.items()}
    named = {name: _together(own) | _traffic(own, run) for name, own in groups.items()}
    named[ALL_FLOWS] |= run.get("recorded", {})
    named |= {summary_name(flow["flow"]): flow for flow in flows}
    for name, figures in named.items():
        for metric, value in figures.items():
            if isinstance(value, bool):
                yield name, f"{metric}_pct", 100.0 * value
            elif isinstance(value, int | float):
                yield name, metric, value


def _judged_only(flow: Row) -> Row:
    """Best effort has no bounds, and TCP is held to none, so neither can keep a policy.

    Their `compliant` says only that they got through, and is given that name.
    """
    if flow.get("policy") != BEST_EFFORT.name and flow.get("protocol") != "tcp":
        return flow
    return flow | dict.fromkeys(_BY_POLICY) | {"got_through": flow.get("compliant")}


def _together(flows: Sequence[Row]) -> Row:
    """Several flows as one. A flow without a figure, such as TCP's delay, is passed over."""

    def over(combine: Callable[[list[float]], float], metric: str) -> float | None:
        values = [flow[metric] for flow in flows if flow.get(metric) is not None]
        return combine(values) if values else None

    return {
        "compliant_pct": _mean(flows, "compliant", scale=100),
        "got_through_pct": _mean(flows, "got_through", scale=100),
        "on_time_pct": _mean(flows, "on_time_pct", "sent"),
        "loss_pct": _mean(flows, "loss_pct", "sent"),
        "delay_ms": _mean(flows, "delay_ms", "received"),
        **{metric: _mean(flows, metric) for metric in ("jitter_ms", "mos", "completion_s")},
        **{metric: over(math.fsum, metric) for metric in _ADDITIVE},
        "outage_ms": over(max, "outage_ms"),
    }


def _traffic(flows: Sequence[Row], run: Row) -> Row:
    """What the UDP flows offered and delivered, and how those with a policy were placed."""
    udp = [flow for flow in flows if flow.get("sent_bytes") is not None]
    if not udp:
        return {}
    total = as_one_class("", udp, run["duration_s"])
    with_policy = [flow for flow in udp if flow["policy"] != BEST_EFFORT.name]
    return {
        "flows": total.flows,
        "offered_mbps": total.offered_mbps,
        "delivered_mbps": total.delivered_mbps,
        "delivered_pct": total.delivered_pct,
        "admitted_pct": _mean(with_policy, "admitted", scale=100),
        "protected_pct": _mean(with_policy, "protected", scale=100),
    }


def _mean(
    flows: Sequence[Row], metric: str, weight: str | None = None, scale: float = 1
) -> float | None:
    """Over the flows that have the metric, each weighted by another."""
    having = [flow for flow in flows if flow.get(metric) is not None]
    weights = [flow[weight] if weight else 1 for flow in having]
    total = math.fsum(flow[metric] * w for flow, w in zip(having, weights, strict=True))
    return scale * total / sum(weights) if any(weights) else None
