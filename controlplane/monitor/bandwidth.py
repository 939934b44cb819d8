"""What each arc has left for the policies (the paper's Appendix B)."""

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.network import BANDWIDTH, DELAY, LOSS, Network

SEGMENT_BYTES = 1460
WINDOW_BYTES, ACKED_AT_ONCE, TIMEOUT_S = 64 * 1024, 2, 3.0  # the paper's Wmax, b and T0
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


class Bandwidth:
    """Only best-effort traffic is subtracted here; the planner subtracts the policies' demand."""

    def __init__(self, network: Network, unknown_capacity: str) -> None:
        self._network = network
        self._model = {"mathis": mathis_mbps, "padhye": padhye_mbps}.get(unknown_capacity)
        self._used_mbps = np.zeros(len(network.src))
        self._last: tuple[NDArray, float] | None = None

    def count(self, cells: NDArray, now_s: float) -> None:
        """Take a reading of the `unreserved_tx` counter."""
        sent = cells[self._network.src, self._network.port, 1]
        if self._last:
            before, then_s = self._last
            # A router that was away, or has restarted, has no rate yet.
            grown = np.where(before >= 0, np.maximum(sent - before, 0), 0)
            self._used_mbps = grown * 8e-6 / (now_s - then_s)
        self._last = sent, now_s

    def available_mbps(self, values: NDArray) -> NDArray:
        network, capacity = self._network, self._network.values[:, BANDWIDTH]
        available = capacity - self._used_mbps
        if self._model:
            mean_ms = np.bincount(network.link, values[:, DELAY]) / np.bincount(network.link)
            modelled = self._model(2e-3 * mean_ms[network.link], values[:, LOSS] / 100)
            available = np.where(np.isinf(capacity), modelled, available)
        return np.maximum(available, _LEAST_MBPS)
