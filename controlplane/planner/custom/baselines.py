"""What IP networks do today. Each is written as a user's planner would be, and ignores the policy.

`metric` says what the IGP adds up along a path: the links' `cost`, or their `delay`. Where several
next hops are equally short, a router turns to the others when one fails. Only `ecmp` spreads its
flows over them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import networkx as nx

from qroute.model.policy import Policy

Ways = dict[str, list[str | list[str]]]
Weight = Callable[[str, str, dict[str, Any]], float]  # of a link, as networkx asks for it
_ROUNDING = 1e-12  # so that two sums of the same costs count as equal

_WEIGHTS: dict[str, Weight] = {
    "cost": lambda src, dst, link: link["cost"],
    # In whole microseconds. An IGP's metric is at least 1, so hops count where there is no delay.
    "delay": lambda src, dst, link: max(round(1000 * link["delay_ms"]), 1),
}


def spf(graph: nx.DiGraph, policy: Policy, destination: str, metric: str = "cost") -> Ways:
    """Shortest path first, as in OSPF and IS-IS.

    A router that has lost all its shortest next hops drops packets until the next plan.
    """
    return {router: [*hops] for router, hops in _next_hops(graph, destination, metric).items()}


def ecmp(
    graph: nx.DiGraph, policy: Policy, destination: str, metric: str = "cost"
) -> dict[str, dict[str, int]]:
    """Equal-cost multipath: `spf`, with flows spread over all shortest next hops.

    Each link gets an equal share, so a neighbour counts once for each of its parallel links.
    """
    return {
        router: {hop: graph[router][hop]["links"] for hop in hops}
        for router, hops in _next_hops(graph, destination, metric).items()
    }


def lfa(graph: nx.DiGraph, policy: Policy, destination: str, metric: str = "cost") -> Ways:
    """Loop-free alternates (Atlas and Zinin, RFC 5286).

    Router S reaches D by the next hop E. Another neighbour N is an alternate if its own shortest
    paths to D do not return to S. It is downstream if it is nearer to D than S is, and
    node-protecting if those paths avoid E too:

        distance(N, D) < distance(N, S) + distance(S, D)        (Inequality 1: loop-free)
        distance(N, D) < distance(S, D)                         (Inequality 2: downstream)
        distance(N, D) < distance(N, E) + distance(E, D)        (Inequality 3: node-protecting)

    S prefers a node-protecting alternate, as section 3.6 asks; then one that avoids the link's risk
    groups; then a downstream one; then the shortest. The groups come first unless routers are
    protected. Some routers have no alternate.
    """
    return _loop_free_alternates(graph, destination, metric)


def ti_lfa(graph: nx.DiGraph, policy: Policy, destination: str, metric: str = "cost") -> Ways:
    """Topology-independent LFA, with link, node and SRLG protection.

    The backup is the post-convergence path: the one that SPF will choose once the link is gone, and
    with it the links that share a risk group, and the next hop if routers are protected. Where no
    such path exists, it gives up the groups, or else the next hop, or else both. It travels as a
    port stack, in place of adjacency segments. Only a bridge has no backup.
    """
    return _post_convergence_paths(graph, destination, metric)


def _is_shorter(length: float, other: float) -> bool:
    return length < other * (1 - _ROUNDING)


# All policies ask in turn for one destination, so each cached function keeps its last answer.


@functools.lru_cache(1)
def _next_hops(graph: nx.DiGraph, destination: str, metric: str) -> dict[str, list[str]]:
    """Each router's next hop, and then the others that are as short."""
    weight = _WEIGHTS[metric]
    left, paths = nx.single_source_dijkstra(graph.reverse(copy=False), destination, weight=weight)
    next_hops = {}
    for router in graph:
        if router == destination or router not in left:
            continue
        next_hops[router] = hops = [paths[router][-2]]
        for neighbour, link in graph[router].items():
            onward = left.get(neighbour, math.inf)
            is_longer = _is_shorter(left[router], weight(router, neighbour, link) + onward)
            # Across a link that costs nothing, two routers would each take the other.
            is_nearer = _is_shorter(onward, left[router])
            if is_nearer and not is_longer and neighbour != hops[0]:
                hops.append(neighbour)
    return next_hops


