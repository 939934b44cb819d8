"""When a flow sends: constant-rate, Poisson, on/off and greedy schedules."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qroute.model.demands import Bursts
from qroute.model.policy import Policy
from qroute.support.errors import InputError, unknown

MIN_SIZE, MAX_SIZE = 36, 1500
MAX_PACKET_RATE = 1_000_000
MAX_PACKETS = 50_000_000
MAX_BURST = 100_000_000


@dataclass(frozen=True)
class Profile:
    """`rate_mbps` is the long-run mean, and counts IP packets of `size` bytes."""

    pattern: str
    rate_mbps: float
    size: int
    on_s: float = 0.2  # the mean lengths of an on/off flow's bursts and pauses
    off_s: float = 0.2
    burst: int = 0  # the bytes that a greedy flow sends at once

    def __post_init__(self) -> None:
        if self.pattern not in _PATTERNS:
            raise unknown("pattern", self.pattern, _PATTERNS)
        if not MIN_SIZE <= self.size <= MAX_SIZE:
            raise InputError(f"size is {self.size}; it must be {MIN_SIZE} to {MAX_SIZE} bytes")
        if self.burst and (self.pattern != "greedy" or not self.size <= self.burst <= MAX_BURST):
            raise InputError(
                f"a burst needs the greedy pattern, and from one packet to {MAX_BURST:,} bytes"
            )
        if not (self.rate_mbps > 0 and self.on_s > 0):
            raise InputError("the rate and the length of a burst must be above zero")
        if 1 / self.burst_gap_s > MAX_PACKET_RATE:
            raise InputError(
                f"the flow sends {1 / self.burst_gap_s:,.0f} packets a second; "
                f"the limit is {MAX_PACKET_RATE:,}"
            )

    @property
    def gap_s(self) -> float:
        """The long-run mean time between packets."""
        return self.size * 8 / (self.rate_mbps * 1e6)

    @property
    def burst_gap_s(self) -> float:
        """The mean time between packets while the flow is sending."""
        return self.gap_s * (self.on_s / (self.on_s + self.off_s) if self.pattern == "onoff" else 1)

    def bursts(self, mbps: float) -> Bursts:
        """What this pattern, at a mean of `mbps`, seldom exceeds."""
        if self.pattern == "onoff":
            cycle_s = self.on_s + self.off_s
            return Bursts(10 * cycle_s * mbps * 125_000, cycle_s / self.on_s, 0)
        if self.pattern == "poisson":
            return Bursts(100 * self.size, 1.25, 25 * self.size)
        return Bursts(self.burst, 1, self.burst)

    def packets(self, duration_s: float) -> int:
        """How many packets the flow sends on average, and at least one."""
        count = max(round(duration_s / self.gap_s), 1)
        if count > MAX_PACKETS:
            raise InputError(f"the flow sends {count:,} packets; the limit is {MAX_PACKETS:,}")
        return count

    def schedule(self, duration_s: float, random: np.random.Generator) -> NDArray:
        """The sending times, in ns from the flow's start."""
        return np.rint(_PATTERNS[self.pattern](self, duration_s, random) * 1e9).astype(np.int64)

    def schedules(
        self, duration_s: float, random: np.random.Generator
    ) -> Iterator[tuple[int, NDArray]]:
        """Each size that its packets have, with their sending times."""
        yield self.size, self.schedule(duration_s, random)


def _constant(profile: Profile, duration_s: float, random: np.random.Generator) -> NDArray:
    """A random phase keeps flows that start together from sending together."""
    count = profile.packets(duration_s)
    room_s = min(profile.gap_s, duration_s - (count - 1) * profile.gap_s)
    return random.random() * room_s + np.arange(count) * profile.gap_s


def _poisson(profile: Profile, duration_s: float, random: np.random.Generator) -> NDArray:
    profile.packets(duration_s)
    count = max(random.poisson(duration_s / profile.gap_s), 1)
    return np.sort(random.random(count)) * duration_s


def _on_off(profile: Profile, duration_s: float, random: np.random.Generator) -> NDArray:
    """Constant-rate bursts. Bursts and pauses have exponential lengths."""
    cycles = int(min(2 * duration_s / (profile.on_s + profile.off_s), MAX_PACKETS / 10)) + 20
    burst_ends = np.cumsum(random.exponential(profile.on_s, cycles))
    paused = np.concatenate([[0], np.cumsum(random.exponential(profile.off_s, cycles))])
    profile.packets(duration_s)
    most_s = min(
        burst_ends[np.searchsorted((burst_ends + paused[1:])[:-1], duration_s)], duration_s
    )
    sending = np.arange(0, max(most_s, 1e-9), profile.burst_gap_s)
    times = sending + paused[np.searchsorted(burst_ends, sending)]
    return times[: max(int(np.searchsorted(times, duration_s)), 1)]


def _greedy(profile: Profile, duration_s: float, random: np.random.Generator) -> NDArray:
    """Each packet as soon as a leaky bucket, which starts full, allows it."""
    ahead = max(profile.burst / profile.size, 1)
    times = (np.arange(1, profile.packets(duration_s) + ahead + 1) - ahead) * profile.gap_s
    return np.maximum(times[times < duration_s], 0)


_PATTERNS = {"constant": _constant, "poisson": _poisson, "onoff": _on_off, "greedy": _greedy}

# The pattern and packet size that each built-in policy's application sends by default.
_APPLICATIONS = {
    "voip": ("constant", 200),
    "gaming": ("poisson", 600),
    "conferencing": ("constant", 1000),
    "vod": ("onoff", 1400),
    "telepresence": ("constant", 1200),
    "vr": ("constant", 1400),
    "live": ("constant", 1400),
    "desktop": ("onoff", 500),
    "telemetry": ("poisson", 800),
    "iptv": ("constant", 1344),
}


def profile_for(policy: Policy, **given: object) -> Profile:
    """A policy's usual traffic, at its bandwidth. `given` has fields of `Profile`, or None."""
    pattern, size = _APPLICATIONS.get(policy.name, ("constant", 500))
    usual = dataclasses.asdict(Profile("greedy" if given.get("burst") else pattern, 0.1, size))
    usual["rate_mbps"] = policy.bandwidth_mbps or usual["rate_mbps"]
    return Profile(**usual | {name: v for name, v in given.items() if v is not None})  # type: ignore[arg-type]
