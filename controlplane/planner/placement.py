"""Gives each flow a path with room for it, counting bandwidth only on the arcs that it crosses.

A flow takes its policy's shared route if that has room. Otherwise it is pinned to the cheapest path
that has room and meets its policy; and if there is none, it is not admitted. Flows that were
admitted before go first and keep their paths, then the others by priority, and last those that
start later, in the order in which they do, with the room that has returned by then.
"""

import heapq

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.claims import Claim, FlowKey, Load, Place, Placement
from qroute.controlplane.planner.entries import Entries
from qroute.controlplane.planner.pins import cheapest_within, users_path
from qroute.controlplane.planner.plan import Plan
from qroute.controlplane.planner.shared_route import shared_route
from qroute.model.network import BANDWIDTH

_SLACK_MBPS = 1e-9  # adding decimal rates leaves this much error at most


def place_flows(plan: Plan, load: Load, earlier: Plan | None = None) -> Placement:
    """Where `load.claims` go over the routes of `plan`, given where `earlier` had put them."""
    before = earlier.placement if earlier else {}
    policies = plan.problem.policies
    claims = sorted(
        {claim.key: claim for claim in load.claims}.values(),
        key=lambda c: (max(c.start_s, load.now_s), c.route is None, -policies[c.policy].rank),
    )
    placer = _Placer(plan, load)
    if earlier:
        placer.recall_shared_routes(earlier)
    then, now = (earlier or plan).problem, plan.problem
    if then.network is now.network and then.down == now.down:
        own = (p for p in before.values() if p.claim.route and p.pinned)
        placer.known_paths = {(p.claim.key, p.claim.route): p.arcs for p in own}
    sending = [claim for claim in claims if claim.start_s <= load.now_s]
    kept = [c for c in sending if c.key in before and placer.keep(c, before[c.key])]
    for claim in reversed(kept):  # the lowest priority is the first to make way
        placer.reconsider(claim, before[claim.key].pinned)
    for claim in claims:
        if claim.key not in placer.places:
            placer.release_ended(claim.start_s)
            placer.take(placer.find_place(claim))
    return placer.places


def _sharers(claim: Claim, entries: Entries) -> tuple[object, ...]:
    """What is the same for the flows that have one shared route."""
    return claim.policy, claim.src, claim.dst, claim.key if entries.splitting else None


