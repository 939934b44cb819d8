"""The ledger for one placement of flows, in the planner's terms."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.labels import Labels, new_labels
from qroute.controlplane.planner.claims import Arcs, Claim, Load
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.planner.room import ledger as kernels
from qroute.controlplane.planner.room import search
from qroute.controlplane.planner.room.distances import Distances
from qroute.controlplane.planner.room.ledger import NONE, RESERVED, WORKING, Request
from qroute.controlplane.planner.room.waits import RATE, footprint
from qroute.controlplane.planner.search.graph import Graph, build_graph
from qroute.model.emulation import queue_size
from qroute.model.network import BANDWIDTH, DELAY, JITTER, Network, incoming
from qroute.model.policy import UNBOUNDED
from qroute.support.progress import log

LARGEST_PACKET = 1500
_USUAL_QUEUE_US, _USUAL_QUEUE_BYTES = 50_000, 15_000  # a queue holds whichever is more
_SLACK_MBPS = 1e-9  # adding decimal rates leaves this much error at most
_MOST_LABELS = 100_000
_NO_ARCS = np.empty(0, np.int64)
_NO_BOUNDS = np.full(3, UNBOUNDED, np.int64)


class Risks(NamedTuple):
    """What a dead arc may mean. The arcs are those that work now."""

    failures: NDArray  # (any,): that kill it
    killed: NDArray  # (any,): the arcs that any of those kills
    killed_set: frozenset[int]
    link: NDArray  # (any,): the arcs of its own link


class Room:
    """A *route* is the number of a booking. Requests come from `path_for` and `detour_for`."""

    def __init__(self, plan: Plan, load: Load, distances: Distances) -> None:
        self._plan, self._distances = plan, distances
        self._problem = problem = plan.problem
        self._network = network = problem.network
        self.up = ~network.arcs_of(problem.down)
        mbps = network.values[:, BANDWIDTH] if load.capacity_mbps is None else load.capacity_mbps
        mbps = np.array(mbps) if problem.places_flows else np.full(len(mbps), np.inf)
        self.mbps = mbps
        self.is_limited = bool(np.isfinite(mbps).any())
        self.bandwidth_mbps = mbps * (1 - problem.headroom)
        self._room_mbps = self.bandwidth_mbps - load.probe_mbps + _SLACK_MBPS
        self._no_other_mbps = np.zeros(len(mbps))
        self._headers = problem.variant.headers
        frame_bits = 8.0 * (LARGEST_PACKET + self._headers.overhead_bytes(True))
        blocking_bits = frame_bits if problem.by_priority else 0.0
        longest_us = queue_us(network, mbps) + (blocking_bits + frame_bits) / mbps
        # A failure's number is its link's; then come the routers, and then the risk groups.
        self._first_router = network.link_count
        first_group = self._first_router + len(network.routers)
        self._groups_of = defaultdict[int, dict[int, frozenset[int]]](dict)  # by link
        for failure, links in enumerate(problem.protected_groups, first_group):
            for link in links:
                self._groups_of[link][failure] = links
        failures = first_group + len(problem.protected_groups)
        metrics = network.metrics.copy()
        metrics[:, DELAY] += _held_back_us(metrics[:, JITTER], frame_bits / mbps)
        self._ledger = kernels.new_ledger(
            metrics, mbps, self._room_mbps, longest_us, blocking_bits, failures
        )
        self._risks_at = functools.cache(self._find_risks)

    def path_for(
        self,
        claim: Claim,
        pinned: bool,
        *,
        against: int = WORKING,
        is_bounded: bool = True,
        other_mbps: NDArray | None = None,
    ) -> Request:
        """The keywords are as in `Request`. Unless it `is_bounded`, its own waits do not matter."""
        frame_bytes = claim.size + self._headers.overhead_bytes(pinned)
        return Request(
            footprint=footprint(claim, frame_bytes),
            frame_bits=8.0 * frame_bytes,
            priority=self._problem.policies[claim.policy].rank * self._problem.by_priority,
            bound=self._plan.limits[claim.policy].bound if is_bounded else _NO_BOUNDS,
            against=against,
            other_mbps=self._no_other_mbps if other_mbps is None else other_mbps,
            failures=_NO_ARCS,
            before=_NO_ARCS,
            after=_NO_ARCS,
            stack_weight=0.0,
        )

    def detour_for(self, pinned_request: Request, path: Arcs, hop: int, pinned: bool) -> Request:
        """For a flow that finds the `hop`-th arc of its path dead. A detour always has a stack."""
        arcs = np.array(path, np.int64)
        stack_bits = 8 * (self._headers.overhead_bytes(True) - self._headers.overhead_bytes(pinned))
        return pinned_request._replace(
            against=RESERVED,
            failures=self.risks_of(path, hop).failures,
            before=arcs[:hop],
            after=arcs[hop + 1 :],
            stack_weight=stack_bits / pinned_request.frame_bits,
        )

    def risks_of(self, path: Arcs, hop: int) -> Risks:
        """Nothing can avoid a path's last router. But if that fails, the flow takes its detour."""
        return self._risks_at(path[hop], hop == len(path) - 1)

    def _find_risks(self, arc: int, is_last: bool) -> Risks:
        network, link = self._network, int(self._network.link[arc])
        groups, neighbour = self._groups_of.get(link, {}), int(network.dst[arc])
        failures, own = [link, *groups], _members(self._arcs_by_link, link)
        links = set[int]().union(*groups.values())
        killed = {*own, *(arc for other in links for arc in _members(self._arcs_by_link, other))}
        if self._problem.protect == "routers":
            failures.append(self._first_router + neighbour)
            killed.update(() if is_last else _members(self._arcs_by_head, neighbour))
        working = [np.array([a for a in arcs if self.up[a]], np.int64) for arcs in (killed, own)]
        return Risks(np.array(failures), working[0], frozenset(killed), working[1])

    @functools.cached_property
    def _arcs_by_link(self) -> tuple[NDArray, NDArray]:
        return incoming(self._network.link, self._network.link_count)

    @functools.cached_property
    def _arcs_by_head(self) -> tuple[NDArray, NDArray]:
        return incoming(self._network.dst, len(self._network.routers))

    def left_mbps(self, arcs: Sequence[int]) -> NDArray:
        """The bandwidth that no path holds."""
        return np.asarray(self._room_mbps[list(arcs)] - self._ledger.arcs.load[list(arcs), 0, RATE])

    def held_mbps(self) -> NDArray:
        """By arc, the bandwidth that paths hold."""
        return np.array(self._ledger.arcs.load[:, 0, RATE])

    def fits(self, request: Request, way: Arcs) -> bool:
        """Whether a way that is up has room, and keeps the request within its bounds."""
        return search.fits(self._ledger, request, np.array(way, np.int64))

    @functools.cached_property
    def _graph(self) -> Graph:
        return build_graph(self._network, self.up.copy())

    @functools.cached_property
    def _labels(self) -> Labels:
        return new_labels(len(self._network.routers), _MOST_LABELS + len(self._network.src))

    def cheapest(self, request: Request, src: int, dst: int, barred: NDArray = _NO_ARCS) -> Arcs:
        """The cheapest way that `fits`, and crosses none of some working arcs; empty if none."""
        least, labels = self._distances.to(dst), self._labels
        length = search.cheapest(
            self._ledger, request, self._graph, barred, (src, dst), least, labels
        )
        if length == search.GAVE_UP and not len(request.failures):
            ends = self._network.routers[src], self._network.routers[dst]
            log.warning(
                "the search for a path with room from %s to %s reached its work limit", *ends
            )
        return tuple(labels.path[: max(length, 0)].tolist())

    def book(self, request: Request, way: Arcs) -> int:
        """Whether it fits or not. It protects the flow's bounds only after `allot`."""
        ledger = self._ledger
        routes, uses, risks, _ = ledger.counts.tolist()
        self._ledger = ledger._replace(
            routes=_with_room(ledger.routes, routes + 1),
            footprints=_with_room(ledger.footprints, routes + 1),
            uses=_with_room(ledger.uses, uses + len(request.before) + len(way)),
            risks=_with_room(ledger.risks, risks + len(request.failures)),
        )
        return kernels.book(self._ledger, request, np.array(way, np.int64))

    def is_within_bounds(self, route: int) -> bool:
        """While nothing has failed."""
        return kernels.stretch(self._ledger, route, WORKING) >= 1

    def allot(self, route: int, against: int) -> bool:
        """Keep later bookings from breaking a route's bounds. False if they are broken already."""
        return kernels.allot(self._ledger, route, against)

    def cancel(self, route: int) -> None:
        """Give back its room."""
        kernels.cancel(self._ledger, route)

    def recount(self, arcs: Sequence[int]) -> None:
        """Shrink their reserves to what is really needed. `book` errs on the safe side."""
        for arc in arcs:
            kernels.recount(self._ledger, arc)

    def make_way(self, arcs: Sequence[int]) -> list[int]:
        """Cancel detours, the newest first, until these arcs are not overbooked. Returns them."""
        among, cancelled = np.array(arcs, np.int64), []
        while (route := kernels.first_to_yield(self._ledger, among)) != NONE:
            self.cancel(route)
            cancelled.append(route)
        return cancelled


