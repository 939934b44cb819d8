"""Admits and releases flows. No answer of the solver counts until the closed formulas agree."""

import dataclasses
import heapq
import math
from collections.abc import Mapping

from qroute.controlplane.reservation.latency import Bucket, Held, Links
from qroute.controlplane.reservation.program import Task, solve
from qroute.model.network import Network
from qroute.support.errors import InputError

_ROUNDING = 1e-12


def distances(
    network: Network, length: Mapping[int, float], root: int, backward: bool = False
) -> tuple[list[float], list[int]]:
    """Over the arcs that have a length: each router's distance, and its arc towards `root`."""
    near, far = (network.dst, network.src) if backward else (network.src, network.dst)
    arcs_at: dict[int, list[int]] = {}
    for arc in length:
        arcs_at.setdefault(near.item(arc), []).append(arc)
    found = [math.inf] * len(network.routers)
    by_arc = [-1] * len(network.routers)
    heap = [(0.0, root, -1)]
    while heap:
        distance, router, arc = heapq.heappop(heap)
        if found[router] == math.inf:
            found[router], by_arc[router] = distance, arc
            for onward in arcs_at.get(router, ()):
                heapq.heappush(heap, (distance + length[onward], far.item(onward), onward))
    return found, by_arc


def shortest(
    network: Network, length: Mapping[int, float], src: int, dst: int
) -> tuple[list[int], dict[int, float]]:
    """The shortest path, if any, and for each arc the length of the shortest through it."""
    there, _ = distances(network, length, src)
    (rest, onward), path = distances(network, length, dst, backward=True), []
    while onward[src] >= 0:
        path.append(onward[src])
        src = network.dst.item(onward[src])
    return path, {
        arc: there[network.src[arc]] + step + rest[network.dst[arc]] for arc, step in length.items()
    }


class Book:
    """`slack` is the paper's ε: a new flow gets rates for a deadline that much tighter."""

    def __init__(self, links: Links, slack: float = 0.0, equal_rates: bool = False) -> None:
        if not 0 <= slack < 1:
            raise InputError("the slack must be at least 0% and below 100%")
        self.links, self._slack, self._equal_rates = links, slack, equal_rates

    def cost(self, flow: Held) -> float:
        """Each arc's cost times the rate held there, in all."""
        return sum(self.links.cost[arc] * rate for arc, rate in flow.rates_mbps.items())

    def admit(self, src: int, dst: int, bucket: Bucket) -> Held | None:
        """Hold the cheapest rates under which no flow can be late; None if there are none."""
        if src == dst:
            raise InputError("a reservation needs two different routers")
        if not (bucket.rate_mbps > 0 and bucket.deadline_ms > 0):
            raise InputError("the rate and the deadline must be above zero")
        if flow := self._cheapest(src, dst, bucket):
            for arc in flow.rates_mbps:
                self.links.users[arc].append(flow)
        return flow

    def release(self, flow: Held) -> None:
        """Give a flow's rates back."""
        for arc in flow.rates_mbps:
            self.links.users[arc].remove(flow)

    def _cheapest(self, src: int, dst: int, bucket: Bucket) -> Held | None:
        """Arcs that no path in time, or none cheaper than a quick guess, can use are left out."""
        links, network = self.links, self.links.network
        tight = dataclasses.replace(bucket, deadline_ms=bucket.deadline_ms * (1 - self._slack))
        free = self._open_arcs(src, dst, bucket)
        fixed = {arc: links.fixed_ms(arc, len(links.users[arc])) for arc in free}
        at_best = {a: fixed[a] + links.rated_ms(a, free[a], links.least_rate_mbps(a)) for a in free}
        quickest, through_ms = shortest(network, at_best, src, dst)
        late = {
            a: through_ms[a] + bucket.burst_kbit / free[a] > tight.deadline_ms * (1 + _ROUNDING)
            for a in free
        }
        costs = {arc: links.cost[arc] for arc in free if not late[arc]}
        cheapest, through_cost = shortest(network, costs, src, dst)
        if not cheapest:
            return None
        guesses = (self._fit(bucket, dict.fromkeys(p, 1.0), free) for p in (cheapest, quickest))
        best = min(filter(None, guesses), key=self.cost, default=None)
        ceiling = self.cost(best) * (1 + 1e-9) if best else math.inf
        most = {
            arc: min(free[arc], ceiling / cost if cost else math.inf)
            for arc, cost in costs.items()
            if through_cost[arc] < math.inf and bucket.rate_mbps * through_cost[arc] <= ceiling
        }
        to_go_ms = distances(network, {arc: fixed[arc] for arc in most}, dst, backward=True)[0]
        task, excluded = Task(src, dst, tight, most, to_go_ms, self._equal_rates), list[list[int]]()
        while to_go_ms[src] < tight.deadline_ms and (rates := solve(links, task, excluded)):
            if found := self._fit(bucket, rates, free):
                return best if best and self.cost(best) < self.cost(found) else found
            excluded.append(list(rates))
        return best

    def _open_arcs(self, src: int, dst: int, bucket: Bucket) -> dict[int, float]:
        """What is free on each arc that has the flow's rate, and whose flows can bear one more."""
        links, free = self.links, {}
        arcs = range(len(links.users))
        spare_ms = {
            f: f.bucket.deadline_ms - links.worst_case_ms(f) for f in links.affected_by(arcs)
        }
        for arc in arcs:
            packet_ms = links.mtu_kbit / links.speed_mbps[arc]
            if (
                links.free_mbps(arc) >= bucket.rate_mbps * (1 - _ROUNDING)
                and links.network.dst[arc] != src
                and links.network.src[arc] != dst
                and all(spare_ms.get(flow, math.inf) >= packet_ms for flow in links.users[arc])
            ):
                free[arc] = max(links.free_mbps(arc), bucket.rate_mbps)
        return free

    def _fit(
        self, bucket: Bucket, rates: Mapping[int, float], free: Mapping[int, float]
    ) -> Held | None:
        """The least multiple of these rates that keeps every deadline. No delay grows with them."""
        links, narrowest = self.links, min(free[arc] for arc in rates)
        others = links.affected_by(list(rates))

        def scaled(factor: float) -> Held | None:
            flow = Held(bucket, {})
            for arc, rate in rates.items():
                most = narrowest if self._equal_rates else free[arc]
                wanted = factor * (1 if self._equal_rates else rate)
                flow.rates_mbps[arc] = min(max(wanted, bucket.rate_mbps), most)
            in_time = links.worst_case_ms(flow) <= bucket.deadline_ms * (1 - self._slack) and all(
                links.worst_case_ms(other, flow) <= other.bucket.deadline_ms for other in others
            )
            return flow if in_time else None

        low, high = 1e-12, 1e12
        if lowest := scaled(low):
            return lowest
        best = scaled(high)
        while best and high > low * (1 + 1e-9):
            middle = math.sqrt(low * high)
            low, high, best = (
                (low, middle, flow) if (flow := scaled(middle)) else (middle, high, best)
            )
        return best
