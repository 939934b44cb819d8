"""The figures of a class of traffic: all the UDP flows that have one policy, or none."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from qroute.model.policy import BEST_EFFORT
from qroute.traffic.verdict import FlowResult

Figures = Mapping[str, Any]  # a flow's, as in `result.json`
FEW_FLOWS = 5  # so many are read one by one, and need no table of classes


class ClassResult(NamedTuple):
    """Rates are of IP packets, over the whole run. A count is None if it applies to no flow."""

    policy: str
    flows: int
    offered_mbps: float
    delivered_mbps: float
    admitted: int | None
    protected: int | None
    compliant: int | None

    @property
    def delivered_pct(self) -> float | None:
        """Of the bytes that were offered."""
        return 100 * (self.delivered_mbps / self.offered_mbps) if self.offered_mbps else None


def classes_of(flows: Iterable[FlowResult], duration_s: float) -> list[ClassResult]:
    """In the order of their first flows. TCP is left out, since it offers no rate of its own."""
    by_policy = defaultdict(list)
    for flow in flows:
        if flow.sent_bytes is not None:
            name = flow.policy.name
            by_policy[name].append(vars(flow) | {"policy": name, "compliant": flow.compliant})
    return [as_one_class(policy, own, duration_s) for policy, own in by_policy.items()]


def as_one_class(name: str, flows: Sequence[Figures], duration_s: float) -> ClassResult:
    """Any UDP flows together. Best effort is neither admitted nor judged."""
    with_policy = [flow for flow in flows if flow["policy"] != BEST_EFFORT.name]

    def count(figure: str) -> int | None:
        known = [flow[figure] for flow in with_policy if flow[figure] is not None]
        return sum(known) if known else None

    offered = sum(flow["sent_bytes"] for flow in flows)
    delivered = sum(f["sent_bytes"] * f["received"] // f["sent"] for f in flows if f["sent"])
    rates_mbps = offered * 8 / 1e6 / duration_s, delivered * 8 / 1e6 / duration_s
    counts = count("admitted"), count("protected"), count("compliant")
    return ClassResult(name, len(flows), *rates_mbps, *counts)