def _members(groups: tuple[NDArray, NDArray], number: int) -> list[int]:
    first, arcs = groups
    return list(arcs[first[number] : first[number + 1]].tolist())


def _with_room(array: NDArray, rows: int) -> NDArray:
    if rows <= len(array):
        return array
    larger = np.zeros((2 * rows, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def _held_back_us(jitter_us: NDArray, frame_us: NDArray) -> NDArray:
    """What jitter adds to the mean delay of a busy link, since no frame overtakes a slower one.

    Of frames that each draw a delay from that span, this is the mean of the latest arrival so far.
    """
    under_the_longest_us = np.sqrt(np.pi * jitter_us * frame_us / 2) - frame_us / 2
    held_us = np.clip(jitter_us / 2 - under_the_longest_us, 0, None)
    return np.where((frame_us > 0) & (frame_us < jitter_us), held_us, 0).astype(np.int64)


def queue_us(network: Network, mbps: NDArray) -> NDArray:
    """How long each arc takes to send a full queue. One that counts packets may hold small ones."""
    full_us = np.maximum(_USUAL_QUEUE_US, 8 * _USUAL_QUEUE_BYTES / mbps)
    for arc, keys in network.emulation.items():
        if keys.queue:
            size = queue_size(keys.queue)
            size_bytes = size.bytes + size.packets * LARGEST_PACKET / 2
            full_us[arc] = 1000 * size.ms + 8 * size_bytes / mbps[arc]
    return np.asarray(full_us)
