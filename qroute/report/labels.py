"""What metrics and flows are called in a figure."""

from qroute.scenarios.results.recorded import STATISTICS, split_metric
from qroute.scenarios.sweep.samples import ALL_FLOWS, POLICY_PREFIX

_LABELS = {
    "compliant_pct": "Flows that kept their policy (%)",
    "got_through_pct": "TCP and best-effort flows that got through (%)",
    "on_time_pct": "Packets on time (%)",
    "loss_pct": "Packets lost (%)",
    "delay_ms": "Mean delay (ms)",
    "delay_min_ms": "Least delay (ms)",
    "delay_p50_ms": "Median delay (ms)",
    "delay_p95_ms": "95th percentile of delay (ms)",
    "delay_p99_ms": "99th percentile of delay (ms)",
    "delay_max_ms": "Highest delay (ms)",
    "jitter_ms": "Jitter (ms)",
    "jitter_max_ms": "Highest jitter within a path (ms)",
    "outage_ms": "Longest outage (ms)",
    "violated_s": "Time outside the policy (s)",
    "throughput_mbps": "Throughput (Mbit/s)",
    "offered_mbps": "Traffic offered (Mbit/s)",
    "delivered_mbps": "Traffic delivered (Mbit/s)",
    "delivered_pct": "Traffic delivered (%)",
    "admitted_pct": "Flows admitted (%)",
    "protected_pct": "Flows protected (%)",
    "goodput_mbps": "Goodput (Mbit/s)",
    "retransmissions": "Retransmissions",
    "completion_s": "Completion time (s)",
    "mos": "Mean opinion score",
}


def flow_words(flow: str | None) -> str:
    """What a name in the summary's column `flow` stands for."""
    if flow is None or flow == ALL_FLOWS:
        return "all flows"
    if flow.startswith(POLICY_PREFIX):
        return f"all {flow.removeprefix(POLICY_PREFIX)} flows"
    return f"flow {flow}"


def metric_label(metric: str) -> str:
    """With its unit. A metric that has no label keeps its name."""
    if recorded := split_metric(metric):
        name, statistic = recorded
        return f"{name} ({STATISTICS[statistic]} in a run)"
    return _LABELS.get(metric, metric)


def difference_label(metric: str) -> str:
    """The same for a difference, where a share's unit is percentage points."""
    label = metric_label(metric)
    return f"Difference: {label.replace('(%)', '(% points)') if metric in _LABELS else label}"
