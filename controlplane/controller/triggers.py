"""Whether what the controller has measured is worth a new plan, and how soon."""

import enum
import functools
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.changes import arc_name, change, link_name
from qroute.controlplane.planner.balancing import needs_balancing
from qroute.controlplane.planner.claims import DEMANDS, LOAD, Load, Offered, used_mbps
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.planning import bandwidth_share
from qroute.model.network import BANDWIDTH, LOSS
from qroute.model.policy import UNBOUNDED

SMALL_CHANGE = 0.1  # of a link's own value
FIRST_HOLD_S = 2.0  # by then the counters have been read for a whole second of the new routes
_MOST_NAMED = 3  # links, in one line of the log
_LEAST_LOAD_MBPS = 0.01  # a few stray packets are no change of load


class Urgency(enum.IntEnum):
    """How soon a new plan is needed."""

    NONE = 0
    ROUTINE = 1  # at the next interval
    SOON = 2  # as soon as the last plan is old enough
    PROMPT = 3  # flows may be suffering
    NOW = 4


class Verdict(NamedTuple):
    """An urgency, with its reason for the controller's log."""

    urgency: Urgency
    reason: str = ""


class _Routes(NamedTuple):
    """One policy's routes, by destination."""

    carrying: NDArray  # (destinations, bytes): packed bits, for the arcs that the routes cross
    slack: NDArray  # (destinations, 3): the least that any route has left of each bound


