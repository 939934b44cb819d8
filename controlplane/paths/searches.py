"""The shortest-path searches that the algorithms share (II-D, II-E): A*, Dijkstra and Yen."""

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.dijkstra import Incoming, ShortestPaths, dijkstra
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

_CLOSED = -1.0  # as a distance: nothing is shorter, so the node is not entered again


@helper
def minimise(q: Query, metric: int) -> None:
    """Have the searches minimise one metric."""
    for k in range(len(q.mix)):
        q.mix[k] = k == metric


@helper
def weight(q: Query, path: int) -> float:
    """A path's metrics, weighted by `q.mix`."""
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
    """Add a label to `q.queue`."""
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
    before = root
    while before:
        q.distance[q.label[before, NODE]] = _CLOSED
        before = q.label[before, PARENT]
    origin = q.label[root, NODE]
    step = least_step(q)
    queued = push(q.heap, 0, 0.0, 0.0, origin)
    pushes = 0
    while queued and q.heap.item[0] != q.target:
        u = q.heap.item[0]
        queued = drop_first(q.heap, queued)
        so_far = 0.0 if u == origin else q.distance[u]
        if so_far == _CLOSED:
            continue
        q.distance[u] = _CLOSED
        for arc in range(q.first[u], q.first[u + 1]):
            v = int64(q.head[arc])
            further = so_far + _length(q, arc)
            if further < q.distance[v] and not (u == origin and _is_child(q, root, arc)):
                q.distance[v] = further
                q.came_by[v] = arc
                pushes += 1
                queued = push(q.heap, queued, further + step * q.hops_left[v], float(pushes), v)
    spend(q, pushes)
    return _extend_to_target(q, root) if queued else NONE


@helper
def _extend_to_target(q: Query, path: int) -> int:
    """Go on along the arcs in `came_by`."""
    arcs_from_target = q.node_numbers
    hops = 0
    u = q.target
    while u != q.label[path, NODE]:
        arcs_from_target[hops] = q.came_by[u]
        hops += 1
        u = int64(q.tail[q.came_by[u]])
    for i in range(hops - 1, -1, -1):
        path = extend(q, path, arcs_from_target[i])
    return path


@helper
def shortest(q: Query) -> int:
    """The path of least `weight`, or NONE."""
    return a_star(q, start(q, q.source))


@helper
def least(q: Query, metric: int) -> int:
    """The path with the least of one metric."""
    minimise(q, metric)
    return shortest(q)


@helper
def yen_first(q: Query) -> int:
    """The first of the paths that `yen_next` lists."""
    q.state[QUEUED] = 0
    return shortest(q)


@kernel
def yen_next(q: Query, last: int) -> int:
    """The next shortest simple path. Only where `last` is new can a deviation be new too."""
    while q.label[last, PARENT] and q.label[last, STATUS] != SETTLED:
        root = q.label[last, PARENT]
        q.label[last, STATUS] = SETTLED
        q.label[last, SIBLING] = q.label[root, CHILD]
        q.label[root, CHILD] = last
        deviation = a_star(q, root)
        if deviation:
            enqueue(q, weight(q, deviation), float(deviation), deviation)
        last = root
    return dequeue(q)


@helper
def _fill_tree(q: Query, tree: int, length: NDArray, reach: float) -> None:
    """The shortest paths to the target, from the nodes within `reach`. `length` is by arc."""
    spend(q, 0)
    incoming = Incoming(q.first_in, q.arcs_in, q.tail)
    paths = ShortestPaths(q.distance, q.tree_arc[tree], q.node_numbers)
    reached = dijkstra(incoming, length, None, q.target, reach, False, q.heap, paths)
    for u in range(len(q.distance)):
        for k in range(len(q.limit)):
            q.rest[tree, u, k] = 0.0 if u == q.target else np.inf
    q.tree_hops[tree, q.target] = 0
    for u in paths.order[1:reached]:
        arc = q.tree_arc[tree, u]
        v = q.head[arc]
        q.tree_hops[tree, u] = q.tree_hops[tree, v] + 1
        for k in range(len(q.limit)):
            q.rest[tree, u, k] = q.metric[arc, k] + q.rest[tree, v, k]


@kernel
def grow_tree_within(q: Query, metric: int, reach: float) -> None:
    """The tree with this number gets the paths with the least of this metric, up to `reach`."""
    _fill_tree(q, metric, q.metric[:, metric], reach)


@helper
def grow_tree(q: Query, metric: int) -> None:
    """As `grow_tree_within`, from every node."""
    grow_tree_within(q, metric, np.inf)


@kernel
def grow_mixed_tree(q: Query, tree: int) -> None:
    """A tree gets the paths with the least of the metrics, weighted by `q.mix`."""
    for arc in range(len(q.head)):
        q.arc_length[arc] = _length(q, arc)
    _fill_tree(q, tree, q.arc_length, np.inf)


@helper
def in_time(q: Query, path: int, arc: int, tree: int) -> bool:
    """The projected delay test: whether `path`, then `arc`, then the tree meets the bound."""
    projected = q.total[path, DELAY] + q.metric[arc, DELAY] + q.rest[tree, q.head[arc], DELAY]
    return projected <= q.limit[DELAY]


@kernel
def follow_tree(q: Query, path: int, tree: int) -> int:
    """Complete a path along a tree. Where that returns to the path, the loop is cut out."""
    label_at = q.node_numbers  # for a node on the path, the part that ends there
    for u in range(len(label_at)):
        label_at[u] = NONE
    before = path
    while before:
        label_at[q.label[before, NODE]] = before
        before = q.label[before, PARENT]
    while q.label[path, NODE] != q.target:
        arc = q.tree_arc[tree, q.label[path, NODE]]
        if arc < 0:
            return NONE
        path = label_at[q.head[arc]] or extend(q, path, arc)
    return path
