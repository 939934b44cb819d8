"""The paper's sub-problem (Algorithm 1, lines 6 to 26): Lagrangian relaxation by subgradients.

The three bounds move into the objective with multipliers, which makes a shortest-path problem.
Its answer's excess over each bound then adjusts that multiplier. It is a heuristic: it can miss
the cheapest feasible path, or every feasible path.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.paths.multipliers import FIRST_MULTIPLIER, ITERATIONS, step_multipliers
from qroute.controlplane.planner.search.graph import AMPLE, Graph, Limits, excess
from qroute.controlplane.planner.search.labels import Search
from qroute.support.heap import drop_first, push
from qroute.support.jit import helper, int64, kernel

UNIT = (1e-3, 1e-3, 1e-9)  # the paper leaves the scale open: times are in ms, loss is -ln(1 - p)


class Relaxation(NamedTuple):
    root: int
    least_cost: NDArray  # from each router to the root
    lower: NDArray
    cost_norm: float
    multiplier: NDArray
    slope: NDArray
    total: NDArray  # the metrics of the latest path
    distance: NDArray
    best: NDArray  # the arcs of the answer


@kernel
def subgradient(
    graph: Graph, limits: Limits, r: Relaxation, source: int, fewest_hops: int, search: Search
) -> tuple[int, float]:
    """The length in `r.best`, and the excess, of the cheapest feasible iterate or the nearest."""
    for k in range(3):
        r.multiplier[k] = FIRST_MULTIPLIER * limits.counted[k]
    upper = r.cost_norm * np.sqrt(fewest_hops)  # Theorem 1
    best_length, best = 0, (np.inf, np.inf)
    for _ in range(ITERATIONS):
        length = _shortest(graph, limits, r, source, search)
        cost, r.total[0], r.total[1], r.total[2] = 0.0, 0, 0, 0
        for arc in search.path[:length]:
            cost += graph.cost[arc]
            for k in range(3):
                r.total[k] += graph.metric[arc, k]
        over = max(excess(limits, r.total[0], r.total[1], r.total[2], AMPLE), 0.0)
        if (over, cost) < best:
            best_length, best = length, (over, cost)
            for i in range(length):
                r.best[i] = search.path[length - 1 - i]
        for k in range(3):
            r.slope[k] = (r.total[k] - limits.bound[k]) * limits.counted[k] * UNIT[k]
        upper = step_multipliers(r.multiplier, r.slope, cost, over == 0, upper)
        if np.isnan(upper):
            break
    return best_length, best[0]


@helper
def _shortest(graph: Graph, limits: Limits, r: Relaxation, source: int, s: Search) -> int:
    """A* on the aggregated cost, which the paper allows for Dijkstra. `s.path` is reversed."""
    a, b, c = r.multiplier[0] * UNIT[0], r.multiplier[1] * UNIT[1], r.multiplier[2] * UNIT[2]
    came_by, metric, lower = s.settled, graph.metric, r.lower
    s.serial[0] += 2
    reached, closed = s.serial[0] - 1, s.serial[0]
    s.visit[source], r.distance[source] = reached, 0.0
    size = push(s.heap, 0, 0.0, 0.0, source)
    while s.heap.item[0] != r.root:
        u = s.heap.item[0]
        size = drop_first(s.heap, size)
        if s.visit[u] == closed:
            continue
        s.visit[u] = closed
        for arc in range(graph.first[u], graph.first[u + 1]):
            v = int64(graph.head[arc])
            if not limits.usable[arc] or r.least_cost[v] == np.inf or s.visit[v] == closed:
                continue
            length = graph.cost[arc] + a * metric[arc, 0] + b * metric[arc, 1] + c * metric[arc, 2]
            if s.visit[v] != reached or r.distance[u] + length < r.distance[v]:
                s.visit[v], r.distance[v], came_by[v] = reached, r.distance[u] + length, arc
                rest = r.least_cost[v] + a * lower[v, 0] + b * lower[v, 1] + c * lower[v, 2]
                size = push(s.heap, size, r.distance[v] + rest, rest, v)
    count, u = 0, r.root
    while u != source:
        s.path[count], count, u = came_by[u], count + 1, graph.tail[came_by[u]]
    return count
