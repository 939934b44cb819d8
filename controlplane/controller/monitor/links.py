"""What each link does to the frames that cross it: its delay, jitter, loss and capacity.

A wait or a drop in a router's own queue is the doing of the traffic, and is kept out of all four.
"""

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.monitor.capacity import Capacity
from qroute.controlplane.controller.monitor.clocks import reverse_arcs
from qroute.controlplane.controller.monitor.counts import Counts, Intervals
from qroute.controlplane.controller.monitor.estimates import Estimates
from qroute.controlplane.controller.monitor.loss import Loss
from qroute.controlplane.controller.monitor.probes import PROBE, Prober, Samples, Wagons
from qroute.controlplane.controller.monitor.trains import Trains
from qroute.controlplane.p4runtime.switches import Switches
from qroute.model.network import BANDWIDTH, DELAY, JITTER, LOSS, Network

_ROUNDS_PER_TREND = 8
_TRAINS_SHARE = 0.25  # of the packets that the controller can send
_MOST_TRAIN_FRAMES = 256  # in a round
_QUEUE_MS = 5.0  # a wait that shows a queue, and not only a busy switch
_FULL_FRAME_BITS = 8 * 1560
_WAIT_ERROR, _ERROR_KEPT = 0.25, 0.9  # a share of the wait; and what a round leaves of that
# Routers that lag delay the probes too, each in two switches. Taking that for the links' doing
# would cause replanning, and so more lag.
_NOISE_PER_LAG = 4.0
_BUSY_FRAMES = 5  # in a round; fewer fill no queue


class Links:
    """`estimates.values` has all four for each arc. Rounds are `round_s` apart."""

    def __init__(
        self,
        network: Network,
        switches: Switches,
        prober: Prober,
        unmeasured: NDArray,
        round_s: float,
    ) -> None:
        values, self._after_queue = network.values, switches.egress_follows_queue
        self.estimates = Estimates(values, unmeasured, round_s * 1e3)
        self._prober = prober
        self._counts = Counts(len(values), self._after_queue)
        self._loss = Loss(values[:, LOSS], network.loss_bursts)
        self._capacity = Capacity(values[:, BANDWIDTH], reverse_arcs(network), self._after_queue)
        most_frames = min(_TRAINS_SHARE * switches.max_packet_rate * round_s, _MOST_TRAIN_FRAMES)
        self._trains = Trains(prober, self._capacity, self._after_queue, most_frames)
        self._error_ms = np.zeros(len(values))
        self._was_queued = np.zeros(len(values), bool)

    def excuse(self, arcs: NDArray) -> None:
        """What these arcs have lost since their last probe, they lost by a failure."""
        self._counts.forget(arcs)
        self.estimates.excuse(arcs, self._prober.round)

    def test(self, down: NDArray, now_s: float) -> None:
        """Send this round's trains, before its probes."""
        is_lossy = self.estimates.values[:, LOSS] > self.estimates.declared[:, LOSS]
        self._trains.send(~down, is_lossy, self._loss.in_doubt, now_s)

    def add(self, samples: Samples, wagons: Wagons, down: NDArray, now_s: float) -> Intervals:
        """Take in what a round has brought."""
        estimates, capacity = self.estimates, self._capacity
        self._counts.forget(down)
        seen = self._counts.add(samples)
        delay_ms = self._delays_ms(samples)
        sent, lost = seen.sent, seen.lost
        capacity.follow_pairs(seen, now_s)
        if not self._after_queue:
            held_up = self._held_up(seen, samples.arc, delay_ms)
            capacity.follow_arrivals(seen, held_up, now_s)
            delay_ms[held_up[samples.arc]] = np.nan
            sent, lost = self._without_queue_drops(seen, held_up)
            self._allow_for_waits(seen)
        if len(wagons.arc):
            self._trains.time(wagons, estimates.values[:, JITTER] <= estimates.noise_ms, now_s)
        estimates.values[:, BANDWIDTH] = capacity.mbps
        self._loss.follow(estimates.values[:, LOSS], sent, lost)
        frames_per_ms = seen.sent / np.maximum(seen.rounds, 1) / estimates.round_ms
        samples = samples._replace(delay_ms=delay_ms)
        lag_ms = self._prober.lag_ms
        may_stall = lag_ms is not None or not self._after_queue
        error_ms = self._error_ms + _NOISE_PER_LAG * (lag_ms or 0.0)
        estimates.add(samples, down, frames_per_ms, error_ms, may_stall)
        estimates.follow_steps()
        if self._prober.round % _ROUNDS_PER_TREND == 0:
            estimates.follow_trends()
        return seen

    def _delays_ms(self, samples: Samples) -> NDArray:
        """Without the time to send a probe. A wait that may be wrong explains a long delay away,
        but makes none short; nor does a capacity that may have returned."""
        arcs, capacity = samples.arc, self._capacity
        least_ms = samples.delay_ms - 8e-3 * PROBE.itemsize / capacity.mbps[arcs]
        most_ms = samples.delay_ms if self._after_queue else samples.took_ms
        most_ms = most_ms - 8e-3 * PROBE.itemsize / capacity.declared_mbps[arcs]
        return np.maximum(np.clip(self.estimates.values[arcs, DELAY], least_ms, most_ms), 0)

    def _held_up(self, seen: Intervals, arcs: NDArray, delay_ms: NDArray) -> NDArray:
        """By arc, whether it is slow and loses frames, as if a queue beyond its router is full."""
        estimates, is_slow = self.estimates, np.zeros(len(seen.sent), bool)
        usual_ms = estimates.declared[:, DELAY] + estimates.values[:, JITTER] + estimates.noise_ms
        is_slow[arcs] = delay_ms > usual_ms[arcs] + _QUEUE_MS
        is_busy = (seen.sent >= _BUSY_FRAMES * seen.rounds) & (seen.longest_wait_ms < _QUEUE_MS)
        return is_slow & is_busy & (seen.lost > 0) & ~estimates.unmeasured

    def _without_queue_drops(self, seen: Intervals, held_up: NDArray) -> tuple[NDArray, NDArray]:
        """The frames sent and lost, on the arcs whose queues cannot have dropped any."""
        is_queued = (seen.longest_wait_ms >= _QUEUE_MS) | held_up
        counts = ~(is_queued | self._was_queued)
        self._was_queued = np.where(seen.rounds > 0, is_queued, self._was_queued)
        return seen.sent * counts, seen.lost * counts

    def _allow_for_waits(self, seen: Intervals) -> None:
        """A router that only foretells a probe's wait can miss a frame or two that are ahead."""
        mean_bits = 8 * seen.received_bytes / np.maximum(seen.sent, 1)
        is_busy = (seen.sent > seen.rounds) & (mean_bits > 8 * PROBE.itemsize)
        frames_ms = 2e-3 * _FULL_FRAME_BITS / self._capacity.mbps * is_busy
        error_ms = frames_ms + _WAIT_ERROR * seen.longest_wait_ms
        self._error_ms = np.maximum(error_ms, _ERROR_KEPT * self._error_ms)
