"""`best_effort: balanced`: spreads best-effort flows over the room that the others leave.

It runs once every other flow has its place, and those know nothing of it. The largest flow goes
first. Each takes its shared route while that is lightly used, and otherwise the way that adds the
least to the cost of congestion (see `room/spare.py`). Then flows on crowded arcs look for a better
way, in a few rounds. A flow that has a way moves only for a large gain, and the rates are the
announced ones, not measured. So placing the same flows again moves none.
"""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence

from qroute.controlplane.planner.claims import Arcs, Claim, FlowKey, Load, Place, Placement
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.controlplane.planner.room.spare import Spare
from qroute.controlplane.planner.shared_route import shared_route

_LEAD_S = 2.0  # best effort makes way this long before a listed flow with a policy starts
_ROUNDS = 8
_WORTH_MOVING, _WORTH_CHOOSING = 0.75, 0.98  # of its way's price: for a flow that had it, or not
_GREEDY_SHARE = 0.5  # of the thinnest link of its shared route, for TCP without a rate
_MOST_OF_TABLE = 0.5  # pins leave the rest of a router's `flows` to flows with a policy


def without_balanced(problem: Problem, load: Load) -> Load:
    """The flows that are placed first."""
    if not problem.balances:
        return load
    return load._replace(claims=tuple(c for c in load.claims if not problem.is_balanced(c)))


def balance(plan: Plan, load: Load, others: Placement, earlier: Plan | None) -> Placement:
    """The places of the balanced flows of `load`, given those of the `others`."""
    claims = {claim.key: claim for claim in load.claims if plan.problem.is_balanced(claim)}
    if not claims:
        return {}
    balancer = _Balancer(plan, load, others.values(), earlier.placement if earlier else {})

    def start_s(claim: Claim) -> float:
        return max(claim.start_s, load.now_s)

    for time_s, together in itertools.groupby(sorted(claims.values(), key=start_s), start_s):
        balancer.advance(time_s)
        balancer.place(list(together))
    return balancer.places


def needs_balancing(plan: Plan, now: Load) -> bool:
    """Whether any flow has started or ended since the plan, and a balanced one is crowded."""
    problem, then = plan.problem, plan.problem.load
    if not problem.balances:
        return False
    places = plan.placement.values()
    times_s = (t for p in places for t in (_counts_from_s(problem, p.claim), p.claim.end_s))
    if not any(then.now_s < time_s <= now.now_s for time_s in times_s):
        return False
    spare = Spare(problem, now)
    present = [p for p in places if _counts_from_s(problem, p.claim) <= now.now_s < p.claim.end_s]
    for place in present:
        _count(spare, problem, place)
    return any(problem.is_balanced(p.claim) and spare.is_crowded(p.arcs) for p in present)


def _counts_from_s(problem: Problem, claim: Claim) -> float:
    return claim.start_s - (0 if problem.is_balanced(claim) else _LEAD_S)


def _wire_mbps(spare: Spare, problem: Problem, place: Place) -> float:
    """What a flow is expected to send. An unpaced transfer takes whatever its way gives it."""
    claim = place.claim
    mbps = claim.rate_mbps or claim.mbps
    if not mbps and claim.pattern == "tcp":
        return _GREEDY_SHARE * spare.thinnest_mbps(place.arcs)
    return mbps * (1 + problem.variant.headers.overhead_bytes(place.pinned) / claim.size)


def _count(spare: Spare, problem: Problem, place: Place, sign: int = 1) -> None:
    """Under FIFO, a flow that is turned away sends nothing into the network."""
    has_policy = bool(place.claim.key.policy)
    if place.admitted or place.pinned or problem.by_priority or not has_policy:
        spare.add(place.arcs, _wire_mbps(spare, problem, place), has_policy, sign)


