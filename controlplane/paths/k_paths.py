"""Searches that keep k paths at each node: Chong's (II-E), and Bellman-Ford.

They differ from algorithm to algorithm only in how they rank paths, so the rankings are here too.
"""

import numpy as np

from qroute.controlplane.paths.query import (
    BACKWARD,
    COST,
    DELAY,
    DROPPED,
    FORWARD,
    HOPS,
    LABELS,
    NODE,
    NONE,
    OPEN,
    PARENT,
    QUEUED,
    SETTLED,
    SIBLING,
    STATUS,
    Query,
    better,
    commit,
    cost,
    delay,
    draft,
    passes,
    start,
)
from qroute.controlplane.paths.searches import dequeue, enqueue, least_step, weight
from qroute.support.jit import helper, int64, kernel

LINEAR, LINEAR_BACKWARD, BY_HOPS, DCBF, KDCBF, H_MCOP, H_MCP, DCCR = range(8)
LOOK_AHEAD = 0  # the tree that H_MCOP and H_MCP foresee with


@helper
def _foresee(q: Query, path: int, power: float) -> tuple[float, bool]:
    """The norm of a completed path's metrics as shares of their limits, and whether it fits."""
    norm = 0.0
    within = True
    for k in range(len(q.limit)):
        foreseen = q.total[path, k] + q.rest[LOOK_AHEAD, q.label[path, NODE], k]
        share = foreseen / q.limit[k]
        within = within and foreseen <= q.limit[k]
        norm = max(norm, share) if power == np.inf else norm + share**power
    return norm, within


@helper
def _rank(q: Query, path: int, ranking: int, power: float) -> tuple[float, float]:
    """The lower, the better. A path is discarded if both numbers are infinite."""
    node = q.label[path, NODE]
    discard = (np.inf, np.inf)
    if ranking == LINEAR:
        return weight(q, path) + least_step(q) * q.hops_left[node], 0.0
    if ranking in (LINEAR_BACKWARD, BY_HOPS):
        return weight(q, path), 0.0
    if ranking == DCBF:
        in_time = delay(q, path) + q.rest[DELAY, node, DELAY] <= q.limit[DELAY]
        return (cost(q, path), 0.0) if in_time else discard
    if ranking == KDCBF:
        cheapest = np.inf
        rest = q.kept[BACKWARD, node]
        while rest:
            if delay(q, path) + delay(q, rest) <= q.limit[DELAY]:
                cheapest = min(cheapest, cost(q, path) + cost(q, rest))
            rest = q.label[rest, SIBLING]
        return cheapest, cheapest
    if ranking == DCCR:  # equation 6
        least_cost = cost(q, path) + q.least[COST] * q.hops_left[node]
        least_delay = delay(q, path) + q.least[DELAY] * q.hops_left[node]
        if least_delay > q.limit[DELAY] or least_cost >= q.limit[COST]:
            return discard
        return delay(q, path) / (1 - cost(q, path) / q.limit[COST]), cost(q, path)
    if q.rest[LOOK_AHEAD, node, COST] == np.inf:
        return discard
    norm, within = _foresee(q, path, power)
    if ranking == H_MCP:
        return min(norm, 1e300), 0.0
    if within:
        return cost(q, path) + q.least[COST] * q.hops_left[node], 0.0
    return np.inf, min(norm, 1e300)


@helper
def _keep(q: Query, new: int, k: float, ranking: int, power: float) -> bool:
    """Commit a draft if it is among the best k at its node, in place of the worst open one."""
    rank = _rank(q, new, ranking, power)
    node = q.label[new, NODE]
    if rank[1] == np.inf:
        return False
    side = BACKWARD if ranking == LINEAR_BACKWARD else FORWARD
    count = 0
    worst = NONE
    ahead_of_worst = NONE
    worst_rank = rank
    ahead = NONE
    other = q.kept[side, node]
    while other:
        if q.label[other, STATUS] == OPEN and (q.rank[other, 0], q.rank[other, 1]) > worst_rank:
            worst = other
            ahead_of_worst = ahead
            worst_rank = (q.rank[other, 0], q.rank[other, 1])
        count = count + 1
        ahead = other
        other = q.label[other, SIBLING]
    if (count >= k and not worst) or (k > 1 and passes(q, q.label[new, PARENT], node)):
        return False
    commit(q, new)
    q.rank[new, 0], q.rank[new, 1] = rank
    q.label[new, SIBLING] = q.kept[side, node]
    q.kept[side, node] = new
    if count >= k:
        q.label[ahead_of_worst or new, SIBLING] = q.label[worst, SIBLING]
        if ranking != BY_HOPS or q.label[worst, HOPS] == q.label[new, HOPS]:
            q.label[worst, STATUS] = DROPPED
    return True


@helper
def _begin(q: Query, side: int, node: int) -> int:
    for u in range(len(q.distance)):
        q.kept[side, u] = NONE
    root = q.kept[side, node] = start(q, node)
    q.label[root, STATUS] = SETTLED
    return root


@kernel
def chong(q: Query, k: float, ranking: int, power: float) -> None:
    """Dijkstra's search with k paths at each node, until k have arrived. They stay in `kept`."""
    backward = ranking == LINEAR_BACKWARD
    arrived = 0
    path = _begin(q, BACKWARD, q.target) if backward else _begin(q, FORWARD, q.source)
    first = q.first_in if backward else q.first
    q.state[QUEUED] = 0
    while path and arrived < k:
        u = q.label[path, NODE]
        if q.label[path, STATUS] != DROPPED:
            q.label[path, STATUS] = SETTLED
            if u == q.target and not backward:
                arrived += 1
            else:
                for i in range(first[u], first[u + 1]):
                    arc = int64(q.arcs_in[i]) if backward else i
                    new = draft(q, path, arc, int64(q.tail[arc] if backward else q.head[arc]))
                    if _keep(q, new, k, ranking, power):
                        enqueue(q, q.rank[new, 0], q.rank[new, 1] or float(new), new)
        path = dequeue(q)


@kernel
def bellman_ford(q: Query, k: float, ranking: int) -> int:
    """Extends paths a hop a round until none improves. Returns the cheapest feasible arrival.

    With BY_HOPS a path counts even after one with more hops has beaten it.
    """
    path = _begin(q, FORWARD, q.source)
    best = NONE
    while path < q.state[LABELS]:
        u = q.label[path, NODE]
        if q.label[path, STATUS] != DROPPED:
            if u == q.target:
                best = better(q, best, path)
            else:
                for arc in range(q.first[u], q.first[u + 1]):
                    _keep(q, draft(q, path, arc, int64(q.head[arc])), k, ranking, 0.0)
        path += 1
    return best


@helper
def cheapest_arrival(q: Query, best: int) -> int:
    """After `chong`: the cheapest feasible path at the target, if it beats `best`."""
    path = q.kept[FORWARD, q.target]
    while path:
        best = better(q, best, path)
        path = q.label[path, SIBLING]
    return best
