"""Gives each flow a path with room for it, counting its load only on the arcs that it crosses.

A flow takes its policy's shared route if that has room. Otherwise it is pinned to the cheapest path
that has room and meets its policy; and if there is none, it is not admitted. Room is bandwidth, and
time for the waits that the flow meets and causes. Flows that were admitted before go first and keep
their paths, or else get the first pick of new ones. Then come the others by priority, and last
those that start later, in the order in which they do, with the room that has returned by then.
"""

import heapq
import itertools

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.claims import (
    DEMOTED_PRIORITY,
    Arcs,
    Claim,
    FlowKey,
    Load,
    Place,
    Placement,
)
from qroute.controlplane.planner.entries import Entries
from qroute.controlplane.planner.pins import users_path
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.planner.protection import Protection
from qroute.controlplane.planner.room.distances import Distances
from qroute.controlplane.planner.room.ledger import IDLE, RESERVED, WORKING, Request
from qroute.controlplane.planner.room.room import Room
from qroute.controlplane.planner.shared_route import shared_route

_PATHS_TRIED = 4  # for a flow that must be protected


def place_flows(
    plan: Plan, load: Load, distances: Distances, earlier: Plan | None = None
) -> Placement:
    """Where `load.claims` go over the routes of `plan`, given where `earlier` had put them."""
    before = earlier.placement if earlier else {}
    had_room = {key for key, p in before.items() if p.admitted and p.claim.start_s <= load.now_s}

    def turn(claim: Claim) -> tuple[float, bool, bool, int]:
        start_s, rank = max(claim.start_s, load.now_s), plan.problem.policies[claim.policy].rank
        return start_s, claim.route is None, claim.key not in had_room, -rank

    claims = sorted({claim.key: claim for claim in load.claims}.values(), key=turn)
    placer = _Placer(plan, load, distances)
    if earlier:
        placer.recall(earlier)
        placer.keep([claim for claim in claims if claim.start_s <= load.now_s], earlier.placement)
    others = [claim for claim in claims if claim.key not in placer.places]
    for start_s, together in itertools.groupby(others, lambda c: max(c.start_s, load.now_s)):
        if start_s > load.now_s or plan.problem.protect_bandwidth:
            placer.protection.find_missing()
        placer.release_ended(start_s)
        left_over = []
        for was_admitted, alike in itertools.groupby(together, lambda c: c.key in had_room):
            unplaced = [claim for claim in alike if not placer.admit(claim)]
            left_over += [c for c in unplaced if not (was_admitted and placer.demote(c))]
        for claim in left_over:
            placer.settle_for_less(claim)
    placer.protection.find_missing()
    return {key: placer.protection.with_detours(place) for key, place in placer.places.items()}


def _sharers(claim: Claim, entries: Entries) -> tuple[object, ...]:
    """What is the same for the flows that have one shared route."""
    return claim.policy, claim.src, claim.dst, claim.key if entries.splitting else None