class _Balancer:
    """It goes through time, and places the flows that start together."""

    def __init__(self, plan: Plan, load: Load, others: Iterable[Place], before: Placement) -> None:
        self.places: dict[FlowKey, Place] = {}
        self._plan, self._problem, self._before = plan, plan.problem, before
        self._spare, self._metrics = Spare(plan.problem, load), plan.problem.network.metrics
        self._coming = sorted(others, key=lambda place: -place.claim.start_s)
        self._others = {place.claim.key: place for place in self._coming}
        self._endings: list[tuple[float, FlowKey]] = []
        self._shared_routes: dict[tuple[int, int], Arcs] = {}
        table_size = plan.problem.variant.program.schema.tables["flows"].size
        self._most_entries = _MOST_OF_TABLE * table_size
        self._entries = Counter(place.claim.src for place in self._coming)  # by router

    def advance(self, time_s: float) -> None:
        """Count the other flows that have started by then, and none that has ended."""
        while self._coming and _counts_from_s(self._problem, self._coming[-1].claim) <= time_s:
            place = self._coming.pop()
            _count(self._spare, self._problem, place)
            heapq.heappush(self._endings, (place.claim.end_s, place.claim.key))
        while self._endings and self._endings[0][0] <= time_s:
            _, key = heapq.heappop(self._endings)
            _count(self._spare, self._problem, self.places.get(key) or self._others[key], -1)

    def place(self, claims: Sequence[Claim]) -> None:
        """Flows keep the ways that they had, if those work, until a round finds them crowded."""
        claims = sorted(claims, key=lambda claim: -(claim.rate_mbps or claim.mbps))
        kept = set()
        for claim in claims:
            heapq.heappush(self._endings, (claim.end_s, claim.key))
            if (way := self._earlier_way(claim)) and self._may_take(claim, way):
                self._take(claim, way)
                kept.add(claim.key)
        for claim in claims:
            if claim.key not in kept:
                self._take(claim, self._best_way(claim, self._shared(claim), _WORTH_CHOOSING))
        for _ in range(_ROUNDS):
            moves = sum(
                self._improve(claim, _WORTH_MOVING if claim.key in kept else _WORTH_CHOOSING)
                for claim in claims
            )
            if not moves:
                break

    def _earlier_way(self, claim: Claim) -> Arcs:
        old = self._before.get(claim.key)
        return old.arcs if old and self._spare.up[list(old.arcs)].all() else ()

    def _improve(self, claim: Claim, worth: float) -> bool:
        """Returns whether the flow moved."""
        place = self.places[claim.key]
        is_crowded = self._spare.is_crowded(place.arcs)
        if not (is_crowded or place.pinned):
            return False
        _count(self._spare, self._problem, place, -1)
        self._entries[claim.src] -= place.pinned
        self._take(claim, self._best_way(claim, place.arcs, worth if is_crowded else 0))
        return self.places[claim.key].arcs != place.arcs

    def _best_way(self, claim: Claim, way: Arcs, worth: float) -> Arcs:
        """For a flow that is not counted: another than `way` must cost under `worth` of that."""
        shared = self._shared(claim)
        mbps = _wire_mbps(self._spare, self._problem, Place(claim, shared, True, True))
        if not mbps or self._spare.is_light(shared, mbps):
            return shared
        if not worth:
            return way
        prices = self._spare.prices(mbps, shared)
        best = self._spare.cheapest(prices, claim.src, claim.dst)
        is_better = prices[list(best)].sum() < worth * prices[list(way)].sum()
        return best if best and is_better and self._may_take(claim, best) else way

    def _may_take(self, claim: Claim, way: Arcs) -> bool:
        return way == self._shared(claim) or self._entries[claim.src] < self._most_entries

    def _take(self, claim: Claim, way: Arcs) -> None:
        place = Place(claim, way, pinned=way != self._shared(claim), admitted=True)
        self.places[claim.key] = place
        self._entries[claim.src] += place.pinned
        _count(self._spare, self._problem, place)

    def _shared(self, claim: Claim) -> Arcs:
        """Empty if there is none."""
        if (ends := (claim.src, claim.dst)) not in self._shared_routes:
            entries = self._plan.entries[claim.policy][claim.dst]
            route = shared_route(self._problem.network, self._metrics, entries, *ends)
            self._shared_routes[ends] = route or ()
        return self._shared_routes[ends]
