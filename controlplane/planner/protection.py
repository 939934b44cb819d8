"""Gives each admitted flow, for each link of its path, a detour that has room for it.

A router sees only that a port is dead. So one detour must avoid every cause: the link, its risk
groups and, if routers are protected, the router behind it. Where none with room does, the flow is
not protected, but still gets one that avoids the link.
"""

from dataclasses import dataclass, field

from qroute.controlplane.planner.claims import Arcs, FlowKey, Place, Placement
from qroute.controlplane.planner.room.ledger import RESERVED, Request
from qroute.controlplane.planner.room.room import Room
from qroute.model.network import Network


@dataclass
class _Detours:
    """Those of one flow, by hop. An empty one is none."""

    place: Place
    requests: list[Request]
    ways: list[Arcs]
    routes: dict[int, int] = field(default_factory=dict)  # by hop: its booking
    endings: int = 0  # how many flows had ended when this one came


class Protection:
    """The detours of one placement."""

    def __init__(self, network: Network, room: Room) -> None:
        self._network, self._room = network, room
        self._of: dict[FlowKey, _Detours] = {}
        self._owners: dict[int, tuple[FlowKey, int]] = {}  # each booking's flow and hop
        self._waiting: dict[FlowKey, None] = {}  # the flows that may lack a detour, in turn
        self._endings = 0
        self._last_found: dict[tuple[str, Arcs], list[Arcs]] = {}  # by policy and path

    def add(self, place: Place, request: Request) -> None:
        """A flow wants detours. `request` is as for its path, if that were pinned."""
        hops = range(len(place.arcs))
        requests = [self._room.detour_for(request, place.arcs, hop, place.pinned) for hop in hops]
        self._of[place.claim.key] = _Detours(place, requests, [()] * len(hops), {}, self._endings)
        self._waiting[place.claim.key] = None

    def remove(self, key: FlowKey) -> None:
        """A flow leaves its path."""
        self._waiting.pop(key, None)
        if own := self._of.pop(key, None):
            self._cancel(own)

    def end(self, key: FlowKey) -> None:
        """A flow has ended. It keeps its detours for the plan, but their room returns."""
        self._endings += 1
        if own := self._of.get(key):
            self._cancel(own)

    def _cancel(self, own: _Detours) -> None:
        for route in own.routes.values():
            self._room.cancel(route)
        own.routes.clear()

    def inherit(self, earlier: Placement) -> None:
        """Book the detours that flows had before, unless they now cross a dead link.

        They fitted together then, so none is checked before `confirm` finds all in their places.
        """
        booked = set[int]()
        for key, own in self._of.items():
            for hop, way in enumerate(earlier[key].detours):
                if way and self._room.up[list(way)].all():
                    self._book(own, hop, way)
                    booked.update(way)
        self._room.recount(sorted(booked))

    def confirm(self) -> None:
        """Drop each inherited detour that breaks its flow's bounds, and protect the others."""
        for route in reversed(self._owners):
            if not self._room.allot(route, RESERVED):
                self._room.cancel(route)
                self._lose(route)

    def make_way(self, arcs: Arcs) -> None:
        """Paths come first: drop the detours that no longer have room on these arcs."""
        for route in self._room.make_way(arcs) if self._owners else ():
            self._lose(route)

    def _lose(self, route: int) -> None:
        key, hop = self._owners[route]
        own = self._of[key]
        del own.routes[hop]
        own.ways[hop] = ()
        # A detour is in force from its flow's start. Room that has returned since is no use to it.
        if own.endings == self._endings:
            self._waiting[key] = None

    def find_missing(self) -> None:
        """For the flows that are new or have lost one, the highest priority first."""
        waiting = (self._of[key] for key in self._waiting if self._of[key].requests)
        for own in sorted(waiting, key=lambda own: -own.requests[0].priority):
            self._complete(own, settles_for_less=True)
        self._waiting.clear()

    def first_unprotected(self, key: FlowKey) -> int | None:
        """Find a new flow's detours now. Returns the first arc that gets none, if any does."""
        del self._waiting[key]
        return self._complete(self._of[key], settles_for_less=False)

    def _complete(self, own: _Detours, *, settles_for_less: bool) -> int | None:
        path, room = own.place.arcs, self._room
        like = own.place.claim.policy, path
        hints = self._last_found.get(like)
        if hints and settles_for_less and not room.is_limited:
            own.ways = hints
            return None
        for hop, request in enumerate(own.requests):
            if self._protects(path, hop, own.ways[hop]):
                continue
            hint = hints[hop] if hints else ()
            ends = int(self._network.src[path[hop]]), own.place.claim.dst
            risks = room.risks_of(path, hop)
            if self._protects(path, hop, hint) and room.fits(request, hint):
                way = hint
            else:
                way = room.cheapest(request, *ends, risks.killed)
            if not way and not settles_for_less:
                return path[hop]
            if not (way or own.ways[hop]) and len(risks.killed) > len(risks.link):
                way = room.cheapest(request, *ends, risks.link)
            if way:
                self._book(own, hop, way, allots=True)
        self._last_found[like] = list(own.ways)
        return None

    def _protects(self, path: Arcs, hop: int, way: Arcs) -> bool:
        return bool(way) and self._room.risks_of(path, hop).killed_set.isdisjoint(way)

    def _book(self, own: _Detours, hop: int, way: Arcs, *, allots: bool = False) -> None:
        own.ways[hop] = way
        if not self._room.is_limited and allots:
            return
        if hop in own.routes:
            self._room.cancel(own.routes[hop])
        route = own.routes[hop] = self._room.book(own.requests[hop], way)
        self._owners[route] = own.place.claim.key, hop
        if allots:
            self._room.allot(route, RESERVED)

    def with_detours(self, place: Place) -> Place:
        """A flow's place, with what it has in the end."""
        if not (own := self._of.get(place.claim.key)):
            return place
        ways = tuple(own.ways)
        protected = all(self._protects(place.arcs, hop, way) for hop, way in enumerate(ways))
        return place._replace(detours=ways, protected=protected)
