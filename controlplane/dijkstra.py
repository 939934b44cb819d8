"""Dijkstra's search towards one router, for the planners and the path algorithms."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.heap import Heap, drop_first, push
from qroute.support.jit import helper, int64


class Incoming(NamedTuple):
    """The arcs into each router: for v, they are `arcs[first[v] : first[v + 1]]`."""

    first: NDArray  # (routers + 1,)
    arcs: NDArray  # (arcs,)
    tail: NDArray  # (arcs,): the router that an arc leaves


class ShortestPaths(NamedTuple):
    """What the search fills in."""

    distance: NDArray  # (routers,): to the root, or infinity
    next_arc: NDArray  # (routers,): the first arc of the way there, or -1
    order: NDArray  # (routers,): starts with the routers that were reached, nearest first


@helper
def dijkstra(
    incoming: Incoming,
    length: NDArray,
    usable: NDArray | None,
    root: int,
    reach: float,
    ties_by_number: bool,
    heap: Heap,
    paths: ShortestPaths,
) -> int:
    """Find the shortest paths to `root` that are no longer than `reach`, and return how many.

    `length` and `usable` are by arc. Of two routers at one distance, the one with the lower number
    goes first if `ties_by_number`, and otherwise the one that was reached first.
    """
    for u in range(len(paths.distance)):
        paths.distance[u] = np.inf
        paths.next_arc[u] = -1
    paths.distance[root] = 0.0
    queued = push(heap, 0, 0.0, 0.0, root)
    pushes = 0
    reached = 0
    while queued:
        so_far = heap.key[0]
        v = heap.item[0]
        queued = drop_first(heap, queued)
        if so_far > paths.distance[v]:
            continue  # a shorter way has been found since
        paths.order[reached] = v
        reached += 1
        for i in range(incoming.first[v], incoming.first[v + 1]):
            arc = int64(incoming.arcs[i])
            u = int64(incoming.tail[arc])
            further = so_far + length[arc]
            if usable is not None and not usable[arc]:
                continue
            if further < paths.distance[u] and further <= reach:
                paths.distance[u] = further
                paths.next_arc[u] = arc
                pushes += 1
                queued = push(heap, queued, further, float(u if ties_by_number else pushes), u)
    return reached
