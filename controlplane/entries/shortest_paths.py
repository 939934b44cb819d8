"""Entries for the example router, `p4src/examples/ecmp.p4`: all the cheapest paths to each host."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.entries.names import Names
from qroute.controlplane.entries.updates import INSERT, Update, update
from qroute.model.hosts import Attachment
from qroute.model.network import COST, Network

_FREE_LINK_COST = 1e-6  # a link that cost nothing would let packets go round for ever


class ShortestPaths:
    """By the links' costs, as the network is declared: these entries know of no failure."""

    def __init__(self, network: Network, hosts: Sequence[Attachment]) -> None:
        from scipy.sparse import csgraph, csr_array  # slow to import

        self._network, self._hosts = network, hosts
        costs = network.values[:, COST]
        self._costs = np.where(costs > 0, costs, _FREE_LINK_COST)
        # Of parallel arcs only the cheapest, since a sparse matrix would add them up.
        order = np.argsort(self._costs)
        ends = np.stack([network.dst, network.src])[:, order]
        ends, first = np.unique(ends, axis=1, return_index=True)
        reverse = csr_array((self._costs[order][first], tuple(ends)), (len(network.routers),) * 2)
        # By host, and by the router that the path starts from.
        self._distances = csgraph.dijkstra(reverse, indices=[host.router for host in hosts])

    def updates(self, router: int, names: Names) -> Iterator[Update]:
        """A route to each host that the router can reach, and the groups of ports that they use."""
        routes, next_hops = names.table("routes"), names.table("next_hops")
        groups: dict[tuple[int, ...], int] = {}
        for host, distances in zip(self._hosts, self._distances, strict=True):
            if host.router == router:
                action = "to_host", {"port": host.port, "mac": host.mac}
            elif ports := self._ports(router, distances):
                group = groups.setdefault(ports, len(groups))
                action = "to_group", {"group": group, "size": len(ports)}
            else:
                continue
            entry = names.entry(routes, [int(host.ip)], [action], 0)
            yield update(f"the route to {host.name}", INSERT, entry)
        for ports, group in groups.items():
            for member, port in enumerate(ports):
                entry = names.entry(next_hops, [group, member], [("to_port", [port])], 0)
                yield update(f"next hop {member} of group {group}", INSERT, entry)

    def _ports(self, router: int, distances: NDArray) -> tuple[int, ...]:
        network = self._network
        arcs = slice(network.first_arc[router], network.first_arc[router + 1])
        beyond = distances[network.dst[arcs]]
        is_cheapest = self._costs[arcs] + beyond <= distances[router] * (1 + 1e-12)
        return tuple(network.port[arcs][is_cheapest & (beyond < distances[router])].tolist())
