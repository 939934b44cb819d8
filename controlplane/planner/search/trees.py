"""Shortest-path trees towards one destination, and the working memory of A*."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.dijkstra import Incoming, ShortestPaths, dijkstra
from qroute.controlplane.planner.search.graph import FAR, Graph
from qroute.support.heap import Heap, new_heap
from qroute.support.jit import helper, int64, kernel


class Tree(NamedTuple):
    """The shortest path from every router to `root`."""

    root: int
    arc: NDArray  # (routers,): the first arc of that path; -1 at the root and where there is none
    weight: NDArray  # (routers,): its length, or infinity
    metric: NDArray  # (routers, 3): its delay, jitter and loss, or FAR
    hops: NDArray  # (routers,): its number of arcs
    enter: NDArray  # (routers,): the router's number in preorder, or -1
    size: NDArray  # (routers,): how many routers its subtree has
    order: NDArray  # (reached,): the routers that have a path, nearest first


class AStar(NamedTuple):
    """Room for one shortest-path search at a time. Marks of earlier searches need no clearing."""

    heap: Heap  # of routers
    serial: NDArray  # (1,): the number of this search
    reached_in: NDArray  # (routers,): the last search that reached the router
    closed_in: NDArray  # (routers,): the last search that followed its arcs
    distance: NDArray  # (routers,): from the start, if this search has reached it
    came_by: NDArray  # (routers,): the last arc of that way
    path: NDArray  # (routers,): the arcs of the answer, the last one first


def new_a_star(routers: int, arcs: int) -> AStar:
    """Room for searches in a graph of this size."""
    return AStar(
        heap=new_heap(arcs + routers + 2),
        serial=np.zeros(1, np.int64),
        reached_in=np.zeros(routers, np.int64),
        closed_in=np.zeros(routers, np.int64),
        distance=np.empty(routers),
        came_by=np.empty(routers, np.int64),
        path=np.empty(routers, np.int64),
    )


@helper
def reach(a_star: AStar, router: int, distance: float, arc: int) -> None:
    """Note the best way to a router so far, which ends with `arc`."""
    a_star.reached_in[router] = a_star.serial[0]
    a_star.distance[router] = distance
    a_star.came_by[router] = arc


@helper
def improves(a_star: AStar, router: int, distance: float) -> bool:
    """Whether this search knows no way to a router that is as short."""
    return a_star.reached_in[router] != a_star.serial[0] or distance < a_star.distance[router]


@helper
def trace_back(graph: Graph, a_star: AStar, start: int, end: int) -> int:
    """Write the way from `start` to `end` to `a_star.path`, and return its number of arcs."""
    length = 0
    while end != start:
        arc = a_star.came_by[end]
        a_star.path[length] = arc
        length += 1
        end = int64(graph.tail[arc])
    return length


def shortest_tree(graph: Graph, length: NDArray, usable: NDArray, root: int, heap: Heap) -> Tree:
    """The tree over the `usable` arcs, which are as long as `length` says."""
    count = len(graph.first) - 1
    paths = ShortestPaths(np.empty(count), np.empty(count, np.int64), np.empty(count, np.int64))
    reached = _shortest_paths(graph, length, usable, root, heap, paths)
    tree = Tree(
        root=root,
        arc=paths.next_arc,
        weight=paths.distance,
        metric=np.full((count, 3), FAR),
        hops=np.full(count, count),
        enter=np.full(count, -1),
        size=np.ones(count, np.int64),
        order=paths.order[:reached],
    )
    _describe(graph, tree, np.empty(count, np.int64))
    return tree


def distances(graph: Graph, length: NDArray, usable: NDArray, root: int, heap: Heap) -> NDArray:
    """Only the weights of `shortest_tree`."""
    count = len(graph.first) - 1
    paths = ShortestPaths(np.empty(count), np.empty(count, np.int64), np.empty(count, np.int64))
    _shortest_paths(graph, length, usable, root, heap, paths)
    return paths.distance


@helper
def passes(tree: Tree, source: int, router: int) -> bool:
    """Whether the path from `source` passes `router`."""
    return 0 <= tree.enter[source] - tree.enter[router] < tree.size[router]


@helper
def follow(graph: Graph, tree: Tree, router: int, path: NDArray, length: int) -> int:
    """Add the arcs from `router` to the `length` that `path` has, and return the new length."""
    while tree.arc[router] >= 0:
        path[length] = tree.arc[router]
        length += 1
        router = int64(graph.head[tree.arc[router]])
    return length


@kernel
def extend_marks(graph: Graph, tree: Tree, marked: NDArray) -> None:
    """From the head of each marked arc, mark the tree's path too."""
    for arc in range(len(marked)):
        if marked[arc]:
            onward = tree.arc[graph.head[arc]]
            while onward >= 0 and not marked[onward]:
                marked[onward] = True
                onward = tree.arc[graph.head[onward]]


@kernel
def _shortest_paths(
    graph: Graph, length: NDArray, usable: NDArray, root: int, heap: Heap, paths: ShortestPaths
) -> int:
    incoming = Incoming(graph.first_in, graph.arcs_in, graph.tail)
    return dijkstra(incoming, length, usable, root, np.inf, True, heap, paths)


@kernel
def _describe(graph: Graph, tree: Tree, next_number: NDArray) -> None:
    """Sum the metrics along the tree, and number it in preorder.

    `next_number` is by router: the number that its next child gets.
    """
    for i in range(len(tree.order) - 1, 0, -1):
        u = tree.order[i]
        tree.size[graph.head[tree.arc[u]]] += tree.size[u]
    for k in range(3):
        tree.metric[tree.root, k] = 0
    tree.hops[tree.root] = 0
    tree.enter[tree.root] = 0
    next_number[tree.root] = 1
    for u in tree.order[1:]:
        arc = tree.arc[u]
        parent = graph.head[arc]
        for k in range(3):
            tree.metric[u, k] = tree.metric[parent, k] + graph.metric[arc, k]
        tree.hops[u] = tree.hops[parent] + 1
        tree.enter[u] = next_number[parent]
        next_number[parent] += tree.size[u]
        next_number[u] = tree.enter[u] + 1