class _LinkStates:
    """What every router of a link-state IGP can work out about the others."""

    def __init__(self, graph: nx.DiGraph, metric: str) -> None:
        self._graph, self._weight = graph, _WEIGHTS[metric]
        self._distances = dict(nx.all_pairs_dijkstra_path_length(graph, weight=self._weight))
        self._links_of: dict[str, list[tuple[str, str]]] = {}  # by risk group
        for src, dst, groups in graph.edges(data="risk_groups"):
            for group in groups:
                self._links_of.setdefault(group, []).append((src, dst))

    def length(self, src: str, dst: str) -> float:
        """That of the link between two neighbours."""
        return self._weight(src, dst, self._graph[src][dst])

    def distance(self, src: str, dst: str) -> float:
        """The length of the shortest path; infinite if there is none."""
        return float(self._distances[src].get(dst, math.inf))

    def avoids_router(self, src: str, dst: str, router: str) -> bool:
        """Whether there is a path from `src` to `dst`, and no shortest one passes `router`."""
        through = self.distance(src, router) + self.distance(router, dst)
        return _is_shorter(self.distance(src, dst), through)

    def avoids_groups(self, src: str, dst: str, groups: frozenset[str]) -> bool:
        """Whether no shortest path from `src` to `dst` crosses a link of these risk groups."""
        across = (
            self.distance(src, near) + self.length(near, far) + self.distance(far, dst)
            for group in groups
            for near, far in self._links_of[group]
        )
        return _is_shorter(self.distance(src, dst), min(across, default=math.inf))


_link_states = functools.lru_cache(1)(_LinkStates)


@functools.lru_cache(1)
def _loop_free_alternates(graph: nx.DiGraph, destination: str, metric: str) -> Ways:
    igp = _link_states(graph, metric)
    ways: Ways = {}
    for router, (next_hop, *as_short) in _next_hops(graph, destination, metric).items():
        alternates = [
            neighbour
            for neighbour in graph[router]
            if neighbour != next_hop and igp.avoids_router(neighbour, destination, router)
        ]
        merit = functools.partial(_merit, graph, igp, router, next_hop, destination)
        best = [max(alternates, key=merit)] if alternates else []
        ways[router] = [next_hop, *best, *as_short]
    return ways


def _merit(
    graph: nx.DiGraph, igp: _LinkStates, router: str, next_hop: str, destination: str, other: str
) -> tuple[float, ...]:
    """What speaks for the alternate `other`, with what matters most first."""
    groups = graph[router][next_hop]["risk_groups"]
    leaves_safely = groups.isdisjoint(graph[router][other]["risk_groups"])
    protects_groups = leaves_safely and igp.avoids_groups(other, destination, groups)
    protects_node = igp.avoids_router(other, destination, next_hop)
    onward = igp.distance(other, destination)
    is_downstream = _is_shorter(onward, igp.distance(router, destination))
    length = igp.length(router, other) + onward
    if graph.graph["protect"] == "routers":
        return protects_node, protects_groups, is_downstream, -length
    return protects_groups, protects_node, is_downstream, -length


@functools.lru_cache(1)
def _post_convergence_paths(graph: nx.DiGraph, destination: str, metric: str) -> Ways:
    ways: Ways = {}
    for router, (next_hop, *as_short) in _next_hops(graph, destination, metric).items():
        ways[router] = [next_hop]
        for failure in _failures(graph, router, next_hop, destination):
            weight = functools.partial(failure.weigh, _WEIGHTS[metric])
            try:
                path = nx.shortest_path(graph, router, destination, weight=weight)
            except nx.NetworkXNoPath:
                continue
            ways[router].append(path)
            break
        ways[router] += as_short
    return ways


class _Failure(NamedTuple):
    """What a backup avoids."""

    link: tuple[str, str]
    router: str | None
    groups: frozenset[str]

    def weigh(self, weight: Weight, src: str, dst: str, link: dict[str, Any]) -> float | None:
        """networkx leaves out a link whose weight is None."""
        is_dead = (src, dst) == self.link or dst == self.router or self.groups & link["risk_groups"]
        return None if is_dead else weight(src, dst, link)


def _failures(graph: nx.DiGraph, router: str, next_hop: str, destination: str) -> list[_Failure]:
    """What a dead link to the next hop may mean, from the most that a backup could avoid."""
    protects_node = graph.graph["protect"] == "routers" and next_hop != destination
    groups = graph[router][next_hop]["risk_groups"]
    return [
        _Failure((router, next_hop), dead_router, dead_groups)
        for dead_router in ([next_hop, None] if protects_node else [None])
        for dead_groups in ([groups, frozenset()] if groups else [groups])
    ]
