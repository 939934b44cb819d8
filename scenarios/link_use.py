"""How busy each link was during a run, from readings of its totals."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import Network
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
    """Readings of `Backend.link_use`, from the start of a run."""

    def __init__(self, network: Network, first: NDArray) -> None:
        self._network, self._first, self._last = network, first, first
        self._times_s, self._busy_ns = [0.0], [first[:, LINK_USE.index("busy_ns")]]

    def add(self, time_s: float, totals: NDArray) -> None:
        """Take the reading at the end of a step."""
        self._times_s.append(time_s)
        self._busy_ns.append(totals[:, LINK_USE.index("busy_ns")].copy())
        self._last = totals

    def add_drained(self, totals: NDArray) -> None:
        """Count the packets that were still under way at the end, but not their time."""
        self._last = self._last.copy()
        for column in map(LINK_USE.index, ("packets", "dropped")):
            self._last[:, column] = totals[:, column]

    def _steps_pct(self) -> NDArray:
        """By arc and step. A frame counts when it starts, which may take a step past 100%."""
        busy_s = np.diff(np.stack(self._busy_ns, axis=1), axis=1) / 1e9
        return np.asarray(np.minimum(100 * busy_s / np.diff(self._times_s), 100).round(2))

    def results(self) -> list[LinkResult]:
        """For every arc."""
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
        return [LinkResult(*self._network.ends(arc), *row) for arc, row in enumerate(rows)]

    def timeline(self) -> dict[str, Any]:
        """Use in each step, for the arcs that carried traffic, by their place in `results`."""
        carried = np.flatnonzero((self._last - self._first)[:, LINK_USE.index("packets")])
        use_pct = dict(zip(map(str, carried), self._steps_pct()[carried].tolist(), strict=True))
        return {"until_s": self._times_s[1:], "use_pct": use_pct}
