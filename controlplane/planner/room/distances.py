"""The lower bounds that guide the searches for a path with room."""

import functools

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.dijkstra import ShortestPaths
from qroute.controlplane.planner.room import search
from qroute.controlplane.planner.search.graph import Graph, build_graph
from qroute.model.network import COST, Network
from qroute.support.heap import new_heap

_KEPT_BYTES = 64 << 20


class Distances:
    """Those of one network. They hold for as long as no link gets better."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._by_destination: dict[int, NDArray] = {}

    def hold_for(self, network: Network) -> bool:
        """Whether no way through that network is better."""
        own = self._network
        is_same_cost = np.array_equal(own.values[:, COST], network.values[:, COST])
        return own is network or (is_same_cost and bool((own.metrics <= network.metrics).all()))

    @functools.cached_property
    def _graph(self) -> Graph:
        return build_graph(self._network, np.ones(len(self._network.src), bool))

    def to(self, router: int) -> NDArray:
        """As `search.lower_bounds`."""
        if (least := self._by_destination.get(router)) is None:
            count = len(self._network.routers)
            least = np.empty((count, search.COST + 1))
            paths = ShortestPaths(np.empty(count), *np.empty((2, count), np.int64))
            heap = new_heap(len(self._network.src) + 2)
            search.lower_bounds(self._graph, router, heap, paths, least)
            if len(self._by_destination) * least.nbytes > _KEPT_BYTES:
                self._by_destination.clear()
            self._by_destination[router] = least
        return least
