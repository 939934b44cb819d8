"""What a user's own algorithm is given, and how its answer is read."""

import itertools
import time
from collections.abc import Hashable, Sequence
from typing import Any

from numpy.typing import NDArray

from qroute.controlplane.paths.catalogue import Algorithm
from qroute.controlplane.plugins import users_code
from qroute.support.errors import InputError


class UsersGraph:
    """A `Finder`'s arrays as a frozen networkx `MultiDiGraph`. An edge's key is its arc."""

    def __init__(
        self,
        nodes: Sequence[Hashable],
        tail: NDArray,
        head: NDArray,
        metrics: NDArray,
        names: Sequence[str],
    ) -> None:
        import networkx  # slow to import

        self._nodes, self._tail, self._head, self._names = nodes, tail, head, names
        self._graph = networkx.MultiDiGraph()
        self._graph.add_nodes_from(nodes)
        for arc, values in enumerate(metrics.tolist()):
            attributes = dict(zip(("cost", *names), values, strict=True))
            self._graph.add_edges_from([(nodes[tail[arc]], nodes[head[arc]], arc, attributes)])
        networkx.freeze(self._graph)

    def ask(
        self, algorithm: Algorithm, source: int, target: int, bounds: Sequence[float]
    ) -> tuple[list[list[int]] | None, float]:
        """For each hop of its path, the arcs that it may take, or None; and the seconds it took."""
        ends = self._nodes[source], self._nodes[target]
        by_name = dict(zip(self._names, bounds, strict=True))
        with users_code(f"the algorithm {algorithm.name}", algorithm.function):
            started = time.perf_counter()
            given = algorithm.function(self._graph, *ends, by_name)
            seconds = time.perf_counter() - started
        return None if given is None else self._read(algorithm.name, given, source, target), seconds

    def _read(self, name: str, given: Any, source: int, target: int) -> list[list[int]]:
        """`given` lists nodes, or edges as (from, to, key)."""
        graph, fault = self._graph, f"the algorithm {name} returned {str(given)[:200]}, which"
        try:
            steps = list(given)
            if all(step in graph for step in steps):
                hops = [list(graph[a][b]) for a, b in itertools.pairwise(steps)]
            else:
                hops = [[key] for a, b, key in steps if graph[a][b][key]]
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{fault} is not a list of adjacent nodes, or of edges") from None
        tails, heads = ([int(ends[hop[0]]) for hop in hops] for ends in (self._tail, self._head))
        if [source, *heads] != [*tails, target] or len({source, *heads}) <= len(hops):
            raise InputError(f"{fault} is not a simple path from the source to the target")
        return hops
