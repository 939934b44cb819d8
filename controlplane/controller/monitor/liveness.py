"""Which links are down: by carrier, by silence, or because a router is away."""

from collections.abc import Iterable, Set

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.monitor.clocks import reverse_arcs
from qroute.controlplane.controller.monitor.counts import Intervals
from qroute.controlplane.controller.monitor.estimates import MAJORITY, Estimates
from qroute.controlplane.controller.monitor.probes import Samples
from qroute.model.network import BANDWIDTH, DELAY, JITTER, LOSS, Network

FEWEST_MISSED, WHEN_CONGESTED, MOST_MISSED = 3, 12, 40  # probes in a row
_MOST_TO_RETURN = 16  # probes
_FALSE_ALARM = 1e-7  # the chance, in each round, that a link's own loss looks like silence
_MARGIN_MS, _QUEUE_MS = 10.0, 20.0
LONGEST_FLIGHT_MS = 1000.0  # that is waited for, on a link whose delay is not known


class Liveness:
    """The state of every link, from carrier, heartbeats and the probes in `estimates`."""

    def __init__(self, network: Network, estimates: Estimates, suspects: Set[int]) -> None:
        self.dark: set[int] = set()  # links without carrier
        self.away: set[int] = set()  # routers that do not answer, or lack their tables
        self._suspects = suspects  # routers that seem frozen; its owner keeps it up to date
        self._network, self._estimates = network, estimates
        self._silent = np.zeros(len(network.src), bool)
        self._heard_before = np.zeros(len(network.src), np.int64)
        self._behind = np.zeros(len(network.src), np.int64)  # rounds, when its last probe came
        self._reverse = reverse_arcs(network)
        self._delivered = np.zeros(len(network.src), np.int64)  # a round after which it still did

    def down(self) -> frozenset[int]:
        """The links that are dark or silent, or at a router that is away or seems frozen."""
        return frozenset(self._network.link[self._silent | self._excused()].tolist())

    def _excused(self) -> NDArray:
        network, away = self._network, np.zeros(len(self._network.routers), bool)
        away[list(self.away | self._suspects)] = True
        return network.arcs_of(self.dark) | away[network.src] | away[network.dst]

    def suspect(self, links: Iterable[int]) -> None:
        """Take links for dead until their probes arrive."""
        self._silent |= self._network.arcs_of(links)

    def judge(self, heartbeats: NDArray, arrived: Samples, seen: Intervals, round_s: float) -> None:
        """Only rounds that both routers have answered count, so a slow router fails no link.

        Nor does a full queue: the probes of the opposite arc tell whether any frames get through.
        """
        network, estimates = self._network, self._estimates
        values, latest_ms = estimates.values, estimates.latest_delay_ms
        flight_ms = np.maximum(values[:, DELAY] + values[:, JITTER], latest_ms) + _MARGIN_MS
        answered = np.minimum(heartbeats[network.src], heartbeats[network.dst])
        flight_ms[estimates.unmeasured & (estimates.heard == 0)] = LONGEST_FLIGHT_MS
        # The way to one router and back from the other may be longer than either's heartbeat.
        self._behind[arrived.arc] = answered[arrived.arc] - arrived.round
        in_flight = np.maximum(flight_ms // (1e3 * round_s), self._behind)
        tells = (seen.reverse_frames > 0) & (self._reverse != np.arange(len(self._reverse)))
        self._delivered[self._reverse[tells]] = (estimates.newest_round - seen.rounds)[tells]
        last_alive = np.maximum(estimates.newest_round, self._delivered - in_flight - 1)
        missed = answered - in_flight - last_alive
        silent = (missed >= self._patience()) & ~self._excused()
        self._heard_before[silent] = estimates.heard[silent]
        # It returns with enough samples to show its delay, which may be why it fell silent.
        needed = np.where(estimates.in_doubt, _MOST_TO_RETURN, MAJORITY)
        self._silent = silent | self._silent & (estimates.heard - self._heard_before < needed)

    def _patience(self) -> NDArray:
        estimates = self._estimates
        values, latest_ms = estimates.values, estimates.latest_delay_ms
        loss = np.clip(np.maximum(values[:, LOSS] / 100, estimates.recent_loss), 1e-9, 0.99)
        usual_ms = np.where(
            np.isfinite(values[:, BANDWIDTH]),
            np.minimum(values[:, DELAY] + _MARGIN_MS, estimates.declared[:, DELAY] + _QUEUE_MS),
            values[:, DELAY] + _MARGIN_MS,
        )
        fewest = np.where(latest_ms > usual_ms + values[:, JITTER], WHEN_CONGESTED, FEWEST_MISSED)
        return np.clip(np.log(_FALSE_ALARM) / np.log(loss), fewest, MOST_MISSED)
