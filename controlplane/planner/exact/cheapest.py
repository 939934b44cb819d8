"""The exact search for the cheapest path that meets a policy."""

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.labels import (
    ROUTER,
    Labels,
    begin_search,
    dominated,
    is_dominated,
    settle,
    store,
    unwind,
)
from qroute.controlplane.planner.search.graph import Graph, Limits, after_arc, fits_after
from qroute.support.heap import drop_first, push
from qroute.support.jit import helper, int64


@helper
def cheapest_path(
    graph: Graph,
    limits: Limits,
    known: NDArray,
    least_weight: NDArray,
    least_metrics: NDArray,
    source: int,
    labels: Labels,
) -> int:
    """The cheapest path within the limits, as far as the router where it joins a known one.

    No path from router u has less of a metric than `least_metrics[u]`. None that fits is lighter
    than `least_weight[u]`, and one of that weight has the metrics `known[u]`.
    Returns the number of arcs in `labels.path`, or -1 if there is no path.
    """
    begin_search(labels, source)
    count = 1
    queued = push(labels.heap, 0, 0.0, 0.0, 0)
    best_weight = np.inf
    while queued:
        i = labels.heap.item[0]
        queued = drop_first(labels.heap, queued)
        label = labels.label[i]
        u = label[ROUTER]
        if fits_after(limits, (label[0], label[1], label[2]), known[u]):
            return unwind(labels, i)
        if is_dominated(labels, i):
            continue
        settle(labels, i)
        for arc in range(graph.first[u], graph.first[u + 1]):
            v = int64(graph.head[arc])
            weight = labels.weight[i] + graph.weight[arc]
            estimate = weight + least_weight[v]
            if estimate >= best_weight or not limits.usable[arc]:
                continue
            metrics = after_arc(graph, limits, label, arc)
            if fits_after(limits, metrics, known[v]):
                best_weight = estimate
            else:
                may_fit = fits_after(limits, metrics, least_metrics[v])
                if not may_fit or dominated(labels, v, metrics, weight):
                    continue
            store(labels, count, metrics, weight, v, i, arc)
            queued = push(labels.heap, queued, estimate, float(count), count)
            count += 1
    return -1
