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
from qroute.controlplane.planner.search.trees import AStar, improves, reach, trace_back
from qroute.support.heap import drop_first, push
from qroute.support.jit import helper, int64, kernel

UNIT = (1e-3, 1e-3, 1e-9)  # the paper leaves the scale open: times are in ms, loss is -ln(1 - p)


class Relaxation(NamedTuple):
    """The sub-problems of one policy and destination, and room to solve them in."""

    destination: int
    least_cost: NDArray  # (routers,): of any path from there
    least_metrics: NDArray  # (routers, COLUMNS): likewise; delay, jitter and loss come first
    cost_norm: float  # the Euclidean norm of all arcs' costs
    multiplier: NDArray  # (3,): the paper's λ, by metric
    slope: NDArray  # (3,): the subgradient, which is how far the latest path is over each bound
    total: NDArray  # (3,): the metrics of the latest path
    best: NDArray  # (routers,): the arcs of the answer


@kernel
def subgradient(
    graph: Graph,
    limits: Limits,
    relaxation: Relaxation,
    source: int,
    fewest_hops: int,
    a_star: AStar,
) -> tuple[int, float]:
    """The cheapest feasible path that any iteration finds; or failing that, the nearest.

    Returns its number of arcs in `relaxation.best`, and its excess, which is 0 if it is feasible.
    """
    multiplier = relaxation.multiplier
    total = relaxation.total
    for k in range(3):
        multiplier[k] = FIRST_MULTIPLIER * limits.counted[k]
    cost_upper_bound = relaxation.cost_norm * np.sqrt(fewest_hops)  # Theorem 1
    best_length = 0
    best_excess = np.inf
    best_cost = np.inf
    for _ in range(ITERATIONS):
        # Solve the relaxed problem.
        length = _shortest(graph, limits, relaxation, source, a_star)
        cost = _add_up(graph, a_star.path[:length], total)
        over = max(excess(limits, total[0], total[1], total[2], AMPLE), 0.0)

        # Keep its path if that is the best so far.
        if (over, cost) < (best_excess, best_cost):
            best_length = length
            best_excess = over
            best_cost = cost
            for i in range(length):
                relaxation.best[i] = a_star.path[length - 1 - i]

        # Make each metric dearer or cheaper, by how far the path is over or under its bound.
        for k in range(3):
            relaxation.slope[k] = (total[k] - limits.bound[k]) * limits.counted[k] * UNIT[k]
        if over == 0:
            cost_upper_bound = cost
        if not step_multipliers(multiplier, relaxation.slope, cost, over == 0, cost_upper_bound):
            break
    return best_length, best_excess


@helper
def _add_up(graph: Graph, path: NDArray, total: NDArray) -> float:
    """Write a path's metrics to `total`, and return its cost."""
    cost = 0.0
    for k in range(3):
        total[k] = 0
    for arc in path:
        cost += graph.cost[arc]
        for k in range(3):
            total[k] += graph.metric[arc, k]
    return cost


@helper
def _aggregate(cost: float, metrics: NDArray, price: tuple[float, float, float]) -> float:
    return cost + price[0] * metrics[0] + price[1] * metrics[1] + price[2] * metrics[2]


@helper
def _shortest(
    graph: Graph, limits: Limits, relaxation: Relaxation, source: int, a_star: AStar
) -> int:
    """A* on the aggregated cost, which the paper allows for Dijkstra. There must be a path."""
    multiplier = relaxation.multiplier
    price = multiplier[0] * UNIT[0], multiplier[1] * UNIT[1], multiplier[2] * UNIT[2]
    heap = a_star.heap
    a_star.serial[0] += 1
    serial = a_star.serial[0]
    reach(a_star, source, 0.0, -1)
    queued = push(heap, 0, 0.0, 0.0, source)
    while heap.item[0] != relaxation.destination:
        u = heap.item[0]
        queued = drop_first(heap, queued)
        if a_star.closed_in[u] == serial:
            continue
        a_star.closed_in[u] = serial
        for arc in range(graph.first[u], graph.first[u + 1]):
            v = int64(graph.head[arc])
            is_dead_end = relaxation.least_cost[v] == np.inf
            if not limits.usable[arc] or is_dead_end or a_star.closed_in[v] == serial:
                continue
            further = a_star.distance[u] + _aggregate(graph.cost[arc], graph.metric[arc], price)
            if improves(a_star, v, further):
                reach(a_star, v, further, arc)
                rest = _aggregate(relaxation.least_cost[v], relaxation.least_metrics[v], price)
                queued = push(heap, queued, further + rest, rest, v)
    return trace_back(graph, a_star, source, relaxation.destination)
