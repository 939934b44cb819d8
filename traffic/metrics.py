"""What a flow's packets measured. Every figure counts all of them."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qroute.model.policy import Policy
from qroute.traffic.flows import NEVER
from qroute.traffic.generators import Profile
from qroute.traffic.spells import runs_of, seconds_over_bound

ROUNDING = 1e-9
_LAGGED_NS = 1_000_000
_MOST_STEPS = 150


@dataclass(frozen=True)
class Packets:
    """A flow's packets, in the order of sending. Each array has one element for each."""

    start_ns: int  # of the flow
    end_ns: int
    sent_ns: NDArray
    received_ns: NDArray  # NEVER if it did not arrive
    route: NDArray  # a number that those share which went the same way
    lag_ns: NDArray  # the part of its delay that switches took beyond their ordinary time
    duplicates: int = 0
    loss_burst: float = 0.0  # as in `Measurement`

    @property
    def arrived(self) -> NDArray:
        """By packet, whether it did."""
        return np.asarray(self.received_ns != NEVER)

    @property
    def delay_ms(self) -> NDArray:
        """Of those that arrived."""
        return np.asarray((self.received_ns - self.sent_ns)[self.arrived] / 1e6)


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
    outage_lag_ms: float  # how much shorter that might have been on a quicker machine
    lagged: int  # packets that switches kept a millisecond or more longer than is ordinary
    _: KW_ONLY
    path_jitter_ms: float | None = None  # as `jitter_ms`, from the minimum of each packet's path
    delay_step_ms: float | None = None  # the largest change of median delay from path to path
    on_time_pct: float = 0.0  # of the packets sent, those that arrived within the policy's delay
    violated_s: int = 0  # the one-second windows in which the policy was broken
    loss_burst: float = 0.0  # the mean run of losses that its verdict allows for; 0 if no bursts


def measure(packets: Packets, profile: Profile, policy: Policy) -> Measurement:
    """The figures of a flow. `outage_lag_ms` is left at 0."""
    arrived, delay_ms = packets.arrived, packets.delay_ms
    sent, received = len(arrived), len(delay_ms)
    by_arrival = np.argsort(packets.received_ns[arrived], kind="stable")
    duration_s = max((packets.end_ns - packets.start_ns) / 1e9, profile.gap_s)
    on_time = np.count_nonzero(delay_ms <= policy.delay_ms + ROUNDING)
    return Measurement(
        sent=sent,
        received=received,
        **_delay_figures(delay_ms, packets.route[arrived], by_arrival),
        loss_pct=100 * (sent - received) / max(sent, 1),
        reordered=int(np.count_nonzero(by_arrival < np.maximum.accumulate(by_arrival))),
        duplicates=packets.duplicates,
        throughput_mbps=received * profile.size * 8 / 1e6 / duration_s,
        outage_ms=_longest_loss_ms(packets.sent_ns, arrived, profile.burst_gap_s * 1e9),
        outage_lag_ms=0.0,
        lagged=int(np.count_nonzero(packets.lag_ns >= _LAGGED_NS)),
        on_time_pct=100 * int(on_time) / max(sent, 1),
        violated_s=_violated_windows(packets, policy),
        loss_burst=packets.loss_burst,
    )


def _delay_figures(delay_ms: NDArray, route: NDArray, by_arrival: NDArray) -> dict[str, Any]:
    names = [f"delay_{name}_ms" for name in ("min", "p50", "p95", "p99", "max")]
    if not len(delay_ms):
        return dict.fromkeys([*names, "delay_ms", "jitter_ms", "jitter_rfc3550_ms"])
    figures = dict(zip(names, np.percentile(delay_ms, [0, 50, 95, 99, 100]).tolist(), strict=True))
    least, most = figures["delay_min_ms"], figures["delay_max_ms"]
    jitter_ms = figures["delay_p99_ms"] - least
    one_path = bool((route == route[0]).all())
    return figures | {
        "delay_ms": min(max(float(delay_ms.mean()), least), most),
        "jitter_ms": jitter_ms,
        "jitter_rfc3550_ms": _rfc3550(delay_ms[by_arrival]),
        "path_jitter_ms": jitter_ms if one_path else _path_jitter_ms(delay_ms, route),
        "delay_step_ms": 0.0 if one_path else _delay_step_ms(delay_ms, route),
    }


def _path_jitter_ms(delay_ms: NDArray, route: NDArray) -> float:
    return float(np.percentile(_over_path_minimum_ms(delay_ms, route), 99))


