"""What a user's own algorithm is given, and how its answer is read."""

import functools
import itertools
from typing import TYPE_CHECKING, Any

from qroute.support.errors import InputError

if TYPE_CHECKING:
    from qroute.controlplane.paths.finder import Finder


@functools.lru_cache(4)
def as_networkx(finder: "Finder") -> Any:
    """A frozen `MultiDiGraph`. An edge's key is its arc."""
    import networkx

    graph, nodes = networkx.MultiDiGraph(), finder.nodes
    graph.add_nodes_from(nodes)
    for arc, values in enumerate(finder.metrics.tolist()):
        attributes = dict(zip(("cost", *finder.names), values, strict=True))
        graph.add_edges_from([(nodes[finder.tail[arc]], nodes[finder.head[arc]], arc, attributes)])
    return networkx.freeze(graph)


def read_answer(
    finder: "Finder", name: str, given: Any, source: int, target: int
) -> list[list[int]] | None:
    """The arcs that each hop may take. `given` lists nodes, or edges as (from, to, key)."""
    if given is None:
        return None
    graph, fault = as_networkx(finder), f"the algorithm {name} returned {str(given)[:200]}, which"
    try:
        steps = list(given)
        if all(step in graph for step in steps):
            hops = [list(graph[a][b]) for a, b in itertools.pairwise(steps)]
        else:
            hops = [[key] for a, b, key in steps if graph[a][b][key]]
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{fault} is not a list of adjacent nodes, or of edges") from None
    tails, heads = ([int(ends[hop[0]]) for hop in hops] for ends in (finder.tail, finder.head))
    if [source, *heads] != [*tails, target] or len({source, *heads}) <= len(hops):
        raise InputError(f"{fault} is not a simple path from the source to the target")
    return hops