class _Placer:
    def __init__(self, plan: Plan, load: Load, distances: Distances) -> None:
        self.places: dict[FlowKey, Place] = {}
        self._plan, self._problem, self._network = plan, plan.problem, plan.problem.network
        self._room = Room(plan, load, distances)
        self._metrics, self._up = self._network.metrics, self._room.up
        self.protection = Protection(self._network, self._room)
        self._against = RESERVED if plan.problem.protect_bandwidth else WORKING
        ranks = {plan.problem.policies[c.policy].rank for c in load.claims if c.key.policy}
        self._may_demote = (
            plan.problem.by_priority
            and not plan.problem.protect_bandwidth
            and all(rank > DEMOTED_PRIORITY for rank in ranks)
        )
        self._other_mbps = np.zeros(len(self._up))  # of best-effort traffic
        if load.free_mbps is not None and plan.problem.places_flows:
            with np.errstate(invalid="ignore"):
                self._other_mbps = np.nan_to_num(self._room.mbps - load.free_mbps)
        self._routes: dict[FlowKey, int] = {}  # the bookings of paths
        self._endings: list[tuple[float, FlowKey]] = []
        self._shared_routes: dict[tuple[object, ...], Arcs | None] = {}
        # Of the users' own routes, by flow and route, since a later flow may have the same key.
        self._known_paths: dict[tuple[FlowKey, object], Arcs] = {}

    def recall(self, earlier: Plan) -> None:
        """Entries that were taken over from that plan lead its flows the same way."""
        then = earlier.problem
        is_same_network = then.network is self._network and then.down == self._problem.down
        for claim, arcs, pinned, *_ in earlier.placement.values():
            old, new = (plan.entries[claim.policy][claim.dst] for plan in (earlier, self._plan))
            if old is new and arcs and not pinned:
                self._shared_routes[_sharers(claim, new)] = arcs
            if is_same_network and claim.route and pinned:
                self._known_paths[claim.key, claim.route] = arcs

    def keep(self, sending: list[Claim], before: Placement) -> None:
        """Leave admitted flows on their paths, and give them their detours, where those still work.

        Their waits are checked only once all are in place, so that their order does not matter.
        """
        for claim in sending:
            if (old := before.get(claim.key)) and (place := self._still_has_bandwidth(claim, old)):
                self._hold(place, allots=False)
        policies, newest_first = self._problem.policies, list(self._routes)[::-1]
        for key in sorted(newest_first, key=lambda k: -policies[before[k].claim.policy].rank):
            if not self._room.is_within_bounds(self._routes[key]):
                self._leave(key)
        self.protection.inherit(before)
        for route in self._routes.values():
            if not self._room.allot(route, RESERVED):
                self._room.allot(route, WORKING)
        self.protection.confirm()
        self.protection.make_way(tuple(range(len(self._up))))
        for place in reversed(list(self.places.values())):  # the lowest priority makes way first
            self._reconsider(place, before[place.claim.key].pinned)

    def _still_has_bandwidth(self, claim: Claim, old: Place) -> Place | None:
        if claim.route is not None or not old.admitted or not self._up[list(old.arcs)].all():
            return None
        is_shared = old.arcs == self._shared(claim)
        place = Place(claim, old.arcs, pinned=not is_shared, admitted=True)
        if not old.is_promised or not (is_shared or self._meets_policy(place)):
            return None
        return place if self._has_bandwidth(place) else None

    def _reconsider(self, place: Place, was_pinned: bool) -> None:
        """A kept flow follows its shared route, and leaves a link that other traffic has filled."""
        claim = place.claim
        other_mbps = self._traffic_to_avoid(claim)
        is_crowded = other_mbps is not None and bool(
            claim.mbps and (self._room.left_mbps(place.arcs) < other_mbps[list(place.arcs)]).any()
        )
        if not is_crowded and (was_pinned or not place.pinned):
            return
        self._leave(claim.key)
        if is_crowded:
            better = self._find(claim, other_mbps)
        else:
            better = self._on_shared_route(claim, other_mbps)
        if not (better and self._take(better)):
            self._hold(place)

    def admit(self, claim: Claim) -> bool:
        """Place a flow, if there is room. Best-effort traffic is avoided only if it can be."""
        if claim.route is not None and (arcs := self._users_path(claim)):
            place = Place(claim, arcs, pinned=True, admitted=True)
            if not (self._fits(place, None) and self._take(place)):
                self.places[claim.key] = place._replace(admitted=False)
            return True
        other_mbps, barred = self._traffic_to_avoid(claim), list[int]()
        for _ in range(_PATHS_TRIED):
            found = self._find(claim, other_mbps, barred)
            if not found and other_mbps is not None:
                found = self._find(claim, None, barred)
            if not found or self._take(found, barred):
                break
        return claim.key in self.places

    def demote(self, claim: Claim) -> bool:
        """Give a flow that has lost its place a path with the bandwidth, if not the time, for it.

        It is served after all admitted flows, so it adds nothing to their waits.
        """
        if not (self._may_demote and claim.key.policy and claim.mbps):
            return False
        held_mbps = self._room.held_mbps()
        alone = self._room.path_for(claim, pinned=True, against=IDLE, other_mbps=held_mbps)
        if arcs := self._room.cheapest(alone, claim.src, claim.dst):
            self._hold(Place(claim, arcs, pinned=True, admitted=True, is_demoted=True))
        return bool(arcs)

    def settle_for_less(self, claim: Claim) -> None:
        """Turn a flow away, unless the links would be too slow for it even if they were idle.

        Such a flow gets what room is left on its shared route, but no promise.
        """
        shared = self._shared(claim)
        place = Place(claim, shared or (), pinned=False, admitted=True, is_too_slow=True)
        may_stay = shared and not self._problem.protect_bandwidth and self._fits(place, None)
        if may_stay and not self._could_fit_alone(claim):
            self._hold(place)
        else:
            self.places[claim.key] = Place(claim, shared or (), pinned=False, admitted=False)

    def _could_fit_alone(self, claim: Claim) -> bool:
        alone = self._room.path_for(claim, pinned=False, against=IDLE)
        if self._room.fits(alone, self._shared(claim) or ()):
            return True
        alone = self._room.path_for(claim, pinned=True, against=IDLE)
        return bool(self._room.cheapest(alone, claim.src, claim.dst))

    def release_ended(self, by_s: float) -> None:
        """Give back the room of the flows that will have ended."""
        while self._endings and self._endings[0][0] <= by_s:
            _, key = heapq.heappop(self._endings)
            if key in self.places and self.places[key].admitted:
                self._release(self.places[key])
                self.protection.end(key)

    def _take(self, place: Place, barred: list[int] | None = None) -> bool:
        """Put a flow there, unless it must be protected and cannot be. The arc that has no detour
        is then added to `barred`."""
        self._hold(place)
        if not (self._problem.protect_bandwidth and self._is_promised_detours(place)):
            return True
        if (arc := self.protection.first_unprotected(place.claim.key)) is None:
            return True
        self._leave(place.claim.key)
        if barred is not None:
            barred.append(arc)
        return False

    def _hold(self, place: Place, *, allots: bool = True) -> None:
        claim = place.claim
        self.places[claim.key] = place
        heapq.heappush(self._endings, (claim.end_s, claim.key))
        if self._room.is_limited:
            route = self._routes[claim.key] = self._room.book(self._request(place), place.arcs)
            if allots and not self._room.allot(route, self._against):
                self._room.allot(route, WORKING)
            if allots:
                self.protection.make_way(place.arcs)
            self._count_as_other(place, -1)
        if self._is_promised_detours(place):
            request = self._room.path_for(claim, True, other_mbps=self._traffic_to_avoid(claim))
            self.protection.add(place, request)

    def _is_promised_detours(self, place: Place) -> bool:
        return bool(self._problem.places_flows and place.claim.key.policy and not place.is_demoted)

    def _release(self, place: Place) -> None:
        if (route := self._routes.pop(place.claim.key, None)) is not None:
            self._room.cancel(route)
            self._count_as_other(place, 1)

    def _leave(self, key: FlowKey) -> None:
        self._release(self.places.pop(key))
        self.protection.remove(key)

    def _count_as_other(self, place: Place, sign: int) -> None:
        """The routers count a booked best-effort flow with the rest. It must not count twice."""
        if not place.claim.key.policy:
            headers = self._problem.variant.headers
            self._other_mbps[list(place.arcs)] += sign * place.claim.wire_mbps(
                headers, place.pinned
            )

    def _traffic_to_avoid(self, claim: Claim) -> NDArray | None:
        """By arc, the best-effort traffic in a FIFO queue. That does not make way for itself."""
        if (
            claim.key.policy
            and not self._problem.by_priority
            and self._other_mbps.max(initial=0) > 0
        ):
            return np.maximum(self._other_mbps, 0)
        return None

    def _find(
        self, claim: Claim, other_mbps: NDArray | None, barred: list[int] | None = None
    ) -> Place | None:
        place = self._on_shared_route(claim, other_mbps)
        if place and not set(barred or ()) & set(place.arcs):
            return place
        policy = self._problem.policies[claim.policy]
        refused = self._shared(claim) is None
        if refused and (claim.mbps >= policy.bandwidth_mbps or not self._problem.places_flows):
            return None  # the planner has searched every link that could carry it
        request = self._room.path_for(claim, True, against=self._against, other_mbps=other_mbps)
        arcs = self._room.cheapest(request, claim.src, claim.dst, np.array(barred or (), np.int64))
        return Place(claim, arcs, pinned=True, admitted=True) if arcs else None

    def _on_shared_route(self, claim: Claim, other_mbps: NDArray | None) -> Place | None:
        arcs = self._shared(claim)
        place = None if arcs is None else Place(claim, arcs, pinned=False, admitted=True)
        return place if place and self._fits(place, other_mbps) else None

    def _request(self, place: Place, other_mbps: NDArray | None = None) -> Request:
        """A route that the user chose, or that misses its policy anyway, is held to no bound."""
        is_excused = not place.is_promised or place.claim.route is not None
        is_bounded = not (is_excused or self._too_thin(place)) and self._meets_policy(place)
        request = self._room.path_for(
            place.claim,
            place.pinned,
            against=self._against,
            is_bounded=is_bounded,
            other_mbps=other_mbps,
        )
        return request._replace(priority=DEMOTED_PRIORITY) if place.is_demoted else request

    def _fits(self, place: Place, other_mbps: NDArray | None) -> bool:
        if not (place.claim.mbps and self._room.is_limited):
            return True
        arcs = tuple(arc for arc in place.arcs if arc not in self._too_thin(place))
        return self._room.fits(self._request(place, other_mbps), arcs)

    def _has_bandwidth(self, place: Place) -> bool:
        if not (place.claim.mbps and self._room.is_limited):
            return True
        arcs = [arc for arc in place.arcs if arc not in self._too_thin(place)]
        wire_mbps = place.claim.wire_mbps(self._problem.variant.headers, place.pinned)
        return bool((self._room.left_mbps(arcs) >= wire_mbps).all())

    def _too_thin(self, place: Place) -> list[int]:
        """The arcs that lack a flow's bandwidth, but that its policy settles for while free."""
        if place.pinned or self._problem.policies[place.claim.policy].threshold >= 1:
            return []
        arcs, headers = np.array(place.arcs, np.int64), self._problem.variant.headers
        left_mbps = self._room.left_mbps(place.arcs)
        is_free = left_mbps >= 0.9 * self._room.bandwidth_mbps[arcs]
        return list(arcs[is_free & (left_mbps < place.claim.wire_mbps(headers, False))].tolist())

    def _meets_policy(self, place: Place) -> bool:
        """By its links' own delay, jitter and loss."""
        bounds = self._plan.limits[place.claim.policy].bound
        return bool((self._metrics[list(place.arcs)].sum(axis=0) <= bounds).all())

    def _shared(self, claim: Claim) -> Arcs | None:
        entries = self._plan.entries[claim.policy][claim.dst]
        if (key := _sharers(claim, entries)) not in self._shared_routes:
            self._shared_routes[key] = shared_route(
                self._network, self._metrics, entries, claim.src, claim.dst, claim.key
            )
        return self._shared_routes[key]

    def _users_path(self, claim: Claim) -> Arcs:
        policy = self._problem.policies[claim.policy]
        return self._known_paths.get((claim.key, claim.route)) or tuple(
            users_path(self._network, self._up, policy, self._problem.headroom, claim) or ()
        )
