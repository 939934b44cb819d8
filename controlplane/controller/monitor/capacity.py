"""Each arc's capacity, where that is less than was declared.

A *reading* is the rate at which a link sent while frames waited for it. Traffic that fills a link
gives readings by itself; `trains` gets them from a link that is idle. The capacity falls as soon as
two readings agree. It rises only when readings have been higher for a while, and that while doubles
each time that a rise proves wrong, so that a link that comes and goes draws no flows to and fro.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.monitor.counts import Intervals

LEAST_READING_US = 200  # routers tell the time in whole microseconds
# How far a reading may be off, if routers time frames as those leave their queues, and if not.
_EXACT_ERROR, _ROUGH_ERROR = 0.02, 0.1
_AGREEMENT = 0.1
_LEAST_ROUGH_WAIT_MS = 2.0  # a software switch keeps frames waiting even for a link that is idle
_UNEVEN_US = 250_000  # after so long, readings that do not agree count by their mean
_FORGOTTEN_S = 2.0
_FIRST_HOLD_S, _LONGEST_HOLD_S = 1.0, 64.0
_HELD_UP_ROUNDS = 4


@dataclass
class _Case:
    """The readings of one arc that contradict its capacity."""

    lower: list[tuple[float, float]] = field(default_factory=list)  # Mbit/s, and for how many µs
    lower_at_s: float = -math.inf
    higher_mbps: float = math.inf  # the least since `higher_since_s`
    higher_since_s: float = math.inf
    risen_at_s: float = -math.inf
    hold_s: float = _FIRST_HOLD_S


class Capacity:
    """`mbps` is by arc, and never above `declared_mbps`. `reverse` has each arc's opposite."""

    def __init__(self, declared_mbps: NDArray, reverse: NDArray, after_queue: bool) -> None:
        self._reverse = reverse
        self.declared_mbps, self.mbps = declared_mbps.copy(), declared_mbps.copy()
        self.suspected_mbps: dict[int, float] = {}  # by arc: a reading that no other has confirmed
        self._after_queue = after_queue
        self._error = _EXACT_ERROR if after_queue else _ROUGH_ERROR
        self._cases = defaultdict[int, _Case](_Case)
        self._paired = np.zeros((2, len(declared_mbps)))  # bits and µs, too few for a reading
        self._held_up = np.zeros((3, len(declared_mbps)))  # bits, µs and rounds

    def follow_pairs(self, seen: Intervals, now_s: float) -> None:
        """Read the rate of the routers' own queues."""
        for arc in list(self.suspected_mbps):
            if now_s - self._cases[arc].lower_at_s > _FORGOTTEN_S:
                del self.suspected_mbps[arc]
        if not seen.paired_us.any():
            return
        bits = 8.0 * (seen.paired_bytes + seen.unspaced_bytes)
        if not self._after_queue:
            # Frames that the queue went on to drop are unspaced too, and only the others arrive.
            arrived_bits = 8 * seen.received_bytes * seen.paired_us / np.maximum(seen.elapsed_us, 1)
            bits = np.where(seen.lost, np.clip(arrived_bits, 8 * seen.paired_bytes, bits), bits)
        self._paired += bits, seen.paired_us
        arcs = np.flatnonzero(self._paired[1] >= LEAST_READING_US)
        bits, paired_us = self._paired[:, arcs]
        self._paired[:, arcs] = 0
        mbps = bits / paired_us
        is_news = (mbps < self.mbps[arcs] * (1 - self._error)) | np.isin(arcs, list(self._cases))
        if not self._after_queue:
            has_waited = seen.longest_wait_ms[arcs] >= _LEAST_ROUGH_WAIT_MS
            is_news &= has_waited | (mbps >= self.mbps[arcs] * (1 - self._error))
            # A port without a bandwidth is not paced, so its frames show only the switch's speed.
            is_news &= np.isfinite(self.declared_mbps[arcs])
        for i in np.flatnonzero(is_news).tolist():
            self._read(int(arcs[i]), float(mbps[i]), float(paired_us[i]), now_s)

    def follow_arrivals(self, seen: Intervals, held_up: NDArray, now_s: float) -> None:
        """An arc that is `held_up` overfills a queue beyond its router, as a tunnel can. Then it
        delivers all that it can carry."""
        self._held_up += 8.0 * seen.received_bytes, seen.elapsed_us, seen.rounds
        self._held_up[:, ~held_up & (seen.rounds > 0)] = 0
        for arc in np.flatnonzero(self._held_up[2] >= _HELD_UP_ROUNDS).tolist():
            bits, elapsed_us, _ = self._held_up[:, arc].tolist()
            self._held_up[:, arc] = 0
            self._read(arc, bits / max(elapsed_us, 1), elapsed_us, now_s)

    def carried(self, arc: int, mbps: float, is_most: bool, now_s: float) -> None:
        """A train has crossed an arc at this rate, which may not be the most that it can carry."""
        if mbps > self.mbps[arc] * (1 + self._error):
            self._rise(arc, mbps, now_s)
        elif is_most:
            self._cases[arc].higher_mbps = self._cases[arc].higher_since_s = math.inf

    def _read(self, arc: int, mbps: float, for_us: float, now_s: float) -> None:
        case = self._cases[arc]
        if mbps > self.mbps[arc] * (1 + self._error):
            self._rise(arc, mbps, now_s)
        else:
            case.higher_mbps = case.higher_since_s = math.inf
        if mbps < self.mbps[arc] * (1 - self._error):
            self._fall(arc, mbps, for_us, now_s)
        else:
            case.lower.clear()
            self.suspected_mbps.pop(arc, None)

    def _fall(self, arc: int, mbps: float, for_us: float, now_s: float) -> None:
        case = self._cases[arc]
        if now_s - case.lower_at_s > _FORGOTTEN_S:
            case.lower.clear()
        agrees = bool(case.lower) and math.isclose(mbps, case.lower[-1][0], rel_tol=_AGREEMENT)
        case.lower.append((mbps, for_us))
        case.lower_at_s = now_s
        rates, times_us = np.transpose(case.lower)
        if not agrees and (len(rates) < 2 or times_us.sum() < _UNEVEN_US):
            self.suspected_mbps[arc] = mbps
            return
        self._set(arc, mbps if agrees else float(np.average(rates, weights=times_us)))
        # The way back has often lost as much, with no traffic to show it.
        if self.mbps[reverse := int(self._reverse[arc])] > self.mbps[arc] * (1 + _AGREEMENT):
            self.suspected_mbps.setdefault(reverse, float(self.mbps[arc]))
            self._cases[reverse].lower_at_s = now_s
        if now_s - case.risen_at_s < _LONGEST_HOLD_S + case.hold_s:
            case.hold_s = min(2 * case.hold_s, _LONGEST_HOLD_S)
        elif case.risen_at_s > -math.inf:
            case.hold_s = _FIRST_HOLD_S
        case.risen_at_s = -math.inf

    def _rise(self, arc: int, mbps: float, now_s: float) -> None:
        case = self._cases[arc]
        case.higher_mbps = min(case.higher_mbps, mbps)
        case.higher_since_s = min(case.higher_since_s, now_s)
        if now_s - case.higher_since_s >= case.hold_s and self.mbps[arc] < self.declared_mbps[arc]:
            self._set(arc, case.higher_mbps)
            case.risen_at_s = now_s

    def _set(self, arc: int, mbps: float) -> None:
        is_as_declared = mbps >= self.declared_mbps[arc] * (1 - self._error)
        self.mbps[arc] = self.declared_mbps[arc] if is_as_declared else float(f"{mbps:.3g}")
        case = self._cases[arc]
        case.lower.clear()
        case.higher_mbps = case.higher_since_s = math.inf
        self.suspected_mbps.pop(arc, None)
