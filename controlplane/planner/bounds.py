"""Lower bounds on the rest of the way to a destination, which guide the searches."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.heap import Heap, drop_first, push
from qroute.controlplane.jit import helper, int64, kernel
from qroute.controlplane.planner.graph import FAR, Graph, Limits, is_dead
from qroute.controlplane.planner.trees import dijkstra


class Bounds(NamedTuple):
    """By router. An arc is *thin* if it lacks the policy's bandwidth."""

    ample: NDArray  # the least delay, the least jitter and the least loss without a thin arc
    any: NDArray  # the same over all arcs
    shortage: NDArray  # the least shortage of a path that has a thin arc, or has had one


class Scratch(NamedTuple):
    alive: NDArray
    length: NDArray
    distance: NDArray
    spare: NDArray


def new_bounds(routers: int) -> Bounds:
    return Bounds(*np.empty((2, routers, 3), np.int64), np.empty(routers))


def new_scratch(routers: int, arcs: int) -> Scratch:
    spare = np.empty((2, routers), np.int64)
    return Scratch(np.empty(arcs, bool), np.empty(arcs), np.empty(routers), spare)


def lower_bounds(graph: Graph, alive: NDArray, root: int, heap: Heap) -> NDArray:
    """The least delay, the least jitter and the least loss from every router to `root`."""
    least = np.empty((len(graph.first) - 1, 3), np.int64)
    _least_metrics(graph, alive, root, heap, new_scratch(len(least), len(alive)), least)
    return least


@kernel
def _least_metrics(
    graph: Graph, alive: NDArray, root: int, heap: Heap, s: Scratch, least: NDArray
) -> None:
    for k in range(3):
        for arc in range(len(alive)):
            s.length[arc] = graph.metric[arc, k]
        dijkstra(graph, s.length, alive, root, heap, s.distance, s.spare[0], s.spare[1])
        for u in range(len(least)):
            least[u, k] = min(s.distance[u], FAR)


@kernel
def least_shortage(
    graph: Graph, limits: Limits, alive: NDArray, root: int, heap: Heap, least: NDArray
) -> None:
    """Dijkstra's algorithm, with a path as short as its worst arc."""
    for u in range(len(least)):
        least[u] = np.inf
    least[root] = limits.mildest
    size = push(heap, 0, limits.mildest, 0.0, root)
    while size:
        so_far, v = heap.key[0], heap.item[0]
        size = drop_first(heap, size)
        if so_far > least[v]:
            continue
        for arc in graph.arcs_in[graph.first_in[v] : graph.first_in[v + 1]]:
            u, worst = int64(graph.tail[arc]), max(so_far, limits.shortage[arc])
            if alive[arc] and worst < least[u]:
                least[u] = worst
                size = push(heap, size, worst, 0.0, u)


@helper
def _without(graph: Graph, arcs: NDArray, failed: int, whole_bundle: bool, alive: NDArray) -> None:
    for arc in range(len(alive)):
        alive[arc] = arcs[arc] and not is_dead(graph, arc, failed, whole_bundle)


@kernel
def bound_without(
    graph: Graph,
    limits: Limits,
    root: int,
    failed: int,
    whole_bundle: bool,
    heap: Heap,
    s: Scratch,
    bounds: Bounds,
) -> None:
    """The usual bounds count on the failed arc. Where nothing is nearly as good, they mislead."""
    _without(graph, limits.usable, failed, whole_bundle, s.alive)
    _least_metrics(graph, s.alive, root, heap, s, bounds.ample)
    if limits.mildest < np.inf:
        _without(graph, graph.up, failed, whole_bundle, s.alive)
        _least_metrics(graph, s.alive, root, heap, s, bounds.any)
        least_shortage(graph, limits, s.alive, root, heap, bounds.shortage)
