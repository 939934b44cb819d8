"""Finds the links that admitted flows would overfill, by sending each flow's own packet through the
installed tables under each failure. Of the planner's bookings it uses none."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qroute.controlplane.controller.detour_classes import is_protected
from qroute.controlplane.planner.claims import Claim, FlowKey, Place
from qroute.controlplane.planner.plan import Plan
from qroute.model.addresses import GATEWAY_MAC
from qroute.model.network import BANDWIDTH
from qroute.p4src.headers import ETHERNET_BYTES
from qroute.testbed.layout import Layout
from qroute.testbed.schemes.qroute.claims import key_of
from qroute.testbed.schemes.qroute.outages import Outage, shared_outages
from qroute.testbed.schemes.qroute.tracer import Tracer
from qroute.traffic.flow_spec import FlowSpec
from qroute.traffic.flows import udp_frame

_FLOWS_AT_ONCE = 4000  # that any router's tables hold; a run takes up very many in batches too
_IP_BYTES, _PROTOCOL_AT = 64, ETHERNET_BYTES + 9
_ROUNDING_MBPS = 1e-6


class RoomFindings(NamedTuple):
    """What a scenario's flows would meet."""

    overloads: list[dict[str, Any]]  # one for each failure that overfills any link
    unprotected: list[str]  # the admitted flows that lack a detour with room for some failure

    @property
    def passed(self) -> bool:
        """Whether no flow loses room that it was promised."""
        return not any(link["harmed"] for case in self.overloads for link in case["links"])


class _Use(NamedTuple):
    """One flow on one arc."""

    claim: Claim
    arc: int
    mbps: float  # with the headers that its packets have there
    priority: int


_Ways = dict[FlowKey, list[_Use]]


def check_room(
    plan: Plan, layout: Layout, *, fails: bool = True, routers: bool = False
) -> RoomFindings:
    """Without a failure; then, if it `fails`, with each link, risk group and, if `routers`, router.

    `plan` has placed the flows of `layout`.
    """
    problem = plan.problem
    listed = {key_of(flow, i): flow for i, flow in enumerate(layout.flows)}
    places = [place for place in plan.placement.values() if place.admitted and place.arcs]
    outages = [Outage([link]) for link in range(problem.network.link_count)]
    outages = [*outages, *shared_outages(problem, routers)] if fails else []
    has_limits = problem.network.values[:, BANDWIDTH].min(initial=float("inf")) < float("inf")

    usual: _Ways = {}
    repaired: list[_Ways] = [{} for _ in outages]
    protected = set[FlowKey]()
    for first in range(0, len(places), _FLOWS_AT_ONCE):
        some = {place.claim.key: place for place in places[first : first + _FLOWS_AT_ONCE]}
        batch = dataclasses.replace(plan, placement=some)
        protected.update(key for key, place in some.items() if is_protected(batch, place))
        if has_limits:
            walker = _Walker(batch, layout, listed)
            usual |= walker.usual
            for ways, outage in zip(repaired, outages, strict=True):
                ways |= walker.ways_after(outage)

    judge = _Judge(plan, listed, usual, protected)
    cases = [judge.case(Outage([]), usual), *map(judge.case, outages, repaired)]
    asking = [p.claim.key for p in places if p.claim.key.policy and problem.places_flows]
    unprotected = set(asking) - protected
    return RoomFindings(
        [case for case in cases if case["links"]],
        [flow.name for key, flow in listed.items() if key in unprotected],
    )


