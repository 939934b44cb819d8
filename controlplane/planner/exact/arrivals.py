"""The budgets with which packets reach each fault, found by following every route.

An arrival is *easy* if the cheapest detour that avoids all of the fault's risks fits it, and
otherwise *hard*.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.entries import OFF_TREE_HOPS, ROUTE_HOPS, EntryBuffer, note_route
from qroute.controlplane.planner.exact.detours import Detours, cheapest_detour
from qroute.controlplane.planner.exact.primary import FITS, NO_ROUTE, Routes, next_arc
from qroute.controlplane.planner.search.faults import Faults, slots_of
from qroute.controlplane.planner.search.graph import Graph, Limits, fits_after, plus
from qroute.controlplane.planner.search.trees import Tree
from qroute.support.jit import OutOfRoomError, helper, int64, kernel

NEXT = 3  # after the three metrics


class Arrivals(NamedTuple):
    """Those of one policy and destination."""

    easy: NDArray  # (faults,): whether it has any easy one
    hard: NDArray  # (faults,): the first row of `spent` for its hard ones, or -1
    hardest: NDArray  # (faults,): if it has any, the row of the one that has spent most
    most_used: NDArray  # (faults,): how much that is, with all metrics in one number
    spent: NDArray  # (rows, 4): a packet's metrics, and the NEXT row of its fault
    filled: NDArray  # (1,): the rows of `spent` in use


def new_arrivals(faults: int, rows: int) -> Arrivals:
    """With room for so many hard arrivals."""
    return Arrivals(
        easy=np.empty(faults, bool),
        hard=np.empty(faults, np.int32),
        hardest=np.empty(faults, np.int32),
        most_used=np.empty(faults),
        spent=np.empty((rows, 4), np.int64),
        filled=np.zeros(1, np.int64),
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
        if routes.outcome[source] == NO_ROUTE:
            continue
        u = source
        hops = 0
        spent = (0, 0, 0)
        while u != tree.root:
            by_tree = plus(spent, tree.metric[u])
            is_on_tree = routes.outcome[source] == FITS and fits_after(
                limits, spent, tree.metric[u]
            )
            if hops and is_on_tree and fits_after(limits, by_tree, detours.most_added[u]):
                break  # the rest is easy, and is also the route of u, which notes it
            arc = tree.arc[u] if is_on_tree else next_arc(source, u, hops, spent, routes, buffer)
            if arc != tree.arc[u] and routes.outcome[source] == FITS:
                buffer.filled[OFF_TREE_HOPS] += 1
            _cross(graph, faults, limits, tree, arc, spent, detours, buffer, arrivals)
            spent = plus(spent, graph.metric[arc])
            hops += 1
            u = int64(graph.head[arc])
        buffer.filled[ROUTE_HOPS] += hops + tree.hops[u]
        note_route(buffer, plus(spent, tree.metric[u]))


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
    spent = (0, 0, 0)
    for arc in path:
        _cross(graph, faults, limits, tree, arc, spent, detours, buffer, arrivals)
        spent = plus(spent, graph.metric[arc])
    note_route(buffer, spent)


@helper
def _cross(
    graph: Graph,
    faults: Faults,
    limits: Limits,
    tree: Tree,
    arc: int,
    spent: tuple[int, int, int],
    detours: Detours,
    buffer: EntryBuffer,
    arrivals: Arrivals,
) -> None:
    buffer.carrying[arc] = True
    for slot in slots_of(faults, arc):
        fault = faults.of_arc[slot]
        detour = cheapest_detour(graph, faults, tree, fault, faults.first_risk[fault], detours)
        if fits_after(limits, spent, detour.metrics):
            arrivals.easy[fault] = True
        else:
            _add_hard(limits, arrivals, fault, spent)


@helper
def _add_hard(limits: Limits, arrivals: Arrivals, fault: int, spent: tuple[int, int, int]) -> None:
    count = arrivals.filled[0]
    if count >= len(arrivals.spent):
        raise OutOfRoomError
    row = arrivals.spent[count]
    row[0], row[1], row[2] = spent
    row[NEXT] = arrivals.hard[fault]
    used = spent[0] / limits.width[0] + spent[1] / limits.width[1] + spent[2] / limits.width[2]
    if row[NEXT] < 0 or used >= arrivals.most_used[fault]:
        arrivals.hardest[fault] = count
        arrivals.most_used[fault] = used
    arrivals.hard[fault] = count
    arrivals.filled[0] = count + 1


@helper
def hardest(arrivals: Arrivals, fault: int) -> tuple[int, int, int]:
    """The hard arrival that has spent most; with none, a packet that has spent nothing."""
    if arrivals.hard[fault] < 0:
        return 0, 0, 0
    return plus((0, 0, 0), arrivals.spent[arrivals.hardest[fault]])
