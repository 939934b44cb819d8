"""The exact search for the cheapest path that meets a policy."""

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.graph import Graph, Limits, fits
from qroute.controlplane.planner.search.labels import (
    ROUTER,
    Search,
    dominated,
    extend,
    settle,
    store,
    unwind,
)
from qroute.support.heap import drop_first, push
from qroute.support.jit import int64, kernel


@kernel
def cheapest_path(
    graph: Graph,
    limits: Limits,
    known: NDArray,
    least_weight: NDArray,
    lower: NDArray,
    source: int,
    s: Search,
) -> int:
    """The cheapest path within the limits, as far as the router where it joins a known one.

    No path from router u that fits is lighter than `least_weight[u]`, and one of that weight has
    the metrics `known[u]`. Returns the length in `s.path`, or -1 if there is none.
    """
    s.serial[0] += 1
    store(s, 0, (0, 0, 0), source, -1, -1)
    s.value[0] = 0.0
    size, labels, ceiling = push(s.heap, 0, 0.0, 0.0, 0), 1, np.inf
    while size:
        i = s.heap.item[0]
        size = drop_first(s.heap, size)
        u, spent, rest = s.label[i, ROUTER], s.label[i], known[s.label[i, ROUTER]]
        if fits(limits, spent[0] + rest[0], spent[1] + rest[1], spent[2] + rest[2]):
            return unwind(s, i)
        if not settle(s, i):
            continue
        for arc in range(graph.first[u], graph.first[u + 1]):
            v, weight = int64(graph.head[arc]), s.value[i] + graph.weight[arc]
            if weight + least_weight[v] >= ceiling or not limits.usable[arc]:
                continue
            delay, jitter, loss = extend(graph, limits, s, i, arc)
            if fits(limits, delay + known[v, 0], jitter + known[v, 1], loss + known[v, 2]):
                ceiling = weight + least_weight[v]
            elif not fits(
                limits, delay + lower[v, 0], jitter + lower[v, 1], loss + lower[v, 2]
            ) or dominated(s, v, delay, jitter, loss, weight):
                continue
            store(s, labels, (delay, jitter, loss), v, i, arc)
            s.value[labels] = weight
            size = push(s.heap, size, weight + least_weight[v], float(labels), labels)
            labels += 1
    return -1