class Triggers:
    """Compares observations with the plan in force."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    @functools.cached_property
    def _routes(self) -> dict[str, _Routes]:
        plan = self._plan
        return {
            name: _Routes(
                np.stack([entries.carrying for entries in row.values()]),
                plan.limits[name].bound
                - np.stack([entries.most_spent for entries in row.values()]),
            )
            for name, row in plan.entries.items()
            if row
        }

    @functools.cached_property
    def _used(self) -> dict[str, NDArray]:
        count = len(self._plan.problem.network.src)
        return {
            name: np.unpackbits(np.bitwise_or.reduce(routes.carrying), count=count).astype(bool)
            for name, routes in self._routes.items()
        }

    @functools.cached_property
    def _unsatisfied(self) -> bool:
        return any(self._plan.exceptions())

    def judge(self, now: Problem, placed: Plan) -> Verdict:
        """How soon the network as it is `now` needs new routes.

        `placed` has the plan's routes, and the flows as they have since been placed.
        """
        then, network = self._plan.problem, now.network
        if now.down != then.down:
            failed = now.down - then.down
            links = sorted(failed or then.down - now.down)
            names = ", ".join(link_name(network, link) for link in links[:_MOST_NAMED])
            if len(links) > _MOST_NAMED:
                names += f" and {len(links) - _MOST_NAMED} more"
            return Verdict(Urgency.NOW, f"{names} {'failed' if failed else 'returned'}")
        verdicts = self._by_metrics(now, placed), self._by_capacity(now), self._by_bandwidth(now)
        return max(verdicts, key=lambda verdict: verdict.urgency)

    def _said(self, now: Problem, amounts: NDArray) -> str:
        """The change of the arc and the metric that have the most of these amounts."""
        arc, column = map(int, np.unravel_index(amounts.argmax(), amounts.shape))
        old, new = (p.network.values[arc, column] for p in (self._plan.problem, now))
        return change(now.network, arc, column, old, new)

    def _by_metrics(self, now: Problem, placed: Plan) -> Verdict:
        before = self._plan.problem.network.metrics
        changed = (now.network.metrics - before) * ~now.network.arcs_of(now.down)[:, None]
        if not changed.any():
            return Verdict(Urgency.NONE)
        gain, is_worse = np.maximum(changed, 0), (changed > 0).any(axis=1)
        worse = np.flatnonzero(is_worse)
        for name, routes in self._routes.items():
            # The most that any route to a destination can have gained.
            crossed = routes.carrying[:, worse >> 3] >> (7 - (worse & 7)) & 1
            is_broken = crossed @ gain[worse] > np.maximum(routes.slack, 0)
            if is_broken.any():
                blamed = gain * self._used[name][:, None] * is_broken.any(axis=0)
                reason = f"{self._said(now, blamed)}, so a route may break the bounds of {name}"
                return Verdict(Urgency.PROMPT, reason)
        if len(worse) and (verdict := self._by_flows(now, placed, gain)).urgency:
            return verdict
        share = np.abs(changed) / np.maximum(before, 1)
        better = share * (changed < 0) * ~is_worse[:, None]
        if (better > SMALL_CHANGE).any() and (self._unsatisfied or _has_waiting_flows(placed)):
            return Verdict(Urgency.SOON, f"{self._said(now, better)}, which may help some traffic")
        if (share > SMALL_CHANGE).any():
            return Verdict(Urgency.ROUTINE, self._said(now, share))
        return Verdict(Urgency.NONE)

    def _by_flows(self, now: Problem, placed: Plan, gain: NDArray) -> Verdict:
        """A flow may have a path of its own, and its waits may need all that its bounds leave."""
        metrics, can_queue = now.network.metrics, np.isfinite(_capacity_mbps(now))
        worse = set(np.flatnonzero(gain.any(axis=1)).tolist())
        for place in placed.placement.values() if now.places_flows else ():
            if place.admitted and place.claim.route is None and not worse.isdisjoint(place.arcs):
                arcs, bound = list(place.arcs), placed.limits[place.claim.policy].bound
                is_tight = metrics[arcs].sum(axis=0) > bound
                is_tight[:LOSS] |= can_queue[arcs].any() & (bound[:LOSS] < UNBOUNDED)
                blamed = np.zeros_like(gain)
                blamed[arcs] = gain[arcs] * is_tight
                if blamed.any():
                    reason = f"so a flow may break the bounds of {place.claim.policy}"
                    return Verdict(Urgency.PROMPT, f"{self._said(now, blamed)}, {reason}")
        return Verdict(Urgency.NONE)

    def _by_capacity(self, now: Problem) -> Verdict:
        old, new = _capacity_mbps(self._plan.problem), _capacity_mbps(now)
        is_up = ~now.network.arcs_of(now.down)
        for urgency, arcs in ((Urgency.PROMPT, new < old), (Urgency.SOON, new > old)):
            if (arcs & is_up).any():
                arc = int((arcs & is_up).argmax())
                return Verdict(urgency, change(now.network, arc, BANDWIDTH, old[arc], new[arc]))
        return Verdict(Urgency.NONE)

    def _by_bandwidth(self, now: Problem) -> Verdict:
        """Share the bandwidth out as the planner would, among the routes as they are."""
        verdict, left_mbps = Verdict(Urgency.NONE), now.network.values[:, BANDWIDTH].copy()
        if np.isinf(left_mbps).all() and all(
            s.min(initial=1) >= 1 for s in self._plan.bandwidth_share.values()
        ):
            return verdict
        for policy in now.by_precedence():
            had, used = self._plan.usable(policy.name), self._used.get(policy.name, False)
            has = bandwidth_share(left_mbps, now.demand_mbps(policy)) >= 1
            if (lost := had & ~has & used).any():
                urgency = Urgency.PROMPT if now.places_flows else Urgency.SOON
                return Verdict(urgency, self._room_said(now, lost, "too little", policy.name))
            if (gained := has & ~had).any() and self._unsatisfied:
                return Verdict(Urgency.SOON, self._room_said(now, gained, "enough", policy.name))
            if (had != has).any():
                arcs, amount = (gained, "enough") if gained.any() else (had & ~has, "too little")
                verdict = Verdict(Urgency.ROUTINE, self._room_said(now, arcs, amount, policy.name))
            left_mbps -= used * now.charge_mbps(policy)
        return verdict

    def _room_said(self, now: Problem, arcs: NDArray, amount: str, policy: str) -> str:
        arc = int(arcs.argmax())
        old, new = (p.network.values[arc, BANDWIDTH] for p in (self._plan.problem, now))
        if old == new:  # it is the demand that has changed
            return f"{arc_name(now.network, arc)} has {amount} bandwidth for the flows of {policy}"
        return f"{_free_change(now, arc, old, new)}, which is {amount} for {policy}"


def _free_change(problem: Problem, arc: int, old_mbps: float, new_mbps: float) -> str:
    return change(problem.network, arc, BANDWIDTH, old_mbps, new_mbps, "free bandwidth")


def _has_waiting_flows(plan: Plan) -> bool:
    return not all(place.admitted for place in plan.placement.values())


class TrafficTriggers:
    """Compares the traffic with what a user's planner has read of it for the plan in force.

    A planner that reads the load changes it, and may want to undo its last plan each time. So while
    the load keeps changing, each plan is held twice as long as the last, up to `most_hold_s`.
    """

    def __init__(self, most_hold_s: float) -> None:
        self._hold_s, self._most_hold_s = FIRST_HOLD_S, max(most_hold_s, FIRST_HOLD_S)

    def judge(self, plan: Plan, now: Problem, age_s: float) -> Verdict:
        """`age_s` is the plan's. The caller must replan if this says that the load has changed."""
        if LOAD in plan.reads:
            if age_s >= 2 * self._hold_s:
                self._hold_s = FIRST_HOLD_S
            if age_s >= self._hold_s and _load_differs(plan.problem, now):
                self._hold_s = min(2 * self._hold_s, self._most_hold_s)
                return Verdict(Urgency.SOON, "the load changed")
        return _by_demands(plan, now) if DEMANDS in plan.reads else Verdict(Urgency.NONE)


