"""The cheapest way round each arc of a tree, whatever the policy's bounds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.graph import FAR, Graph, is_dead
from qroute.controlplane.planner.search.trees import (
    AStar,
    Tree,
    improves,
    passes,
    reach,
    trace_back,
)
from qroute.support.heap import drop_first, push
from qroute.support.jit import OutOfRoomError, helper, int64, kernel

START, END = 3, 4  # after the three metrics
# A router has a detour round its tree arc, one round that arc's bundle, and the tree itself, which
# is the way round any other arc.
_ROUND_ARC, _ROUND_BUNDLE, _BY_TREE, _KINDS = range(4)


class Detours(NamedTuple):
    """Each detour goes as far as the router from which the tree is safe."""

    table: NDArray  # (3 × routers, 5): the metrics to the destination, then START and END in `arcs`
    arcs: NDArray  # (any,): all detours, end to end. The range of one that does not exist is empty.


@helper
def detour_row(graph: Graph, tree: Tree, failed: int, whole_bundle: bool) -> int:
    """The row of `Detours.table` for a failed arc."""
    u = graph.tail[failed]
    if tree.arc[u] >= 0 and is_dead(graph, tree.arc[u], failed, whole_bundle):
        return _KINDS * u + (_ROUND_BUNDLE if whole_bundle else _ROUND_ARC)
    return _KINDS * u + _BY_TREE


def find_detours(graph: Graph, usable: NDArray, tree: Tree, a_star: AStar, room: int) -> Detours:
    """All three for each router. Raises `OutOfRoomError` if they have more than `room` arcs."""
    detours = Detours(np.empty((_KINDS * len(tree.arc), 5), np.int64), np.empty(room, np.int64))
    _find_all(graph, usable, tree, a_star, detours)
    return detours._replace(arcs=detours.arcs[: detours.table[-1, END]])


@kernel
def _find_all(graph: Graph, usable: NDArray, tree: Tree, a_star: AStar, detours: Detours) -> None:
    used = 0
    for index in range(len(detours.table)):
        u, kind = divmod(index, _KINDS)
        if tree.arc[u] < 0 or (kind == _ROUND_BUNDLE and graph.bundle[tree.arc[u]] < 0):
            length = 0
        elif kind == _BY_TREE:
            a_star.path[0] = tree.arc[u]
            length = 1
        else:
            length = _leave_subtree(graph, usable, tree, u, kind == _ROUND_BUNDLE, a_star)
        if used + length > len(detours.arcs):
            raise OutOfRoomError
        row = detours.table[index]
        row[START] = used
        row[END] = used + length
        for k in range(3):
            row[k] = tree.metric[graph.head[a_star.path[0]], k] if length else FAR
        for i in range(length):
            arc = a_star.path[length - 1 - i]
            detours.arcs[used + i] = arc
            for k in range(3):
                row[k] += graph.metric[arc, k]
        used += length


@helper
def _leave_subtree(
    graph: Graph, usable: NDArray, tree: Tree, start: int, whole_bundle: bool, a_star: AStar
) -> int:
    """A* to the first router whose tree path avoids `start`. Returns the arcs in `a_star.path`."""
    heap = a_star.heap
    a_star.serial[0] += 1
    reach(a_star, start, 0.0, -1)
    queued = push(heap, 0, tree.weight[start], 0.0, start)
    while queued:
        estimate = heap.key[0]
        u = heap.item[0]
        queued = drop_first(heap, queued)
        if estimate > a_star.distance[u] + tree.weight[u]:
            continue  # a shorter way has been found since
        if not passes(tree, u, start):
            return trace_back(graph, a_star, start, u)
        for arc in range(graph.first[u], graph.first[u + 1]):
            v = int64(graph.head[arc])
            further = a_star.distance[u] + graph.weight[arc]
            if (
                usable[arc]
                and tree.weight[v] < np.inf
                and not is_dead(graph, arc, tree.arc[start], whole_bundle)
                and improves(a_star, v, further)
            ):
                reach(a_star, v, further, arc)
                queued = push(heap, queued, further + tree.weight[v], float(v), v)
    return 0
