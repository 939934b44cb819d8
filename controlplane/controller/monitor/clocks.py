"""How far apart the clocks at the two ends of each link are.

A probe appears to take its link's delay plus that offset, and one in the other direction the delay
minus it. So a link's round trip needs no clocks, and the offset only splits it in two. Nothing can
show the true split. It is chosen once, as declared or else evenly, and then followed:

- Heartbeats relate each router's clock to the controller's, as NTP does. They follow drift and
  steps. But the way to a router may be longer than the way back, so they place a clock only to
  within half their round trip. Where that round trip jumps, the way has changed, not the clock.
- Within those limits the link's own probes correct the offset: its split is never further from the
  declared one than its round trip is. What one direction gains as the other loses is the clocks'.

All times are in microseconds.
"""

from collections import deque
from itertools import islice
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from qroute.model.network import DELAY, Network

_THERE = 0  # the place of the way there, before that of the way back
_HEARTBEATS, _LATEST_HEARTBEATS, _PROBES = 16, 5, 9  # how many are kept
_AGEING_US = 10.0 * np.arange(_HEARTBEATS)[::-1]  # clocks drift, so a newer heartbeat is preferred
_NOISE_US = 1000.0
_LAG_READINGS, _NEWEST_READINGS = 64, 8


class Clocks:
    """Turns the times that probes appear to take into delays."""

    def __init__(self, network: Network) -> None:
        routers, arcs = len(network.routers), len(network.src)
        self._network, self._reverse = network, reverse_arcs(network)
        self._lag_ms: deque[float] = deque([0.0], _LAG_READINGS)
        # By router. The times that its heartbeats appeared to take, the newest last.
        self._heartbeats = np.full((routers, _HEARTBEATS, 2), np.inf)
        self._round_trip = np.full(routers, np.nan)  # of the best of those
        self._middle = np.full(routers, np.nan)  # how far it is ahead, if both ways are as long
        self._uneven = np.zeros(routers)  # how much of that came with changes of the way
        # By arc. Its probes, corrected by the heartbeats alone, the newest last.
        self._probes = np.full((arcs, _PROBES), np.nan)
        self._correction = np.full(arcs, np.nan)  # what else to take off them
        declared = network.values[:, DELAY] * 1e3
        self._usual_split = declared - declared[self._reverse]
        self._usual_round_trip = declared + declared[self._reverse]
        self._undeclared = self._usual_round_trip == 0  # the least that is seen is usual for these
        self._usual_round_trip[self._undeclared] = np.inf

    @property
    def lag_ms(self) -> float:
        """How much longer than at best the routers have lately taken to handle a heartbeat."""
        return max(fmean(self._lag_ms), fmean(islice(reversed(self._lag_ms), _NEWEST_READINGS)))

    def forget(self, router: int) -> None:
        """A router may have restarted, with another clock."""
        self._heartbeats[router], self._uneven[router] = np.inf, 0.0
        self._round_trip[router] = self._middle[router] = np.nan
        arcs = (self._network.src == router) | (self._network.dst == router)
        self._probes[arcs] = self._correction[arcs] = np.nan

    def add_heartbeats(self, routers: NDArray, there: NDArray, back: NDArray) -> None:
        """Each took these times by the clocks at its ends."""
        if not len(routers):
            return
        by_speed = np.argsort(there + back)
        heard, first = np.unique(routers[by_speed], return_index=True)
        newest = np.stack([there, back], axis=1)[by_speed[first], None]
        kept = self._heartbeats[heard, 1:]
        # If the way there of one and the way back of another sum to below zero, the clock was set.
        kept[(kept + newest[..., ::-1] < -_NOISE_US).any(axis=2)] = np.inf
        self._heartbeats[heard] = np.concatenate([kept, newest], axis=1)
        self._follow_best_heartbeats(heard)
        least = self._heartbeats[routers, -_LATEST_HEARTBEATS:, _THERE].min(axis=1)
        self._lag_ms.append(float(np.mean(np.maximum(there - least, 0))) / 1e3)

    def _follow_best_heartbeats(self, routers: NDArray) -> None:
        best = (self._heartbeats[routers].sum(axis=2) + _AGEING_US).argmin(axis=1)
        there, back = self._heartbeats[routers, best].T
        round_trip, middle = there + back, (there - back) / 2
        jump = np.abs(round_trip - self._round_trip[routers])
        explained = np.clip(middle - self._middle[routers], -jump / 2, jump / 2)
        self._uneven[routers] += np.where(jump > _NOISE_US, explained, 0.0)
        self._round_trip[routers], self._middle[routers] = round_trip, middle

    def correct(self, arcs: NDArray, apparent: NDArray, known: NDArray) -> NDArray:
        """The delays of probes that crossed these arcs; NaN until the clocks are related.

        A link whose clocks are new keeps the split of the `known` delays, which are by arc.
        """
        src, dst = self._network.src, self._network.dst
        ahead = self._middle - self._uneven
        delays = apparent - (ahead[dst[arcs]] - ahead[src[arcs]])
        self._probes[arcs] = np.column_stack([self._probes[arcs, 1:], delays])
        self._follow_probes(known)
        centre = self._uneven[dst] - self._uneven[src]
        reach = (self._round_trip[src] + self._round_trip[dst]) / 2
        self._correction = np.clip(self._correction, centre - reach, centre + reach)
        return delays - self._correction[arcs]

    def _follow_probes(self, known: NDArray) -> None:
        """An arc without an opposite counts as its own, and so gets no correction."""
        reverse = self._reverse
        level, spread = np.median(self._probes, axis=1), np.ptp(self._probes, axis=1)
        round_trip, difference = level + level[reverse], level - level[reverse]
        usual = self._usual_round_trip
        usual[self._undeclared] = np.fmin(usual, round_trip)[self._undeclared]

        is_new = np.isnan(self._correction)
        split = np.where(is_new, known - known[reverse], difference - 2 * self._correction)
        change = np.abs(round_trip - usual)
        possible = np.clip(split, self._usual_split - change, self._usual_split + change)
        possible = np.clip(possible, -np.abs(round_trip), np.abs(round_trip))
        is_wrong = np.abs(possible - split) > _NOISE_US + spread + spread[reverse]
        self._correction = np.where(
            is_new | is_wrong, (difference - possible) / 2, self._correction
        )


def reverse_arcs(network: Network) -> NDArray:
    """By arc, the other one of its link, or itself if there is none."""
    arcs = np.arange(len(network.src))
    sums = np.bincount(network.link, arcs).astype(np.int64)[network.link]
    return np.where(np.bincount(network.link)[network.link] == 2, sums - arcs, arcs)
