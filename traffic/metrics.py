"""What a flow measured, and whether that keeps its policy."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.policy import Policy
from qroute.controlplane.units import header_units
from qroute.traffic.flows import NEVER, Record
from qroute.traffic.generators import Profile
from qroute.traffic.lag import STALL_NS, Stalls

LOSS_SIGNIFICANCE = 0.001
_MOST_STEPS = 150


@dataclass(frozen=True)
class Measurement:
    """Delays and jitter are None if no packet arrived."""

    sent: int
    received: int
    delay_ms: float | None  # the mean
    delay_min_ms: float | None
    delay_p50_ms: float | None
    delay_p95_ms: float | None
    delay_p99_ms: float | None
    delay_max_ms: float | None
    jitter_ms: float | None  # the 99th percentile less the minimum (RFC 5481)
    jitter_rfc3550_ms: float | None
    loss_pct: float
    reordered: int
    duplicates: int
    throughput_mbps: float
    outage_ms: float  # the sending time of the longest run of lost packets
    outage_lag_ms: float  # how much of that the machine was stalled for
    lagged: int  # packets whose delay a stall of the machine explains, wholly or partly


def measure(record: Record, profile: Profile, duration_s: float, stalls: Stalls) -> Measurement:
    sent = record.count("sent")
    sent_ns, received_ns = record.sent_ns[:sent], record.received_ns[:sent].copy()
    arrived = received_ns != NEVER
    received = int(arrived.sum())
    delay_ms, _, lagged = _without_lag(sent_ns[arrived], received_ns[arrived], stalls)
    figures: list[float | None] = [None] * 8
    if len(delay_ms):
        least, p50, p95, p99, most = np.percentile(delay_ms, [0, 50, 95, 99, 100]).tolist()
        mean = min(max(float(delay_ms.mean()), least), most)
        figures = [mean, least, p50, p95, p99, most, p99 - least, _rfc3550(delay_ms)]
    start_ns, end_ns = _longest_loss(record.schedule_ns[:sent], arrived, profile.burst_gap_s * 1e9)
    return Measurement(
        sent,
        received,
        *figures,  # type: ignore[arg-type]
        loss_pct=100 * (sent - received) / max(sent, 1),
        reordered=record.count("reordered"),
        duplicates=record.count("duplicates"),
        throughput_mbps=received * profile.size * 8 / 1e6 / max(duration_s, profile.gap_s),
        outage_ms=round(end_ns - start_ns) / 1e6,
        outage_lag_ms=float(stalls.within(start_ns, end_ns)) / 1e6,
        lagged=lagged,
    )  # type: ignore[misc]


def measure_at_best(
    record: Record, profile: Profile, duration_s: float, stalls: Stalls
) -> Measurement:
    """What an idle machine might have measured. It is never reported, and passes no flow.

    Queues may be of the machine's making while cores are short, and while a late sender catches
    up. Those times count as stalls, and what was lost in them as received.
    """
    sent = record.count("sent")
    sent_ns, late_ns = record.sent_ns[:sent], record.sent_ns[:sent] - record.schedule_ns[:sent]
    bursts = np.stack([sent_ns, sent_ns + late_ns], axis=1)[late_ns >= STALL_NS]
    queueing = Stalls([bursts]) | (stalls.crowded or Stalls())
    found = measure(record, profile, duration_s, stalls | queueing)
    lost_ns = sent_ns[record.received_ns[:sent] == NEVER]
    received = found.received + int(np.count_nonzero(queueing.within(lost_ns, lost_ns + 1000)))
    return dataclasses.replace(
        found,
        received=received,
        loss_pct=100 * (found.sent - received) / max(found.sent, 1),
        throughput_mbps=found.throughput_mbps * received / max(found.received, 1),
        outage_ms=found.outage_ms - found.outage_lag_ms,
    )


def _without_lag(
    sent_ns: NDArray, received_ns: NDArray, stalls: Stalls
) -> tuple[NDArray, NDArray, int]:
    """Delays in ms, a mask of the packets that they are of, and how many packets lagged.

    A packet lagged if the machine stalled during its flight and it is slower than all packets that
    met no stall. It is left out if the stall explains that; otherwise it counts, less the stall.
    """
    delay_ns, stalled_ns = received_ns - sent_ns, stalls.within(sent_ns, received_ns)
    if not stalled_ns.any():
        return delay_ns / 1e6, stalled_ns == 0, 0
    slowest_ns = delay_ns[stalled_ns == 0].max(initial=delay_ns.min() + 1_000_000)
    lagged = (stalled_ns > 0) & (delay_ns > slowest_ns)
    net_ns = delay_ns - stalled_ns * lagged
    counted = ~lagged | (net_ns > slowest_ns)
    return net_ns[counted] / 1e6, counted, int(lagged.sum())


def _rfc3550(delay_ms: NDArray) -> float:
    """The last value of J += (|D| - J) / 16. Steps older than a thousand no longer count."""
    steps = np.abs(np.diff(delay_ms[-1000:]))[::-1]
    return float(steps @ (15 / 16) ** np.arange(len(steps)) / 16)


def _longest_loss(schedule_ns: NDArray, arrived: NDArray, gap_ns: float) -> tuple[float, float]:
    edges = np.flatnonzero(np.diff(np.concatenate([[True], arrived, [True]])))
    if not len(edges):
        return 0.0, 0.0
    starts, ends = schedule_ns[edges[::2]], schedule_ns[edges[1::2] - 1] + gap_ns
    longest = np.argmax(ends - starts)
    return float(starts[longest]), float(ends[longest])


def loss_exceeds(lost: int, sent: int, bound_pct: float) -> bool:
    """A one-sided binomial test: would a path at the bound hardly ever lose so many?"""
    if lost * 100 <= sent * bound_pct:
        return False
    from scipy.special import bdtrc  # slow to import, and most flows never come here

    return bool(bdtrc(lost - 1, sent, bound_pct / 100) < LOSS_SIGNIFICANCE)


def conformance(measured: Measurement, policy: Policy) -> float:
    """The policy's score for what was measured. Loss that passes the test counts as none."""
    if measured.delay_ms is None or measured.jitter_ms is None:
        return 0.0
    lossy = loss_exceeds(measured.sent - measured.received, measured.sent, policy.loss_pct)
    metrics = header_units(measured.delay_ms, measured.jitter_ms, measured.loss_pct * lossy)
    return policy.score(metrics)


