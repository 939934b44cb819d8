"""Shortest-path trees towards one destination."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.graph import FAR, Graph
from qroute.support.heap import Heap, drop_first, push
from qroute.support.jit import helper, int64, kernel


class Tree(NamedTuple):
    """The shortest path from every router to `root`."""

    root: int
    arc: NDArray  # the first arc of that path; -1 at the root and where there is none
    weight: NDArray
    metric: NDArray
    hops: NDArray
    enter: NDArray  # the router's number in preorder
    size: NDArray  # of its subtree
    order: NDArray  # the routers that have a path, nearest first


def shortest_tree(graph: Graph, length: NDArray, usable: NDArray, root: int, heap: Heap) -> Tree:
    count = len(graph.first) - 1
    arc, order = np.empty(count, np.int64), np.empty(count, np.int64)
    weight = np.empty(count)
    reached = dijkstra(graph, length, usable, root, heap, weight, arc, order)
    hops, enter, size = np.full(count, count), np.full(count, -1), np.ones(count, np.int64)
    tree = Tree(root, arc, weight, np.full((count, 3), FAR), hops, enter, size, order[:reached])
    _describe(graph, tree, tree.order, np.empty(count, np.int64))
    return tree


def distances(graph: Graph, length: NDArray, usable: NDArray, root: int, heap: Heap) -> NDArray:
    count = len(graph.first) - 1
    found = np.empty(count)
    dijkstra(graph, length, usable, root, heap, found, *np.empty((2, count), np.int64))
    return found


@helper
def passes(tree: Tree, source: int, router: int) -> bool:
    """Whether the path from `source` passes `router`."""
    return 0 <= tree.enter[source] - tree.enter[router] < tree.size[router]


@helper
def follow(graph: Graph, tree: Tree, router: int, path: NDArray, length: int) -> int:
    """Add the arcs from `router` to the `length` that `path` has, and return the new length."""
    while tree.arc[router] >= 0:
        path[length], length = tree.arc[router], length + 1
        router = int64(graph.head[tree.arc[router]])
    return length


@kernel
def dijkstra(
    graph: Graph,
    length: NDArray,
    usable: NDArray,
    root: int,
    heap: Heap,
    distance: NDArray,
    next_arc: NDArray,
    order: NDArray,
) -> int:
    """Fill in the distance and first arc to `root`. `order` gets the routers reached."""
    for u in range(len(distance)):
        distance[u], next_arc[u] = np.inf, -1
    distance[root] = 0.0
    size = push(heap, 0, 0.0, 0.0, root)
    reached = 0
    while size:
        so_far, v = heap.key[0], heap.item[0]
        size = drop_first(heap, size)
        if so_far > distance[v]:
            continue
        order[reached] = v
        reached += 1
        for i in range(graph.first_in[v], graph.first_in[v + 1]):
            arc = graph.arcs_in[i]
            u = graph.tail[arc]
            if usable[arc] and so_far + length[arc] < distance[u]:
                distance[u], next_arc[u] = so_far + length[arc], arc
                size = push(heap, size, distance[u], float(u), int64(u))
    return reached


@kernel
def _describe(graph: Graph, tree: Tree, order: NDArray, free: NDArray) -> None:
    """Sum the metrics along the tree, and number it in preorder."""
    for i in range(len(order) - 1, 0, -1):
        tree.size[graph.head[tree.arc[order[i]]]] += tree.size[order[i]]
    for k in range(3):
        tree.metric[tree.root, k] = 0
    tree.hops[tree.root], tree.enter[tree.root], free[tree.root] = 0, 0, 1
    for u in order[1:]:
        arc = tree.arc[u]
        parent = graph.head[arc]
        for k in range(3):
            tree.metric[u, k] = tree.metric[parent, k] + graph.metric[arc, k]
        tree.hops[u] = tree.hops[parent] + 1
        tree.enter[u] = free[parent]
        free[parent] += tree.size[u]
        free[u] = tree.enter[u] + 1