class _Placer:
    def __init__(self, plan: Plan, load: Load) -> None:
        self.places: dict[FlowKey, Place] = {}
        # Of the users' own routes, by flow and route, since a later flow may have the same key.
        self.known_paths: dict[tuple[FlowKey, object], tuple[int, ...]] = {}
        self._plan, self._problem = plan, plan.problem
        self._headers = plan.problem.variant.headers
        self._network = network = plan.problem.network
        self._metrics, self._up = network.metrics, ~network.arcs_of(plan.problem.down)
        given = (load.capacity_mbps, load.free_mbps)
        capacity, free = (network.values[:, BANDWIDTH] if x is None else x for x in given)
        if not plan.problem.places_flows:
            capacity = free = np.full(len(capacity), np.inf)
        self._bandwidth_mbps = capacity * (1 - plan.problem.headroom)
        self._room_mbps = self._bandwidth_mbps - load.probe_mbps + _SLACK_MBPS  # that no flow holds
        with np.errstate(invalid="ignore"):
            self._other_mbps = np.nan_to_num(capacity - free)  # of best-effort traffic
        self._endings: list[tuple[float, FlowKey]] = []
        self._shared_routes: dict[tuple[object, ...], tuple[int, ...] | None] = {}

    def recall_shared_routes(self, earlier: Plan) -> None:
        """Entries that were taken over from that plan lead its flows the same way."""
        for claim, arcs, pinned, _ in earlier.placement.values():
            then, now = (plan.entries[claim.policy][claim.dst] for plan in (earlier, self._plan))
            if then is now and arcs and not pinned:
                self._shared_routes[_sharers(claim, now)] = arcs

    def take(self, place: Place) -> None:
        """Put a flow there."""
        self.places[place.claim.key] = place
        if place.admitted:
            self._hold(place, 1)
            heapq.heappush(self._endings, (place.claim.end_s, place.claim.key))

    def release_ended(self, by_s: float) -> None:
        """Give back the room of the flows that will have ended."""
        while self._endings and self._endings[0][0] <= by_s:
            self._hold(self.places[heapq.heappop(self._endings)[1]], -1)

    def keep(self, claim: Claim, old: Place) -> bool:
        """Leave an admitted flow on its path, if that still works. Returns whether it does."""
        if claim.route is not None or not old.admitted or not self._up[list(old.arcs)].all():
            return False
        is_shared = old.arcs == self._shared(claim)
        place = Place(claim, old.arcs, pinned=not is_shared, admitted=True)
        bounds = self._plan.limits[claim.policy].bound
        in_policy = is_shared or (self._metrics[list(old.arcs)].sum(axis=0) <= bounds).all()
        if in_policy and self._fits(place, self._room_mbps):
            self.take(place)
        return claim.key in self.places

    def reconsider(self, claim: Claim, was_pinned: bool) -> None:
        """A kept flow follows its shared route, and leaves a link that other traffic has filled."""
        place = self.places[claim.key]
        self._hold(place, -1)
        quiet_mbps = self._quiet_room_mbps(claim)
        if not self._fits(place, quiet_mbps):
            place = self._place_within(claim, quiet_mbps) or place
        elif place.pinned and not was_pinned:
            place = self._on_shared_route(claim, quiet_mbps) or place
        self.places[claim.key] = place
        self._hold(place, 1)

    def find_place(self, claim: Claim) -> Place:
        """Best-effort traffic is avoided if possible, but is no reason to turn a flow away."""
        if claim.route is not None and (arcs := self._users_path(claim)):
            place = Place(claim, arcs, pinned=True, admitted=True)
            return place._replace(admitted=self._fits(place, self._room_mbps))
        found = self._place_within(claim, self._quiet_room_mbps(claim))
        if not found and self._other_mbps.any():
            found = self._place_within(claim, self._room_mbps)
        shared = self._shared(claim)
        return found or Place(claim, shared or (), pinned=False, admitted=False)

    def _place_within(self, claim: Claim, room_mbps: NDArray) -> Place | None:
        if place := self._on_shared_route(claim, room_mbps):
            return place
        policy = self._problem.policies[claim.policy]
        refused = self._shared(claim) is None
        if refused and (claim.mbps >= policy.bandwidth_mbps or not self._problem.places_flows):
            return None  # the planner has searched every link that could carry it
        usable = self._up & (room_mbps >= claim.wire_mbps(self._headers, pinned=True))
        bounds = self._plan.limits[claim.policy].bound
        arcs = cheapest_within(self._network, self._metrics, usable, bounds, claim.src, claim.dst)
        return Place(claim, arcs, pinned=True, admitted=True) if arcs else None

    def _on_shared_route(self, claim: Claim, room_mbps: NDArray) -> Place | None:
        arcs = self._shared(claim)
        place = None if arcs is None else Place(claim, arcs, pinned=False, admitted=True)
        return place if place and self._fits(place, room_mbps) else None

    def _fits(self, place: Place, room_mbps: NDArray) -> bool:
        claim, arcs = place.claim, list(place.arcs)
        enough = room_mbps[arcs] >= claim.wire_mbps(self._headers, place.pinned)
        if self._problem.policies[claim.policy].threshold < 1 and not place.pinned:
            # The policy settles for a link that is too thin, if no other flow is on it.
            enough |= room_mbps[arcs] >= 0.9 * self._bandwidth_mbps[arcs]
        return not claim.mbps or bool(enough.all())

    def _hold(self, place: Place, sign: int) -> None:
        arcs, mbps = list(place.arcs), sign * place.claim.wire_mbps(self._headers, place.pinned)
        self._room_mbps[arcs] -= mbps
        if not place.claim.key.policy:  # the routers count it as best effort too
            self._other_mbps[arcs] -= mbps

    def _quiet_room_mbps(self, claim: Claim) -> NDArray:
        """The room that best-effort traffic leaves. It does not make way for itself."""
        if not claim.key.policy:
            return np.asarray(self._room_mbps)
        return np.asarray(self._room_mbps - np.maximum(self._other_mbps, 0))

    def _shared(self, claim: Claim) -> tuple[int, ...] | None:
        entries = self._plan.entries[claim.policy][claim.dst]
        if (key := _sharers(claim, entries)) not in self._shared_routes:
            self._shared_routes[key] = shared_route(
                self._network, self._metrics, entries, claim.src, claim.dst, claim.key
            )
        return self._shared_routes[key]

    def _users_path(self, claim: Claim) -> tuple[int, ...]:
        policy = self._problem.policies[claim.policy]
        return self.known_paths.get((claim.key, claim.route)) or tuple(
            users_path(self._network, self._up, policy, self._problem.headroom, claim) or ()
        )
