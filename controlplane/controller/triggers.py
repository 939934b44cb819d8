"""Whether what the controller has measured is worth a new plan, and how soon."""

import enum
import functools
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.balancing import needs_balancing
from qroute.controlplane.planner.claims import DEMANDS, LOAD, Load, Offered, used_mbps
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.planning import bandwidth_share
from qroute.model.network import BANDWIDTH

SMALL_CHANGE = 0.1  # of a link's own value
FIRST_HOLD_S = 2.0  # by then the counters have been read for a whole second of the new routes
_LEAST_LOAD_MBPS = 0.01  # a few stray packets are no change of load


class Urgency(enum.IntEnum):
    """How soon a new plan is needed."""

    NONE = 0
    ROUTINE = 1  # at the next interval
    SOON = 2  # as soon as the last plan is old enough
    NOW = 3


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

    def judge(self, now: Problem) -> Verdict:
        """How soon the network as it is `now` needs new routes."""
        then = self._plan.problem
        if now.down != then.down:
            return Verdict(
                Urgency.NOW, "a link failed" if now.down - then.down else "a link returned"
            )
        return max(self._by_metrics(now), self._by_bandwidth(now))

    def _by_metrics(self, now: Problem) -> Verdict:
        before = self._plan.problem.network.metrics
        change = (now.network.metrics - before) * ~now.network.arcs_of(now.down)[:, None]
        if not change.any():
            return Verdict(Urgency.NONE)
        worse = np.flatnonzero((change > 0).any(axis=1))
        for name, routes in self._routes.items():
            # The most that any route to a destination can have gained.
            crossed = routes.carrying[:, worse >> 3] >> (7 - (worse & 7)) & 1
            gained = crossed @ np.maximum(change[worse], 0)
            if (gained > np.maximum(routes.slack, 0)).any():
                return Verdict(Urgency.SOON, f"a route may break the bounds of {name}")
        large = np.abs(change) > SMALL_CHANGE * before
        if (large & (change < 0)).any() and self._unsatisfied:
            return Verdict(Urgency.SOON, "a link improved, and some pairs miss their policy")
        return Verdict(Urgency.ROUTINE if large.any() else Urgency.NONE, "links changed")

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
            if (had & ~has & used).any():
                return Verdict(Urgency.SOON, f"a link lacks the bandwidth for {policy.name}")
            if (has & ~had).any() and self._unsatisfied:
                return Verdict(
                    Urgency.SOON, "bandwidth came free, and some pairs miss their policy"
                )
            if (had != has).any():
                verdict = Verdict(Urgency.ROUTINE, "the available bandwidth changed")
            left_mbps -= used * now.charge_mbps(policy)
        return verdict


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
        if not place.admitted and place.arcs and claim.start_s <= now.now_s:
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
        was_free_mbps = np.inf if then.free_mbps is None else then.free_mbps
        if ((used > now.free_mbps) & (used <= was_free_mbps)).any():
            return Verdict(Urgency.SOON, "other traffic has filled a link")
    return Verdict(Urgency.NONE)
