"""The room that flows with a policy leave on each arc, and what it costs best effort to use it.

The cost is convex in an arc's use, as in Fortz and Thorup, "Internet Traffic Engineering by
Optimizing OSPF Weights" (2000). So the way that adds the least to it is short while there is room,
and goes round the fullest links when there is little.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.dijkstra import Incoming, ShortestPaths, dijkstra
from qroute.controlplane.planner.claims import Arcs, Load
from qroute.controlplane.planner.plan import Problem
from qroute.model.network import BANDWIDTH, COST, LOSS, incoming
from qroute.support.heap import Heap, new_heap
from qroute.support.jit import kernel

# Prices are for a Mbit/s on an arc, where crossing an idle arc of the mean cost has the price 1.
_LIGHT = 0.7  # of an arc's capacity: up to here its use costs nothing
_LOST_PRICE = 500.0
_USE = np.array([_LIGHT, 0.8, 0.9, 0.95, 1.0, 1.5, 1e9])
_PRICES = np.array([3.0, 10.0, 30.0, 100.0, _LOST_PRICE, 3 * _LOST_PRICE])  # up to the next use
_COST_AT_USE = np.cumsum([0, *(_PRICES * np.diff(_USE))])
_LEAST_PRICE = 1e-3  # so that fewer hops win among links that cost nothing
_CROWDED = 0.95
# In a FIFO queue, flows with a policy wait behind best effort. So it must leave them more room.
_CROWDED_IF_SHARED, _WEIGHT_IF_SHARED = 0.8, 10.0
_LEAST_MBPS, _UNLIMITED_MBPS = 1e-6, 1e15


class Spare:
    """What each arc carries at one time. Rates are those on the wire."""

    def __init__(self, problem: Problem, load: Load) -> None:
        self._network = network = problem.network
        self._is_fifo = not problem.by_priority
        self.up = ~network.arcs_of(problem.down)
        mbps = network.values[:, BANDWIDTH] if load.capacity_mbps is None else load.capacity_mbps
        self._capacity_mbps = np.clip(mbps - load.probe_mbps, _LEAST_MBPS, _UNLIMITED_MBPS)
        self._used_mbps = np.zeros(len(self.up))
        self._promised = np.zeros(len(self.up), np.int64)  # flows that best effort could hold up
        cost = network.values[:, COST]
        self._idle_price = cost / (cost.sum() / max(len(cost), 1) or 1) + _LEAST_PRICE
        self._idle_price += _LOST_PRICE * network.values[:, LOSS] / 100

    def add(self, way: Arcs, mbps: float, is_promised: bool = False, sign: int = 1) -> None:
        """Count a flow, or with a `sign` of -1 take it away."""
        self._used_mbps[list(way)] += sign * mbps
        if is_promised and self._is_fifo:
            self._promised[list(way)] += sign

    def thinnest_mbps(self, way: Arcs) -> float:
        """The least capacity on a way."""
        return float(self._capacity_mbps[list(way)].min(initial=_UNLIMITED_MBPS))

    def is_light(self, way: Arcs, more_mbps: float) -> bool:
        """Whether every arc of a way would still have plenty of room."""
        used, capacity = self._used_mbps, self._capacity_mbps
        return all(used[arc] + more_mbps <= _LIGHT * capacity[arc] for arc in way)

    def is_crowded(self, way: Arcs) -> bool:
        """Whether any arc of a way is so full that its queue grows long."""
        for arc in way:
            most = _CROWDED_IF_SHARED if self._promised[arc] else _CROWDED
            if self._used_mbps[arc] > most * self._capacity_mbps[arc]:
                return True
        return False

    def prices(self, mbps: float, shared: Arcs) -> NDArray:
        """By arc, what each Mbit/s of a further flow of this rate would add to the cost.

        Off its `shared` route, no price lets it fill a queue that flows with a policy wait in.
        """
        capacity, use = self._capacity_mbps, (self._used_mbps + mbps) / self._capacity_mbps
        before = np.interp(self._used_mbps / capacity, _USE, _COST_AT_USE)
        added = np.interp(use, _USE, _COST_AT_USE) - before
        weight = np.where(self._promised, _WEIGHT_IF_SHARED, 1)
        is_barred = (self._promised > 0) & (use > _CROWDED)
        is_barred[list(shared)] = False
        return np.where(is_barred, np.inf, self._idle_price + weight * added * capacity / mbps)

    def cheapest(self, prices: NDArray, src: int, dst: int) -> Arcs:
        """The working way with the lowest sum of prices; empty if there is none."""
        into, heap, paths = self._search_memory
        _tree_to(into, prices, self.up, dst, heap, paths)
        way, router = [], src
        while (arc := int(paths.next_arc[router])) >= 0:
            way.append(arc)
            router = self._network.dst[arc]
        return tuple(way)

    @functools.cached_property
    def _search_memory(self) -> tuple[Incoming, Heap, ShortestPaths]:
        network, routers = self._network, len(self._network.routers)
        paths = ShortestPaths(np.empty(routers), *np.empty((2, routers), np.int64))
        into = Incoming(*incoming(network.dst, routers), network.src)
        return into, new_heap(len(network.src) + 2), paths


@kernel
def _tree_to(
    into: Incoming, prices: NDArray, up: NDArray, dst: int, heap: Heap, paths: ShortestPaths
) -> None:
    dijkstra(into, prices, up, dst, math.inf, False, heap, paths)