class _Walker:
    """Follows the packets of a plan's flows."""

    def __init__(self, plan: Plan, layout: Layout, listed: Mapping[FlowKey, FlowSpec]) -> None:
        self._places, self._listed, self._network = plan.placement, listed, plan.problem.network
        self._tracer = Tracer.with_flows(plan, layout.hosts)
        self._priority = plan.problem.variant.headers.qroute.field("priority")
        network = self._network
        exits = zip(network.src.tolist(), network.port.tolist(), strict=True)
        self._arc_at = {place: arc for arc, place in enumerate(exits)}
        self.usual = {key: list(self._walk(place)) for key, place in self._places.items()}
        self._crossing = defaultdict[int, list[FlowKey]](list)  # by link
        for key, uses in self.usual.items():
            for use in uses:
                self._crossing[int(network.link[use.arc])].append(key)

    def ways_after(self, outage: Outage) -> _Ways:
        """Those of the flows that meet it."""
        hit = dict.fromkeys(key for link in outage.links for key in self._crossing[link])
        if hit:
            self._tracer.set_down(outage.links)
        return {key: list(self._walk(self._places[key])) for key in hit}

    def _walk(self, place: Place) -> Iterator[_Use]:
        claim, network, field = place.claim, self._network, self._priority
        flow, ports = self._listed[claim.key], (claim.key.src_port, claim.key.dst_port)
        made = udp_frame(flow.src, flow.dst, GATEWAY_MAC, claim.key.policy, _IP_BYTES, ports)
        frame = made[:_PROTOCOL_AT] + bytes([claim.key.protocol]) + made[_PROTOCOL_AT + 1 :]
        router, port = claim.src, flow.src.port
        for _ in range(len(network.src) + 1):  # a loop is a finding of the other check
            sent = self._tracer.pipeline.run(router, port, frame).sent
            arc = self._arc_at.get((router, sent[0][0])) if sent else None
            if arc is None or self._tracer.dead[arc]:
                return
            frame = sent[0][1]
            up_to_priority = int.from_bytes(frame[: ETHERNET_BYTES + field.last_byte + 1])
            priority = (up_to_priority >> field.shift) % (1 << field.bits)
            mbps = claim.mbps * (1 + (len(frame) - _IP_BYTES) / claim.size)
            yield _Use(claim, arc, mbps, priority)
            router, port = int(network.dst[arc]), int(network.peer_port[arc])


class _Judge:
    """Adds up what the flows put on each arc."""

    def __init__(
        self, plan: Plan, listed: Mapping[FlowKey, FlowSpec], usual: _Ways, protected: set[FlowKey]
    ) -> None:
        self._network, self._listed, self._protected = plan.problem.network, listed, protected
        self._usual = _by_arc(usual)
        self._promised = {key for key, place in plan.placement.items() if place.is_promised}

    def case(self, outage: Outage, moved: _Ways) -> dict[str, Any]:
        """`moved` has the ways of the flows that meet the outage; without one, of all flows."""
        network, links = self._network, []
        for arc, newcomers in sorted(_by_arc(moved).items()):
            uses = newcomers + [use for use in self._usual[arc] if use.claim.key not in moved]
            mbps, load_mbps = float(network.values[arc, BANDWIDTH]), _peak_mbps(uses)
            is_news = not outage.links or load_mbps > _peak_mbps(self._usual[arc]) + _ROUNDING_MBPS
            if load_mbps <= mbps + _ROUNDING_MBPS or not is_news:
                continue
            # Only a protected flow has been promised room after it has met a failure.
            exposed = moved.keys() - self._protected if outage.links else set()
            promised = [
                u for u in uses if u.claim.key in self._promised and u.claim.key not in exposed
            ]
            links.append(
                {
                    "link": list(network.ends(arc)),
                    "bandwidth_mbps": mbps,
                    "load_mbps": round(load_mbps, 6),
                    "flows": self._names(uses),
                    "harmed": self._names([u for u in promised if _is_crowded(u, uses, mbps)]),
                }
            )
        return {
            "failed": network.link_ends(outage.links),
            "failed_router": outage.router,
            "failed_group": outage.group,
            "links": links,
        }

    def _names(self, uses: Sequence[_Use]) -> list[str]:
        return sorted({self._listed[use.claim.key].name for use in uses})


def _by_arc(ways: _Ways) -> defaultdict[int, list[_Use]]:
    found = defaultdict[int, list[_Use]](list)
    for uses in ways.values():
        for use in uses:
            found[use.arc].append(use)
    return found


def _peak_mbps(uses: Sequence[_Use], start_s: float = 0.0, end_s: float = float("inf")) -> float:
    """The most that these flows send at once, within a time."""
    during = [use for use in uses if use.claim.start_s < end_s and start_s < use.claim.end_s]
    steps = [(use.claim.start_s, use.mbps) for use in during]
    steps += [(use.claim.end_s, -use.mbps) for use in during]
    load_mbps = peak_mbps = 0.0
    for _, change_mbps in sorted(steps):
        load_mbps += change_mbps
        peak_mbps = max(peak_mbps, load_mbps)
    return peak_mbps


def _is_crowded(own: _Use, uses: Sequence[_Use], mbps: float) -> bool:
    """Whether others, of its priority or above, take the room of a flow that has a policy."""
    rivals = [use for use in uses if use.priority >= own.priority]
    load_mbps = _peak_mbps(rivals, own.claim.start_s, own.claim.end_s)
    return bool(own.claim.key.policy) and own.mbps <= mbps < load_mbps - _ROUNDING_MBPS
