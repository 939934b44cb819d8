"""Lower bounds on the rest of the way to a destination, which guide the searches."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.heap import Heap
from qroute.controlplane.jit import helper, kernel
from qroute.controlplane.planner.graph import FAR, Graph, Limits, is_dead
from qroute.controlplane.planner.trees import dijkstra

_SLOTS = 16


class Tight(NamedTuple):
    """Bounds without one failed arc, for some of `Limits.levels`; and room to find them in."""

    level: NDArray  # by slot, or -1
    least: NDArray
    alive: NDArray
    length: NDArray
    distance: NDArray
    spare: NDArray


class Bounds(NamedTuple):
    """The least delay, the least jitter and the least loss from every router."""

    usable: NDArray  # over the arcs that have the policy's bandwidth
    up: NDArray  # over all
    tight: Tight


def new_tight(routers: int, arcs: int) -> Tight:
    return Tight(
        level=np.full(_SLOTS, -1),
        least=np.empty((_SLOTS, routers, 3), np.int64),
        alive=np.empty(arcs, bool),
        length=np.empty(arcs),
        distance=np.empty(routers),
        spare=np.empty((2, routers), np.int64),
    )


def lower_bounds(graph: Graph, alive: NDArray, root: int, heap: Heap) -> NDArray:
    least = np.empty((len(graph.first) - 1, 3), np.int64)
    _fill(graph, alive, root, heap, new_tight(len(least), len(alive)), least)
    return least


@kernel
def _fill(graph: Graph, alive: NDArray, root: int, heap: Heap, t: Tight, least: NDArray) -> None:
    for k in range(3):
        for arc in range(len(alive)):
            t.length[arc] = graph.metric[arc, k]
        dijkstra(graph, t.length, alive, root, heap, t.distance, t.spare[0], t.spare[1])
        for u in range(len(least)):
            least[u, k] = min(t.distance[u], FAR)


@helper
def forget(tight: Tight) -> None:
    """For another failed arc, destination or policy."""
    for slot in range(_SLOTS):
        tight.level[slot] = -1


@helper
def best_known(bounds: Bounds, level: int) -> tuple[NDArray, bool]:
    """The bounds for a level, and whether they are tight."""
    if bounds.tight.level[level % _SLOTS] == level:
        return bounds.tight.least[level % _SLOTS], True
    return (bounds.up if level else bounds.usable), False


@kernel
def tighten(
    graph: Graph,
    limits: Limits,
    root: int,
    level: int,
    failed: int,
    whole_bundle: bool,
    heap: Heap,
    tight: Tight,
) -> None:
    """The usual bounds count on arcs that a search may not take, and can mislead it badly."""
    for arc in range(len(tight.alive)):
        wide = graph.up[arc] and limits.shortage[arc] <= limits.levels[level]
        tight.alive[arc] = wide and not is_dead(graph, arc, failed, whole_bundle)
    _fill(graph, tight.alive, root, heap, tight, tight.least[level % _SLOTS])
    tight.level[level % _SLOTS] = level