def _over_path_minimum_ms(delay_ms: NDArray, route: NDArray) -> NDArray:
    """By packet, its delay less the least of all that went the same way."""
    if (route == route[:1]).all():
        return np.asarray(delay_ms - delay_ms.min(initial=np.inf))
    routes, index = np.unique(route, return_inverse=True)
    least_ms = np.full(len(routes), np.inf)
    np.minimum.at(least_ms, index, delay_ms)
    return np.asarray(delay_ms - least_ms[index])


def _delay_step_ms(delay_ms: NDArray, route: NDArray) -> float:
    routes, index = np.unique(route, return_inverse=True)
    median_ms = np.array([np.median(delay_ms[index == i]) for i in range(len(routes))])
    return float(np.abs(np.diff(median_ms[index])).max())


def _rfc3550(delay_ms: NDArray) -> float:
    """The last value of J += (|D| - J) / 16, over delays in the order of arrival (section 6.4.1).

    Steps older than a thousand no longer count.
    """
    steps = np.abs(np.diff(delay_ms[-1000:]))[::-1]
    return float(steps @ (15 / 16) ** np.arange(len(steps)) / 16)


def _longest_loss_ms(sent_ns: NDArray, arrived: NDArray, gap_ns: float) -> float:
    first, after = runs_of(~arrived)
    if not len(first):
        return 0.0
    return round(float((sent_ns[after - 1] - sent_ns[first]).max()) + gap_ns) / 1e6


def _violated_windows(packets: Packets, policy: Policy) -> int:
    """Each second of sending is judged as the whole flow is, and its loss also in spells."""
    if not policy.id:
        return 0
    window = (packets.sent_ns - packets.start_ns) // 10**9
    arrived, delay_ms = packets.arrived, packets.delay_ms
    sent = np.bincount(window)
    received = np.bincount(window[arrived], minlength=len(sent))
    total_ms = np.bincount(window[arrived], delay_ms, minlength=len(sent))
    broken = (sent > 0) & (received == 0)
    broken |= total_ms > np.maximum(received, 1) * (policy.delay_ms + ROUNDING)
    if len(delay_ms) < len(arrived):
        broken |= seconds_over_bound(sent - received, sent, policy.loss_pct, packets.loss_burst)
    if len(delay_ms) and np.ptp(delay_ms) > policy.jitter_ms:
        route, first = packets.route[arrived], np.cumsum(received) - received
        for i in np.flatnonzero(~broken & (received > 0)).tolist():
            own = slice(first[i], first[i] + received[i])
            broken[i] = _path_jitter_ms(delay_ms[own], route[own]) > policy.jitter_ms + ROUNDING
    return int(broken.sum())


def timeline(packets: Packets) -> dict[str, Any]:
    """Delay, jitter and loss by time of sending, in equal steps, and the percentiles of delay.

    A step without packets has None.
    """
    arrived, delay_ms = packets.arrived, packets.delay_ms
    steps = min(max(len(arrived) // 4, 1), _MOST_STEPS)
    step_ns = max(packets.end_ns - packets.start_ns, 1) / steps
    index = np.clip((packets.sent_ns - packets.start_ns) // step_ns, 0, steps - 1).astype(np.int64)
    where, highest = index[arrived], np.full(steps, np.nan)
    np.fmax.at(highest, where, delay_ms)
    jitter = np.full(steps, np.nan)
    np.fmax.at(jitter, where, _over_path_minimum_ms(delay_ms, packets.route[arrived]))
    with np.errstate(invalid="ignore"):
        series = {
            "delay_ms": np.bincount(where, delay_ms, steps) / np.bincount(where, minlength=steps),
            "delay_max_ms": highest,
            "jitter_max_ms": jitter,
            "loss_pct": 100
            * np.bincount(index, ~arrived, steps)
            / np.bincount(index, minlength=steps),
        }
    return {"step_s": step_ns / 1e9, "delay_percentiles_ms": _percentiles(delay_ms)} | {
        name: [None if math.isnan(value) else value for value in values.round(3).tolist()]
        for name, values in series.items()
    }


def _percentiles(delay_ms: NDArray) -> list[float]:
    """For p from 0 to 100, the least delay that p% of the packets or more do not exceed."""
    if not len(delay_ms):
        return []
    ranks = np.ceil(np.arange(101) * len(delay_ms) / 100).astype(np.int64)
    return list(np.sort(delay_ms)[np.maximum(ranks - 1, 0)].round(6).tolist())
