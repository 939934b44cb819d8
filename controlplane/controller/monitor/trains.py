"""Tests links that traffic says too little about, with *trains*: a few probes sent all at once.

A train of padded probes queues behind itself, and so shows the link's capacity. One of plain probes
adds to the frames by which loss is counted. Trains have the lowest priority, and take a link for a
few milliseconds, so no flow has to be sent over a bad link to find out whether it is good again.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.monitor.capacity import LEAST_READING_US, Capacity
from qroute.controlplane.controller.monitor.probes import PROBE, Prober, Wagons

_FEWEST_FRAMES, _MOST_FRAMES, _LONGEST_BYTES = 6, 16, 1400
# How long a train takes a link. Where routers cannot time it, the controller's own pace matters.
_EXACT_US, _ROUGH_US, _LOSS_US = 3000, 8000, 1000
_CAPACITY_EVERY_S, _LOSS_EVERY_S = 1.0, 0.25
_MOST_IN_A_ROW = 6  # rounds with a train, for one doubt
_FEWEST_TO_TIME = 3
_SPREAD_OUT = 1.2  # a train that takes so much longer to come than to go has met a bottleneck


class Trains:
    """Sends at most about `most_frames` in a round, first over the arcs that waited longest."""

    def __init__(
        self, prober: Prober, capacity: Capacity, after_queue: bool, most_frames: float
    ) -> None:
        self._prober, self._capacity = prober, capacity
        self._after_queue, self._most_frames = after_queue, most_frames
        arcs = len(capacity.mbps)
        self._capacity_at_s, self._loss_at_s = np.full(arcs, -np.inf), np.full(arcs, -np.inf)
        self._doubted_rounds = np.zeros(arcs, np.int64)
        self._frame_bytes = np.zeros(arcs, np.int64)  # of its last padded train

    def send(self, up: NDArray, is_lossy: NDArray, loss_in_doubt: NDArray, now_s: float) -> None:
        """Test the arcs that are `up`, and in doubt or worse than declared."""
        capacity = self._capacity
        is_thin, is_suspect = capacity.mbps < capacity.declared_mbps, np.zeros(len(up), bool)
        is_suspect[list(capacity.suspected_mbps)] = True
        self._doubted_rounds = (self._doubted_rounds + 1) * (is_suspect | loss_in_doubt)
        is_urgent = (self._doubted_rounds > 0) & (self._doubted_rounds <= _MOST_IN_A_ROW)
        if not (is_urgent | is_thin | is_suspect | is_lossy).any():
            return
        padded = (is_thin | is_suspect) & (now_s - self._capacity_at_s >= _CAPACITY_EVERY_S)
        padded |= is_suspect & is_urgent
        plain = is_urgent | is_lossy & (now_s - self._loss_at_s >= _LOSS_EVERY_S)
        arcs, left = np.flatnonzero(up & (padded | plain)), self._most_frames
        last_s = np.where(padded, self._capacity_at_s, self._loss_at_s)
        for arc in arcs[np.argsort(last_s[arcs], kind="stable")].tolist():
            if left <= 0:
                return
            mbps = capacity.suspected_mbps.get(arc, float(capacity.mbps[arc]))
            frames, frame_bytes = self._padded(mbps) if padded[arc] else _plain(mbps)
            self._prober.send_train(arc, frames, frame_bytes)
            self._loss_at_s[arc], left = now_s, left - frames
            if padded[arc]:
                self._capacity_at_s[arc], self._frame_bytes[arc] = now_s, frame_bytes

    def _padded(self, mbps: float) -> tuple[int, int]:
        """How many frames, and how long each is: longer than a plain one, to be told from it."""
        total_bytes = mbps * (_EXACT_US if self._after_queue else _ROUGH_US) / 8
        frames = int(np.clip(total_bytes / _LONGEST_BYTES, _FEWEST_FRAMES, _MOST_FRAMES))
        return frames, int(np.clip(total_bytes / frames, PROBE.itemsize + 1, _LONGEST_BYTES))

    def time(self, wagons: Wagons, is_steady: NDArray, now_s: float) -> None:
        """Learn from the padded trains that made no queue at their own router.

        Jitter bunches frames, so times of arrival count only on an arc that `is_steady`.
        """
        for arc in np.unique(wagons.arc).tolist():
            own = wagons.arc == arc
            own &= wagons.round == wagons.round[own].max()
            if own.sum() < _FEWEST_TO_TIME:
                continue
            going_us, coming_us = np.ptp(wagons.left_us[own]), np.ptp(wagons.received_us[own])
            if self._after_queue and going_us < 2 * LEAST_READING_US:
                took_us, met_nothing = going_us, going_us == 0
            elif not self._after_queue and is_steady[arc]:
                took_us = max(going_us, coming_us)
                is_longest = self._frame_bytes[arc] == _LONGEST_BYTES
                met_nothing = is_longest and took_us <= _SPREAD_OUT * np.ptp(wagons.sent_us[own])
            else:
                continue
            bits = 8 * int(self._frame_bytes[arc]) * (int(own.sum()) - 1)
            self._capacity.carried(arc, math.inf if met_nothing else bits / max(took_us, 1), now_s)


def _plain(mbps: float) -> tuple[int, int]:
    return int(np.clip(mbps * _LOSS_US / 8 / PROBE.itemsize, 1, _MOST_FRAMES)), PROBE.itemsize