def timeline(record: Record, start_ns: int, end_ns: int, stalls: Stalls) -> dict[str, Any]:
    """Delay and loss by time of sending, in equal steps. A step without packets has None."""
    sent = record.count("sent")
    sent_ns, received_ns = record.sent_ns[:sent], record.received_ns[:sent].copy()
    steps, arrived = min(max(sent // 4, 1), _MOST_STEPS), received_ns != NEVER
    step_ns = max(end_ns - start_ns, 1) / steps
    index = np.clip((sent_ns - start_ns) // step_ns, 0, steps - 1).astype(np.int64)
    delay_ms, counted, _ = _without_lag(sent_ns[arrived], received_ns[arrived], stalls)
    where, highest = index[arrived][counted], np.full(steps, np.nan)
    np.fmax.at(highest, where, delay_ms)
    with np.errstate(invalid="ignore"):
        series = {
            "delay_ms": np.bincount(where, delay_ms, steps) / np.bincount(where, minlength=steps),
            "delay_max_ms": highest,
            "loss_pct": 100
            * np.bincount(index, ~arrived, steps)
            / np.bincount(index, minlength=steps),
        }
    return {"step_s": step_ns / 1e9} | {
        name: [None if math.isnan(value) else value for value in values.round(3).tolist()]
        for name, values in series.items()
    }
