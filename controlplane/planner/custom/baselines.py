"""What IP networks do today. Each is written as a user's planner would be, and ignores the policy.

Link costs are the IGP's metrics.
"""

import functools
from typing import NamedTuple

import networkx as nx

from qroute.model.policy import Policy

Ways = dict[str, list[str | list[str]]]
_ROUNDING = 1e-12  # so that two sums of the same costs count as equal


def spf(graph: nx.DiGraph, policy: Policy, destination: str) -> Ways:
    """Shortest path first, as in OSPF and IS-IS. A failure drops packets until the next plan."""
    return {router: [next_hop] for router, next_hop in _next_hops(graph, destination).items()}


def lfa(graph: nx.DiGraph, policy: Policy, destination: str) -> Ways:
    """Loop-free alternates (Atlas and Zinin, RFC 5286), with link protection.

    A neighbour N is an alternate of S if its own shortest path to D does not return to S:

        distance(N, D) < distance(N, S) + distance(S, D)        (Inequality 1)

    S takes the alternate with the cheapest way on. Some routers have none.
    """
    return _loop_free_alternates(graph, destination)


def ti_lfa(graph: nx.DiGraph, policy: Policy, destination: str) -> Ways:
    """Topology-independent LFA, with link, node and SRLG protection.

    The backup is the post-convergence path: the one that SPF will choose once the link is gone, and
    with it the links that share a risk group, and the next hop if routers are protected. Where no
    such path exists, it gives up the groups, or else the next hop, or else both. It travels as a
    port stack, in place of adjacency segments. Only a bridge has no backup.
    """
    return _post_convergence_paths(graph, destination)


# All policies ask in turn for one destination, so each of these keeps its last answer.


@functools.lru_cache(1)
def _next_hops(graph: nx.DiGraph, destination: str) -> dict[str, str]:
    paths = nx.shortest_path(graph, target=destination, weight="cost")
    return {router: path[1] for router, path in paths.items() if router != destination}


@functools.lru_cache(1)
def _distances(graph: nx.DiGraph) -> dict[str, dict[str, float]]:
    return dict(nx.all_pairs_dijkstra_path_length(graph, weight="cost"))


@functools.lru_cache(1)
def _loop_free_alternates(graph: nx.DiGraph, destination: str) -> Ways:
    distance = _distances(graph)
    ways: Ways = {}
    for router, next_hop in _next_hops(graph, destination).items():
        costs = {}
        for neighbour, link in graph[router].items():
            onward = distance[neighbour].get(destination, float("inf"))
            by_router = (
                distance[neighbour].get(router, float("inf")) + distance[router][destination]
            )
            if neighbour != next_hop and onward < by_router * (1 - _ROUNDING):
                costs[neighbour] = link["cost"] + onward
        ways[router] = [next_hop, min(costs, key=costs.__getitem__)] if costs else [next_hop]
    return ways


@functools.lru_cache(1)
def _post_convergence_paths(graph: nx.DiGraph, destination: str) -> Ways:
    ways: Ways = {}
    for router, next_hop in _next_hops(graph, destination).items():
        ways[router] = [next_hop]
        for failure in _failures(graph, router, next_hop, destination):
            try:
                path = nx.shortest_path(graph, router, destination, weight=failure.cost)
            except nx.NetworkXNoPath:
                continue
            ways[router].append(path)
            break
    return ways


class _Failure(NamedTuple):
    """What a backup avoids."""

    link: tuple[str, str]
    router: str | None
    groups: frozenset[str]

    def cost(self, src: str, dst: str, link: dict) -> float | None:
        """networkx leaves out a link whose weight is None."""
        is_dead = (src, dst) == self.link or dst == self.router or self.groups & link["risk_groups"]
        return None if is_dead else link["cost"]


def _failures(graph: nx.DiGraph, router: str, next_hop: str, destination: str) -> list[_Failure]:
    """What a dead link to the next hop may mean, from the most that a backup could avoid."""
    protects_node = graph.graph["protect"] == "routers" and next_hop != destination
    groups = graph[router][next_hop]["risk_groups"]
    return [
        _Failure((router, next_hop), dead_router, dead_groups)
        for dead_router in ([next_hop, None] if protects_node else [None])
        for dead_groups in ([groups, frozenset()] if groups else [groups])
    ]
