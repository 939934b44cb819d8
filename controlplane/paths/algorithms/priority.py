"""Optimal algorithms on a priority queue of paths (III-B), and our own."""

import numpy as np

from qroute.controlplane.paths.query import (
    ANSWERS,
    COST,
    DELAY,
    FORWARD,
    NODE,
    NONE,
    SIBLING,
    Query,
    answer,
    commit,
    cost,
    delay,
    draft,
    passes,
    start,
)
from qroute.controlplane.paths.searches import (
    dequeue,
    enqueue,
    follow_tree,
    grow_tree,
    grow_tree_within,
)
from qroute.support.jit import helper, int64, kernel


@kernel
def cbf(q: Query) -> None:
    """Constrained Bellman-Ford (Widyono): paths in order of delay, each cheaper than the last."""
    path = start(q, q.source)
    best = NONE
    cheapest = q.node_values  # of the paths that have reached each node so far
    for u in range(len(cheapest)):
        cheapest[u] = np.inf
    while path:
        u = q.label[path, NODE]
        if cost(q, path) < cheapest[u]:
            cheapest[u] = cost(q, path)
            if u == q.target:
                best = path
            for arc in range(q.first[u], q.first[u + 1]):
                new = draft(q, path, arc, int64(q.head[arc]))
                if delay(q, new) <= q.limit[DELAY] and cost(q, new) < cheapest[q.head[arc]]:
                    enqueue(q, delay(q, new), cost(q, new), commit(q, new))
        path = dequeue(q)
    answer(q, best)


@helper
def _may_fit(q: Query, path: int) -> bool:
    """Tree k must hold the least of metric k."""
    for k in range(DELAY, len(q.limit)):
        if q.total[path, k] + q.rest[k, q.label[path, NODE], k] > q.limit[k]:
            return False
    return True


@helper
def _projected_cost(q: Query, path: int) -> float:
    return cost(q, path) + q.rest[COST, q.label[path, NODE], COST]


@kernel
def a_star_prune(q: Query) -> None:
    """A*Prune (Liu and Ramakrishnan): all simple paths by projected cost, less the hopeless."""
    for metric in range(len(q.limit)):
        grow_tree(q, metric)
    path = start(q, q.source)
    while path and q.state[ANSWERS] < len(q.answers):
        u = q.label[path, NODE]
        if u == q.target:
            answer(q, path)
        else:
            for arc in range(q.first[u], q.first[u + 1]):
                new = draft(q, path, arc, int64(q.head[arc]))
                if _may_fit(q, new) and not passes(q, path, q.label[new, NODE]):
                    enqueue(q, _projected_cost(q, new), -cost(q, new), commit(q, new))
        path = dequeue(q)
    answer(q, NONE)


@helper
def _dominated(q: Query, path: int) -> bool:
    """Paths settle at a node in order of cost; so with one constraint, the newest is quickest."""
    other = q.kept[FORWARD, q.label[path, NODE]]
    while other:
        k = DELAY
        while k < len(q.limit) and q.total[other, k] <= q.total[path, k]:
            k += 1
        if k == len(q.limit):
            return True
        other = q.label[other, SIBLING] if len(q.limit) > 2 else NONE
    return False


@helper
def _completed_cost(q: Query, path: int, tree: int) -> float:
    """The cost of a path that goes on along a tree, or infinity if that does not fit."""
    node = q.label[path, NODE]
    for k in range(DELAY, len(q.limit)):
        if q.total[path, k] + q.rest[tree, node, k] > q.limit[k]:
            return np.inf
    return cost(q, path) + q.rest[tree, node, COST]


@kernel
def exact(q: Query) -> None:
    """A* with dominance, bounded below by a tree for each metric, and above by their paths."""
    path = start(q, q.source)
    for metric in range(len(q.limit)):
        grow_tree_within(q, metric, q.limit[metric])
        if q.tree_arc[metric, q.source] < 0:
            return answer(q, NONE)
        if _completed_cost(q, path, COST) < np.inf:
            return answer(q, follow_tree(q, path, COST))
    for u in range(len(q.distance)):
        q.kept[FORWARD, u] = NONE
    best = NONE
    best_tree = COST
    ceiling = np.inf
    while path and _projected_cost(q, path) < ceiling:
        u = q.label[path, NODE]
        if not _dominated(q, path):
            q.label[path, SIBLING] = q.kept[FORWARD, u]
            q.kept[FORWARD, u] = path
            for tree in range(len(q.limit)):
                if _completed_cost(q, path, tree) < ceiling:
                    best = path
                    best_tree = tree
                    ceiling = _completed_cost(q, path, tree)
            for arc in range(q.first[u], q.first[u + 1]):
                new = draft(q, path, arc, int64(q.head[arc]))
                if (
                    _projected_cost(q, new) < ceiling
                    and _may_fit(q, new)
                    and not _dominated(q, new)
                ):
                    enqueue(q, _projected_cost(q, new), delay(q, new), commit(q, new))
        path = dequeue(q)
    return answer(q, follow_tree(q, best, best_tree) if best else NONE)
