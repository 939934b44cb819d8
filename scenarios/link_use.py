"""How busy each link was during a run, from readings of its totals."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.hosts import Attachment
from qroute.model.network import Network
from qroute.testbed import wiring
from qroute.testbed.links.fabric import LINK_USE

_MOST_STEPS, _LEAST_STEP_S = 50, 0.2


class LinkResult(NamedTuple):
    """One direction of a link. Use is the share of the time for which it was sending."""

    src: str
    dst: str
    peak_pct: float  # in its busiest step; 0 if it has no bandwidth to fill
    mean_pct: float
    mean_mbps: float
    packets: int  # that it sent, apart from OAM frames
    dropped: int  # likewise, for any cause


def reading_times_s(duration_s: float) -> list[float]:
    """The end of each of a run's equal steps."""
    steps = min(max(int(duration_s / _LEAST_STEP_S), 1), _MOST_STEPS)
    return np.linspace(0, duration_s, steps + 1)[1:].tolist()


class LinkUse:
    """Readings of `Links.use`, from the start of a run.

    It follows every arc, and then the links of those hosts that have a delay, a loss or a rate.
    """

    def __init__(self, network: Network, hosts: Sequence[Attachment], first: NDArray) -> None:
        uplinks = [wiring.uplink(network, host) for host in hosts if host.link]
        of_hosts = [channel for uplink in uplinks for channel in (uplink, uplink + 1)]
        self._channels = np.array([*range(len(network.src)), *of_hosts], np.int64)
        self._ends = partial(wiring.link_ends, network, hosts)
        self._first = self._last = first = first[self._channels]
        self._times_s, self._busy_ns = [0.0], [first[:, LINK_USE.index("busy_ns")]]

    def add(self, time_s: float, totals: NDArray) -> None:
        """Take the reading at the end of a step."""
        totals = totals[self._channels]
        self._times_s.append(time_s)
        self._busy_ns.append(totals[:, LINK_USE.index("busy_ns")].copy())
        self._last = totals

    def add_drained(self, totals: NDArray) -> None:
        """Count the packets that were still under way at the end, but not their time."""
        self._last = self._last.copy()
        for column in map(LINK_USE.index, ("packets", "dropped")):
            self._last[:, column] = totals[self._channels, column]

    def _steps_pct(self) -> NDArray:
        """By link and step. A frame counts when it starts, which may take a step past 100%."""
        busy_s = np.diff(np.stack(self._busy_ns, axis=1), axis=1) / 1e9
        return np.asarray(np.minimum(100 * busy_s / np.diff(self._times_s), 100).round(2))

    def results(self) -> list[LinkResult]:
        """For each direction of each link."""
        total = dict(zip(LINK_USE, (self._last - self._first).T, strict=True))
        duration_s = self._times_s[-1] or np.inf
        columns = (
            self._steps_pct().max(axis=1, initial=0),
            np.minimum(total["busy_ns"] / 1e7 / duration_s, 100).round(2),
            (total["bytes"] * 8e-6 / duration_s).round(6),
            total["packets"].astype(np.int64),
            total["dropped"].astype(np.int64),
        )
        rows = zip(*(column.tolist() for column in columns), strict=True)
        ends = map(self._ends, self._channels.tolist())
        return [LinkResult(*pair, *row) for pair, row in zip(ends, rows, strict=True)]

    def timeline(self) -> dict[str, Any]:
        """Use in each step, for the links that carried traffic, by their place in `results`."""
        carried = np.flatnonzero((self._last - self._first)[:, LINK_USE.index("packets")])
        use_pct = dict(zip(map(str, carried), self._steps_pct()[carried].tolist(), strict=True))
        return {"until_s": self._times_s[1:], "use_pct": use_pct}
