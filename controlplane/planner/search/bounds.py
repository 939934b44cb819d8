"""Lower bounds on the rest of the way to a destination, which guide the searches."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.faults import Risk, is_dead
from qroute.controlplane.planner.search.graph import Graph, Limits
from qroute.controlplane.planner.search.simd import COLUMNS, LONGEST, new_rows, relax
from qroute.support.jit import helper, kernel

UNREACHED = LONGEST + 1
_SLOTS = 16
_THIS_ROUND, _NEXT_ROUND, _IS_QUEUED = range(3)


class TightBounds(NamedTuple):
    """Bounds without one risk, for some of `Limits.levels`; and room to find them in."""

    level: NDArray  # (_SLOTS,): the level that a slot holds, or -1
    least: NDArray  # (_SLOTS, routers, COLUMNS): as in `Bounds`
    alive: NDArray  # (arcs,): whether the level that is being filled may use it
    queue: NDArray  # (3, routers + 1): _THIS_ROUND to _IS_QUEUED


class Bounds(NamedTuple):
    """By router and weighted sum, the least of any path from there, or UNREACHED."""

    usable: NDArray  # (routers, COLUMNS): over the arcs that have the policy's bandwidth
    up: NDArray  # (routers, COLUMNS): over all
    tight: TightBounds


def new_tight_bounds(routers: int, arcs: int) -> TightBounds:
    """With every slot empty."""
    return TightBounds(
        level=np.full(_SLOTS, -1),
        least=new_rows(_SLOTS * routers, np.int32).reshape(_SLOTS, routers, COLUMNS),
        alive=np.empty(arcs, bool),
        queue=_new_queue(routers),
    )


def _new_queue(routers: int) -> NDArray:
    """This round's routers, the next round's, and whether each is in one of them."""
    return np.zeros((3, routers + 1), np.uint32)


def lower_bounds(graph: Graph, alive: NDArray, root: int) -> NDArray:
    """By router and weighted sum, the least of any path to `root` over the `alive` arcs."""
    return least_lengths(graph, alive, graph.weighted_in, UNREACHED, root)


def least_lengths(
    graph: Graph, alive: NDArray, lengths_in: NDArray, unreached: float, root: int
) -> NDArray:
    """Likewise for any columns of lengths, which are in the order of `Graph.arcs_in`."""
    least = new_rows(len(graph.first) - 1, lengths_in.dtype)
    _fill(graph, alive, lengths_in, unreached, root, _new_queue(len(least)), least)
    return least


@kernel
def _fill(
    graph: Graph,
    alive: NDArray,
    lengths_in: NDArray,
    unreached: float,
    root: int,
    queue: NDArray,
    least: NDArray,
) -> None:
    """Bellman-Ford, which unlike Dijkstra can work on all columns at once."""
    least[:] = unreached
    least[root] = 0
    current = queue[_THIS_ROUND]
    following = queue[_NEXT_ROUND]
    queued = queue[_IS_QUEUED]
    current[0] = root
    count = 1
    while count:
        waiting = 0
        for v in current[:count]:
            queued[v] = False
            for i in range(graph.first_in[v], graph.first_in[v + 1]):
                arc = graph.arcs_in[i]
                if alive[arc]:
                    u = graph.tail[arc]
                    # Without a branch, since whether a router improves is unpredictable.
                    fresh = relax(least[u], least[v], lengths_in[i]) & (queued[u] == 0)
                    following[waiting] = u
                    waiting = waiting + fresh
                    queued[u] |= fresh
        current, following = following, current
        count = waiting


@helper
def discard_tight_bounds(tight: TightBounds) -> None:
    """For another risk, destination or policy."""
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
    risk: Risk,
    tight: TightBounds,
) -> None:
    """The usual bounds count on arcs that a search may not take, and can mislead it badly."""
    for arc in range(len(tight.alive)):
        wide = graph.up[arc] and limits.shortage[arc] <= limits.levels[level]
        tight.alive[arc] = wide and not is_dead(graph, arc, risk)
    least = tight.least[level % _SLOTS]
    _fill(graph, tight.alive, graph.weighted_in, UNREACHED, root, tight.queue, least)
    tight.level[level % _SLOTS] = level
