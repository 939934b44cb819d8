"""What each arc carries, and what it has left for the policies (the paper's Appendix B)."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import BANDWIDTH, DELAY, LOSS, Network

SEGMENT_BYTES = 1460
WINDOW_BYTES, ACKED_AT_ONCE, TIMEOUT_S = 64 * 1024, 2, 3.0  # the paper's Wmax, b and T0
_REMEMBERED_S, _WHOLE_READING_S = 9.9, 0.9
_SURGE, _CLEARLY_LESS = 1.75, 0.7  # times the traffic that a link counts as having
_LEAST_MBPS = 1e-6  # a network's bandwidths are above zero


def mathis_mbps(rtt_s: NDArray, loss: NDArray) -> NDArray:
    """Equation 8: TCP's throughput when every loss is repaired by fast retransmission."""
    with np.errstate(divide="ignore"):
        return SEGMENT_BYTES * 8e-6 / rtt_s * np.sqrt(1.5 / loss)


def padhye_mbps(rtt_s: NDArray, loss: NDArray) -> NDArray:
    """Equation 9: with time-outs, delayed acknowledgements and a limit to the window."""
    b = ACKED_AT_ONCE
    waiting_s = TIMEOUT_S * np.minimum(1, 3 * np.sqrt(3 * b * loss / 8)) * loss * (1 + 32 * loss**2)
    with np.errstate(divide="ignore"):
        segments = 1 / (rtt_s * np.sqrt(2 * b * loss / 3) + waiting_s)
        return 8e-6 * np.minimum(WINDOW_BYTES / rtt_s, SEGMENT_BYTES * segments)


class Rates:
    """Turns the readings of a byte counter into a rate for each arc."""

    def __init__(self) -> None:
        self.mbps: NDArray | None = None  # between the last two readings
        self._last: tuple[NDArray, float] | None = None

    def count(self, total_bytes: NDArray, now_s: float) -> None:
        """Take a reading, which is negative where a router is away."""
        if self._last:
            before, then_s = self._last
            # A router that was away, or has restarted, has no rate yet.
            grown = np.where(before >= 0, np.maximum(total_bytes - before, 0), 0)
            self.mbps = grown * 8e-6 / (now_s - then_s)
        self._last = total_bytes, now_s


class Bandwidth:
    """Only best-effort traffic is subtracted here; the planner subtracts the flows that it places.

    A link counts as being as full as it was in any of the last ten seconds, and stays so until its
    traffic has clearly fallen. Otherwise flows would swing back in every pause of the traffic that
    drove them away. A reading of under a second is mostly chance, unless it shows a surge.
    """

    def __init__(self, network: Network, unknown_capacity: str) -> None:
        self._network = network
        self._model = {"mathis": mathis_mbps, "padhye": padhye_mbps}.get(unknown_capacity)
        self._readings: deque[tuple[float, NDArray]] = deque()  # each with its time
        self._used_mbps = np.zeros(len(network.src))
        self._lately, self._by_second, self._second_at_s = Rates(), Rates(), -np.inf

    def count(self, cells: NDArray, now_s: float) -> None:
        """Take a reading of the `unreserved_tx` counter."""
        total_bytes = cells[self._network.src, self._network.port, 1]
        self._lately.count(total_bytes, now_s)
        if is_whole := now_s - self._second_at_s >= _WHOLE_READING_S:
            self._by_second.count(total_bytes, now_s)
            self._second_at_s = now_s
        if (mbps := self._lately.mbps) is None:
            return
        mbps = mbps * (mbps > _SURGE * self._used_mbps)
        if is_whole and self._by_second.mbps is not None:
            mbps = np.maximum(mbps, self._by_second.mbps)
        self._readings.append((now_s, mbps))
        while now_s - self._readings[0][0] > _REMEMBERED_S:
            self._readings.popleft()
        peak_mbps = np.max([mbps for _, mbps in self._readings], axis=0)
        is_held = (peak_mbps > _CLEARLY_LESS * self._used_mbps) & (peak_mbps < self._used_mbps)
        self._used_mbps = np.where(is_held, self._used_mbps, peak_mbps)

    def capacity_mbps(self, values: NDArray) -> NDArray:
        """As in `values`; or where they have none, by the model for their delays and losses."""
        network, capacity = self._network, values[:, BANDWIDTH]
        if self._model:
            mean_ms = np.bincount(network.link, values[:, DELAY]) / np.bincount(network.link)
            modelled = self._model(2e-3 * mean_ms[network.link], values[:, LOSS] / 100)
            capacity = np.where(np.isinf(capacity), modelled, capacity)
        return np.maximum(capacity, _LEAST_MBPS)

    def available_mbps(self, values: NDArray) -> NDArray:
        """The capacity that best-effort traffic leaves. A modelled one allows for that already."""
        used_mbps = self._used_mbps * np.isfinite(values[:, BANDWIDTH])
        return np.maximum(self.capacity_mbps(values) - used_mbps, _LEAST_MBPS)
