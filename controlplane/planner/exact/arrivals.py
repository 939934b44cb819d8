"""The budgets with which packets reach each arc, found by following every route."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.entries import ROUTE_HOPS, EntryBuffer, note_route
from qroute.controlplane.planner.exact.detours import Detours, detour_row
from qroute.controlplane.planner.exact.primary import FITS, Routes, admits
from qroute.controlplane.planner.search.graph import Graph, Limits, fits
from qroute.controlplane.planner.search.trees import Tree
from qroute.support.jit import OutOfRoomError, helper, kernel

NEXT = 3  # after the three metrics


class Arrivals(NamedTuple):
    """Indexed by *fault*: 2a is arc a alone; 2a + 1 is the bundle whose first arc is a."""

    easy: NDArray  # (faults,): whether the cheapest detour fits some packet
    hard: NDArray  # (faults,): the first row of `spent` for the packets that it does not fit, or -1
    spent: NDArray  # (rows, 4): a packet's metrics, and the NEXT row of its fault


def new_arrivals(arcs: int, rows: int) -> Arrivals:
    """With room for so many hard arrivals."""
    return Arrivals(
        np.empty(2 * arcs, bool), np.empty(2 * arcs, np.int64), np.empty((rows, 4), np.int64)
    )


@kernel
def follow_routes(
    graph: Graph,
    limits: Limits,
    tree: Tree,
    routes: Routes,
    detours: Detours,
    buffer: EntryBuffer,
    arrivals: Arrivals,
) -> int:
    """Fill in `arrivals`, and return how many are hard. The buffer gets the routes' totals."""
    for fault in range(len(arrivals.hard)):
        arrivals.easy[fault] = False
        arrivals.hard[fault] = -1
    count = 0
    for source in range(len(tree.arc)):
        pinned = routes.first_pinned[source]
        end = routes.first_pinned[source + 1]
        u = source
        spent = (0, 0, 0)
        while u != tree.root and (routes.outcome[source] == FITS or pinned < end):
            if pinned < end:
                arc = routes.pinned[pinned]
                pinned = pinned + 1
            else:
                row = routes.first_row[u]
                while not admits(buffer.primary[row], spent):
                    row += 1
                arc = routes.row_arc[row]
            buffer.filled[ROUTE_HOPS] += 1
            spent, count = _cross(graph, limits, tree, detours, buffer, arrivals, arc, spent, count)
            u = graph.head[arc]
        note_route(buffer, spent)
    return count


@kernel
def follow_path(
    graph: Graph,
    limits: Limits,
    tree: Tree,
    path: NDArray,
    detours: Detours,
    buffer: EntryBuffer,
    arrivals: Arrivals,
    count: int,
) -> int:
    """Add a pinned flow's arrivals to the `count` hard ones that there are."""
    spent = (0, 0, 0)
    for arc in path:
        spent, count = _cross(graph, limits, tree, detours, buffer, arrivals, arc, spent, count)
    note_route(buffer, spent)
    return count


@helper
def _cross(
    graph: Graph,
    limits: Limits,
    tree: Tree,
    detours: Detours,
    buffer: EntryBuffer,
    arrivals: Arrivals,
    arc: int,
    spent: tuple[int, int, int],
    count: int,
) -> tuple[tuple[int, int, int], int]:
    buffer.carrying[arc] = True
    detour = detours.table[detour_row(graph, tree, arc, False)]
    count = _note(limits, arrivals, 2 * arc, detour, spent, count)
    if graph.bundle[arc] >= 0:
        detour = detours.table[detour_row(graph, tree, arc, True)]
        count = _note(limits, arrivals, 2 * graph.bundle[arc] + 1, detour, spent, count)
    step = graph.metric[arc]
    return (spent[0] + step[0], spent[1] + step[1], spent[2] + step[2]), count


@helper
def _note(
    limits: Limits,
    arrivals: Arrivals,
    fault: int,
    detour: NDArray,
    spent: tuple[int, int, int],
    count: int,
) -> int:
    if fits(limits, spent[0] + detour[0], spent[1] + detour[1], spent[2] + detour[2]):
        arrivals.easy[fault] = True
        return count
    if count >= len(arrivals.spent):
        raise OutOfRoomError
    row = arrivals.spent[count]
    row[0], row[1], row[2] = spent
    row[NEXT] = arrivals.hard[fault]
    arrivals.hard[fault] = count
    return count + 1
