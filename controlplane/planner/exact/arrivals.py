"""The budgets with which packets reach each fault, found by following every route.

An arrival is *easy* if the cheapest detour that avoids all of the fault's risks fits it, and
otherwise *hard*.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.entries import ROUTE_HOPS, EntryBuffer, note_route
from qroute.controlplane.planner.exact.detours import Detours, cheapest_detour
from qroute.controlplane.planner.exact.primary import Routes, route_from
from qroute.controlplane.planner.search.faults import Faults, slots_of
from qroute.controlplane.planner.search.graph import Graph, Limits, fits_after, plus
from qroute.controlplane.planner.search.trees import Tree
from qroute.support.jit import OutOfRoomError, helper, kernel

NEXT = 3  # after the three metrics


class Arrivals(NamedTuple):
    """Those of one policy and destination."""

    easy: NDArray  # (faults,): whether it has any easy one
    hard: NDArray  # (faults,): the first row of `spent` for its hard ones, or -1
    spent: NDArray  # (rows, 4): a packet's metrics, and the NEXT row of its fault
    filled: NDArray  # (1,): the rows of `spent` in use
    path: NDArray  # (routers,): room for one route


def new_arrivals(routers: int, faults: int, rows: int) -> Arrivals:
    """With room for so many hard arrivals."""
    return Arrivals(
        easy=np.empty(faults, bool),
        hard=np.empty(faults, np.int32),
        spent=np.empty((rows, 4), np.int64),
        filled=np.zeros(1, np.int64),
        path=np.empty(routers, np.int64),
    )


@kernel
def follow_routes(
    graph: Graph,
    faults: Faults,
    limits: Limits,
    tree: Tree,
    routes: Routes,
    detours: Detours,
    buffer: EntryBuffer,
    arrivals: Arrivals,
) -> None:
    """Fill in `arrivals` afresh. The buffer gets the routes' totals."""
    arrivals.easy[:] = False
    arrivals.hard[:] = -1
    arrivals.filled[0] = 0
    for source in range(len(tree.arc)):
        arc = tree.arc[source]
        by_tree = plus((0, 0, 0), tree.metric[source])
        if arc >= 0 and fits_after(limits, by_tree, detours.most_added[source]):
            # It follows the tree, and is easy all the way. So are the routers after it, which
            # note the rest of its arcs as their own first ones.
            buffer.carrying[arc] = True
            for slot in slots_of(faults, arc):
                fault = faults.of_arc[slot]
                arrivals.easy[fault] = True
            buffer.filled[ROUTE_HOPS] += tree.hops[source]
            note_route(buffer, by_tree)
        else:
            length = route_from(graph, tree.root, source, routes, buffer, arrivals.path)
            buffer.filled[ROUTE_HOPS] += length
            _follow(graph, faults, limits, tree, arrivals.path[:length], detours, buffer, arrivals)


@kernel
def follow_path(
    graph: Graph,
    faults: Faults,
    limits: Limits,
    tree: Tree,
    path: NDArray,
    detours: Detours,
    buffer: EntryBuffer,
    arrivals: Arrivals,
) -> None:
    """Add a pinned flow's arrivals."""
    _follow(graph, faults, limits, tree, path, detours, buffer, arrivals)


@helper
def _follow(
    graph: Graph,
    faults: Faults,
    limits: Limits,
    tree: Tree,
    path: NDArray,
    detours: Detours,
    buffer: EntryBuffer,
    arrivals: Arrivals,
) -> None:
    spent = (0, 0, 0)
    for arc in path:
        buffer.carrying[arc] = True
        for slot in slots_of(faults, arc):
            fault = faults.of_arc[slot]
            detour = cheapest_detour(graph, faults, tree, fault, faults.first_risk[fault], detours)
            if fits_after(limits, spent, detour.metrics):
                arrivals.easy[fault] = True
            else:
                _add_hard(arrivals, fault, spent)
        spent = plus(spent, graph.metric[arc])
    note_route(buffer, spent)


@helper
def _add_hard(arrivals: Arrivals, fault: int, spent: tuple[int, int, int]) -> None:
    count = arrivals.filled[0]
    if count >= len(arrivals.spent):
        raise OutOfRoomError
    row = arrivals.spent[count]
    row[0], row[1], row[2] = spent
    row[NEXT] = arrivals.hard[fault]
    arrivals.hard[fault] = count
    arrivals.filled[0] = count + 1


@helper
def hardest(limits: Limits, arrivals: Arrivals, fault: int) -> tuple[int, int, int]:
    """The hard arrival that has spent most; with none, a packet that has spent nothing."""
    found = (0, 0, 0)
    most = -1.0
    i = arrivals.hard[fault]
    while i >= 0:
        row = arrivals.spent[i]
        total = row[0] / limits.width[0] + row[1] / limits.width[1] + row[2] / limits.width[2]
        if total > most:
            found = (row[0], row[1], row[2])
            most = total
        i = row[NEXT]
    return found
