"""The shortest-path searches that the algorithms share (II-D, II-E): A*, Dijkstra and Yen."""

import numpy as np

from qroute.controlplane.paths.query import (
    ARC,
    CHILD,
    DELAY,
    NODE,
    NONE,
    PARENT,
    QUEUED,
    SETTLED,
    SIBLING,
    STATUS,
    Query,
    extend,
    spend,
    start,
)
from qroute.support.heap import drop_first, push
from qroute.support.jit import helper, int64, kernel


@helper
def minimise(q: Query, metric: int) -> None:
    """Have the searches minimise one metric."""
    for k in range(len(q.mix)):
        q.mix[k] = k == metric


@helper
def weight(q: Query, path: int) -> float:
    total = 0.0
    for k in range(len(q.mix)):
        total += q.mix[k] * q.total[path, k]
    return total


@helper
def least_step(q: Query) -> float:
    """No arc weighs less, so this times the hops left is A*'s guess."""
    step = 0.0
    for k in range(len(q.mix)):
        step += q.mix[k] * q.least[k]
    return step


@helper
def _length(q: Query, arc: int) -> float:
    length = q.mix[0] * q.metric[arc, 0] + q.mix[1] * q.metric[arc, 1]
    for k in range(2, len(q.mix)):
        length += q.mix[k] * q.metric[arc, k]
    return length


@helper
def enqueue(q: Query, key: float, tie: float, label: int) -> None:
    q.state[QUEUED] = push(q.queue, q.state[QUEUED], key, tie, label)


@helper
def dequeue(q: Query) -> int:
    """The label with the least key, or NONE."""
    if not q.state[QUEUED]:
        return NONE
    label = q.queue.item[0]
    q.state[QUEUED] = drop_first(q.queue, q.state[QUEUED])
    return label


@helper
def _is_child(q: Query, root: int, arc: int) -> bool:
    child = q.label[root, CHILD]
    while child and q.label[child, ARC] != arc:
        child = q.label[child, SIBLING]
    return child != NONE


@kernel
def a_star(q: Query, root: int) -> int:
    """The shortest simple path that starts as `root` does, and then as none of its children."""
    for u in range(len(q.distance)):
        q.distance[u] = np.inf
    origin, before, step = q.label[root, NODE], root, least_step(q)
    while before:
        q.distance[q.label[before, NODE]], before = -1.0, q.label[before, PARENT]
    size, pushes = push(q.heap, 0, 0.0, 0.0, origin), 0
    while size and q.heap.item[0] != q.target:
        u = q.heap.item[0]
        size, so_far = drop_first(q.heap, size), 0.0 if u == origin else q.distance[u]
        if so_far < 0:
            continue
        q.distance[u] = -1.0
        for arc in range(q.first[u], q.first[u + 1]):
            v, further = int64(q.head[arc]), so_far + _length(q, arc)
            if further < q.distance[v] and not (u == origin and _is_child(q, root, arc)):
                q.distance[v], q.came_by[v], pushes = further, arc, pushes + 1
                size = push(q.heap, size, further + step * q.hops_left[v], float(pushes), v)
    spend(q, pushes)
    if not size:
        return NONE
    hops, u = 0, q.target
    while u != origin:
        q.heap.item[hops], hops, u = q.came_by[u], hops + 1, int64(q.tail[q.came_by[u]])
    for i in range(hops - 1, -1, -1):
        root = extend(q, root, q.heap.item[i])
    return root


@helper
def shortest(q: Query) -> int:
    return a_star(q, start(q, q.source))


@helper
def least(q: Query, metric: int) -> int:
    """The path with the least of one metric."""
    minimise(q, metric)
    return shortest(q)


@helper
def yen_first(q: Query) -> int:
    q.state[QUEUED] = 0
    return shortest(q)


@kernel
def yen_next(q: Query, last: int) -> int:
    """The next shortest simple path. Only where `last` is new can a deviation be new too."""
    while q.label[last, PARENT] and q.label[last, STATUS] != SETTLED:
        root = q.label[last, PARENT]
        q.label[last, STATUS], q.label[last, SIBLING] = SETTLED, q.label[root, CHILD]
        q.label[root, CHILD] = last
        deviation = a_star(q, root)
        if deviation:
            enqueue(q, weight(q, deviation), float(deviation), deviation)
        last = root
    return dequeue(q)


@kernel
def dijkstra(q: Query, tree: int, reach: float) -> None:
    """Fill in a tree of the shortest paths to the target, from the nodes within `reach`."""
    spend(q, 0)
    for u in range(len(q.distance)):
        q.distance[u], q.tree_arc[tree, u] = np.inf, -1
        for k in range(len(q.limit)):
            q.rest[tree, u, k] = 0.0 if u == q.target else np.inf
    q.distance[q.target], q.tree_hops[tree, q.target] = 0.0, 0
    size, pushes = push(q.heap, 0, 0.0, 0.0, q.target), 0
    while size:
        so_far, v = q.heap.key[0], q.heap.item[0]
        size = drop_first(q.heap, size)
        if so_far > q.distance[v]:
            continue
        if v != q.target:
            onward = q.tree_arc[tree, v]
            q.tree_hops[tree, v] = q.tree_hops[tree, q.head[onward]] + 1
            for k in range(len(q.limit)):
                q.rest[tree, v, k] = q.metric[onward, k] + q.rest[tree, q.head[onward], k]
        for i in range(q.first_in[v], q.first_in[v + 1]):
            arc = int64(q.arcs_in[i])
            u, further = int64(q.tail[arc]), so_far + _length(q, arc)
            if further < q.distance[u] and further <= reach:
                q.distance[u], q.tree_arc[tree, u], pushes = further, arc, pushes + 1
                size = push(q.heap, size, further, float(pushes), u)


@helper
def grow_tree(q: Query, metric: int) -> None:
    """The tree with this number gets the paths with the least of this metric."""
    minimise(q, metric)
    dijkstra(q, metric, np.inf)


@helper
def in_time(q: Query, path: int, arc: int, tree: int) -> bool:
    """The projected delay test: whether `path`, then `arc`, then the tree meets the bound."""
    return (
        q.total[path, DELAY] + q.metric[arc, DELAY] + q.rest[tree, q.head[arc], DELAY]
        <= (q.limit[DELAY])
    )


@kernel
def follow_tree(q: Query, path: int, tree: int) -> int:
    """Complete a path along a tree. Where that returns to the path, the loop is cut out."""
    for u in range(len(q.came_by)):
        q.came_by[u] = NONE
    before = path
    while before:
        q.came_by[q.label[before, NODE]], before = before, q.label[before, PARENT]
    while q.label[path, NODE] != q.target:
        arc = q.tree_arc[tree, q.label[path, NODE]]
        if arc < 0:
            return NONE
        path = q.came_by[q.head[arc]] or extend(q, path, arc)
    return path
