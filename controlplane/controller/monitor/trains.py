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
_STRETCH = 4.0  # the most by which a train is longer than the last
_LEAST_GAP_US = 0.1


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
        self._train_us = _EXACT_US if after_queue else _ROUGH_US
        self._stretch = np.ones(arcs)  # of its padded trains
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
        self._stretch[~(is_thin | is_suspect)] = 1
        padded = (is_thin | is_suspect) & (now_s - self._capacity_at_s >= _CAPACITY_EVERY_S)
        padded |= is_suspect & is_urgent
        plain = is_urgent | is_lossy & (now_s - self._loss_at_s >= _LOSS_EVERY_S)
        arcs, left = np.flatnonzero(up & (padded | plain)), self._most_frames
        last_s = np.where(padded, self._capacity_at_s, self._loss_at_s)
        for arc in arcs[np.argsort(last_s[arcs], kind="stable")].tolist():
            if left <= 0:
                return
            mbps = capacity.suspected_mbps.get(arc, float(capacity.mbps[arc]))
            frames, frame_bytes = self._padded(arc, mbps) if padded[arc] else _plain(mbps)
            self._prober.send_train(arc, frames, frame_bytes)
            self._loss_at_s[arc], left = now_s, left - frames
            if padded[arc]:
                self._capacity_at_s[arc], self._frame_bytes[arc] = now_s, frame_bytes

    def _padded(self, arc: int, mbps: float) -> tuple[int, int]:
        """How many frames, and how long each is: longer than a plain one, to be told from it."""
        total_bytes = self._stretch[arc] * mbps * self._train_us / 8
        frames = int(np.clip(total_bytes / _LONGEST_BYTES, _FEWEST_FRAMES, _MOST_FRAMES))
        return frames, int(np.clip(total_bytes / frames, PROBE.itemsize + 1, _LONGEST_BYTES))

    def time(self, wagons: Wagons, is_steady: NDArray, now_s: float) -> None:
        """Learn from the padded trains that have arrived.

        Jitter bunches frames, so times of arrival count only on an arc that `is_steady`.
        """
        for arc in np.unique(wagons.arc).tolist():
            own = wagons.arc == arc
            own &= wagons.round == wagons.round[own].max()
            if own.sum() >= _FEWEST_TO_TIME:
                self._time(arc, Wagons(*(column[own] for column in wagons)), is_steady[arc], now_s)

    def _time(self, arc: int, train: Wagons, is_steady: bool, now_s: float) -> None:
        """A train that made too little of a queue for a reading shows the least that its link can
        carry. The next is longer, since the controller may send too slowly to fill the link."""
        frame_bytes = int(self._frame_bytes[arc])
        if self._after_queue:
            gap_us, queue_us = np.diff(train.left_us).mean(), train.wait_us.max()
        elif is_steady:
            gap_us, queue_us = np.median(np.diff(train.received_us)), np.ptp(train.took_us)
        else:
            return
        if queue_us > self._train_us:
            self._stretch[arc] = max(self._stretch[arc] / 2, 1)
        elif queue_us < self._train_us / _STRETCH and frame_bytes < _LONGEST_BYTES:
            self._stretch[arc] *= _STRETCH / 2 if queue_us else _STRETCH
        if self._after_queue and queue_us >= 2 * LEAST_READING_US:
            return
        # Where routers cannot time it, a wait for under one frame may be only their own pace.
        has_queued = queue_us > (0 if self._after_queue else gap_us)
        is_ample = not has_queued and (frame_bytes == _LONGEST_BYTES or not gap_us)
        mbps = math.inf if is_ample else 8 * frame_bytes / max(float(gap_us), _LEAST_GAP_US)
        self._capacity.carried(arc, mbps, bool(has_queued) and not self._after_queue, now_s)


def _plain(mbps: float) -> tuple[int, int]:
    return int(np.clip(mbps * _LOSS_US / 8 / PROBE.itemsize, 1, _MOST_FRAMES)), PROBE.itemsize
