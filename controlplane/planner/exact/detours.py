"""The cheapest way round each arc of a tree, whatever the policy's bounds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.graph import FAR, Graph, is_dead
from qroute.controlplane.planner.search.labels import Search
from qroute.controlplane.planner.search.trees import Tree, passes
from qroute.support.heap import drop_first, push
from qroute.support.jit import OutOfRoomError, helper, int64, kernel

START, END = 3, 4  # after the three metrics


class Detours(NamedTuple):
    """Three for each router: round its tree arc, round that arc's bundle, and the tree itself."""

    table: NDArray  # the metrics to the destination, and a range of `arcs` that is empty for none
    arcs: NDArray  # each detour, as far as the router from which the tree is safe


@helper
def detour_row(graph: Graph, tree: Tree, failed: int, whole_bundle: bool) -> int:
    """The row of `Detours.table` for a failed arc."""
    u = graph.tail[failed]
    if tree.arc[u] >= 0 and is_dead(graph, tree.arc[u], failed, whole_bundle):
        return 3 * u + whole_bundle
    return 3 * u + 2


def find_detours(graph: Graph, usable: NDArray, tree: Tree, search: Search) -> Detours:
    routers = len(tree.arc)
    detours = Detours(np.empty((3 * routers, 5), np.int64), np.empty(len(search.value), np.int64))
    _find_all(graph, usable, tree, search, np.empty(routers), detours)
    return detours._replace(arcs=detours.arcs[: detours.table[-1, END]])


@kernel
def _find_all(
    graph: Graph, usable: NDArray, tree: Tree, search: Search, weight: NDArray, detours: Detours
) -> None:
    used = 0
    for index in range(len(detours.table)):
        u, kind = divmod(index, 3)
        length = 0
        if tree.arc[u] >= 0 and kind == 2:
            search.path[0], length = tree.arc[u], 1
        elif tree.arc[u] >= 0 and (kind == 0 or graph.bundle[tree.arc[u]] >= 0):
            length = _leave_subtree(graph, usable, tree, u, kind == 1, search, weight)
        if used + length > len(detours.arcs):
            raise OutOfRoomError
        row = detours.table[index]
        row[START], row[END] = used, used + length
        for k in range(3):
            row[k] = tree.metric[graph.head[search.path[0]], k] if length else FAR
        for i in range(length):
            arc = detours.arcs[used + i] = search.path[length - 1 - i]
            for k in range(3):
                row[k] += graph.metric[arc, k]
        used += length


@helper
def _leave_subtree(
    graph: Graph,
    usable: NDArray,
    tree: Tree,
    start: int,
    whole_bundle: bool,
    s: Search,
    weight: NDArray,
) -> int:
    """A* to the first router whose tree path avoids `start`. `s.path` gets the arcs, reversed."""
    s.serial[0] += 1
    came_by = s.settled
    s.visit[start], weight[start] = s.serial[0], 0.0
    size = push(s.heap, 0, tree.weight[start], 0.0, start)
    while size:
        estimate, u = s.heap.key[0], s.heap.item[0]
        size = drop_first(s.heap, size)
        if estimate > weight[u] + tree.weight[u]:
            continue
        if not passes(tree, u, start):
            length = 0
            while u != start:
                s.path[length], length, u = came_by[u], length + 1, graph.tail[came_by[u]]
            return length
        for arc in range(graph.first[u], graph.first[u + 1]):
            v, further = int64(graph.head[arc]), weight[u] + graph.weight[arc]
            if (
                usable[arc]
                and tree.weight[v] < np.inf
                and not is_dead(graph, arc, tree.arc[start], whole_bundle)
                and (s.visit[v] != s.serial[0] or further < weight[v])
            ):
                s.visit[v], weight[v], came_by[v] = s.serial[0], further, arc
                size = push(s.heap, size, further + tree.weight[v], float(v), v)
    return 0