def _capacity_mbps(problem: Problem) -> NDArray:
    measured = problem.load.capacity_mbps
    return problem.network.values[:, BANDWIDTH] if measured is None else measured


def _load_differs(then: Problem, now: Problem) -> bool:
    """By a part of a link's bandwidth or, where it has no limit, of the busiest link's load."""
    capacity = _capacity_mbps(now)
    old, new = (
        np.zeros(len(capacity)) if offered.load_mbps is None else offered.load_mbps
        for offered in (then.offered, now.offered)
    )
    scale = np.where(np.isinf(capacity), max(old.max(), new.max()), capacity)
    return bool((np.abs(new - old) > np.maximum(SMALL_CHANGE * scale, _LEAST_LOAD_MBPS)).any())


def _by_demands(plan: Plan, now: Problem) -> Verdict:
    """Flows count only by their policy and ends, so one may take another's place."""
    (old_flows, old_mbps), (flows, mbps) = _totals(plan.problem.offered), _totals(now.offered)
    other_flows = (flows - old_flows).total() + (old_flows - flows).total()
    other_mbps = [abs(mbps[key] - old_mbps[key]) for key in old_flows | flows]
    if not other_flows and np.allclose(other_mbps, 0):
        return Verdict(Urgency.NONE)
    is_large = (
        other_flows > SMALL_CHANGE * old_flows.total()
        or sum(other_mbps) > SMALL_CHANGE * sum(old_mbps.values())
        or max(other_mbps) > SMALL_CHANGE * _capacity_mbps(now).min()
        or not all(_has_route(plan, *key) for key in flows.keys() - old_flows.keys())
    )
    return Verdict(Urgency.SOON if is_large else Urgency.ROUTINE, "the demands changed")


_Ends = tuple[str, int, int]  # a policy, a source and a destination


def _totals(offered: Offered) -> tuple[Counter[_Ends], defaultdict[_Ends, float]]:
    """The number of flows, and their bandwidth."""
    flows, mbps = Counter[_Ends](), defaultdict[_Ends, float](float)
    for flow in offered.flows:
        flows[flow.policy, flow.src, flow.dst] += 1
        mbps[flow.policy, flow.src, flow.dst] += max(flow.mbps, flow.rate_mbps)
    return flows, mbps


def _has_route(plan: Plan, policy: str, src: int, dst: int) -> bool:
    """Or needs none: if only listed traffic is planned, no new plan would give it one."""
    if dst not in plan.entries[policy]:
        return True
    admitted = plan.admitted(policy, dst)
    return bool(admitted.all() or admitted[src])


def judge_load(plan: Plan, now: Load) -> Verdict:
    """Whether the flows must be placed again, though the routes are as good as they were."""
    then, places = plan.problem.load, plan.placement
    waiting = False
    for claim in now.claims:
        place = places.get(claim.key)
        if not place or (place.claim is not claim and place.claim != claim):
            is_early = claim.start_s > now.now_s
            return Verdict(Urgency.NOW, "flows will start" if is_early else "a flow started")
        if (place.is_demoted or not place.admitted) and place.arcs and claim.start_s <= now.now_s:
            waiting = True
    live = {claim.key for claim in now.claims}
    ended = [place for key, place in places.items() if key not in live]
    # A listed flow's entries can stay until the next batch, but nothing bounds those of others.
    if ended and (waiting or any(place.claim.end_s > now.now_s for place in ended)):
        return Verdict(Urgency.SOON, "a flow ended")
    if needs_balancing(plan, now):
        return Verdict(Urgency.SOON, "best effort crowds a link")
    if now.free_mbps is not None and (now.free_mbps != now.capacity_mbps).any():
        with_policy = (place for key, place in places.items() if key.policy)
        used = used_mbps(with_policy, len(now.free_mbps), now.now_s, plan.problem.variant.headers)
        was_free_mbps = _capacity_mbps(plan.problem) if then.free_mbps is None else then.free_mbps
        if (is_filled := (used > now.free_mbps) & (used <= was_free_mbps)).any():
            arc = int(is_filled.argmax())
            seen = _free_change(plan.problem, arc, was_free_mbps[arc], now.free_mbps[arc])
            return Verdict(Urgency.PROMPT, f"{seen}, since other traffic has filled it")
    return Verdict(Urgency.NONE)
