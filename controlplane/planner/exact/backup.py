"""Backup entries: for each arc in use, a detour for every budget with which packets reach it.

A packet takes the cheapest detour if that fits. Otherwise it takes another that fits; and if none
does, the one with the best conformance.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from qroute.controlplane.planner.entries import WHOLE_BUNDLE, EntryBuffer, port_stack
from qroute.controlplane.planner.exact.arrivals import NEXT, Arrivals
from qroute.controlplane.planner.exact.backup_cell import (
    BackupCell,
    add_detour,
    best_detour,
    offer,
    write_cell,
)
from qroute.controlplane.planner.exact.detours import END, START, Detours, detour_row
from qroute.controlplane.planner.exact.nearest import (
    NearestSearch,
    Request,
    least_excess,
    nearest_path,
    start_afresh,
)
from qroute.controlplane.planner.search.bounds import Bounds, discard_tight_bounds
from qroute.controlplane.planner.search.graph import AMPLE, Graph, Limits, excess_after, is_dead
from qroute.controlplane.planner.search.trees import Tree, follow, passes
from qroute.support.jit import helper, int64, kernel

_JUST_BELOW = 1 - 1e-15


class Guides(NamedTuple):
    """What the search for a detour may follow, and what bounds it."""

    cheapest: Tree
    most_slack: Tree  # by `Limits.budget_share`
    bounds: Bounds


@kernel
def plan_backup(
    graph: Graph,
    limits: Limits,
    guides: Guides,
    detours: Detours,
    arrivals: Arrivals,
    search: NearestSearch,
    cell: BackupCell,
    buffer: EntryBuffer,
) -> None:
    """Write the backup rows for every arc that carries a route or belongs to the tree."""
    tree = guides.cheapest
    for u in range(len(tree.arc)):
        for whole_bundle in (False, True):
            for arc in range(graph.first[u], graph.first[u + 1]):
                if whole_bundle and graph.bundle[arc] != arc:
                    continue
                fault = 2 * arc + whole_bundle
                in_tree = tree.arc[u] >= 0 and is_dead(graph, tree.arc[u], arc, whole_bundle)
                if not (in_tree or arrivals.easy[fault] or arrivals.hard[fault] >= 0):
                    continue
                cheapest = detours.table[detour_row(graph, tree, arc, whole_bundle)]
                path = detours.arcs[cheapest[START] : cheapest[END]]
                hard = arrivals.hard[fault] >= 0
                if len(path) and (arrivals.easy[fault] or not hard):
                    metrics = cheapest[0], cheapest[1], cheapest[2]
                    stack = port_stack(graph, tree.arc, path, buffer)
                    offer(cell, add_detour(cell, metrics, AMPLE, stack), 0.0)
                # With no cheapest detour, there may still be one over arcs short of bandwidth.
                if (len(path) and hard) or (not len(path) and len(limits.levels) > 2):
                    _cover(graph, limits, guides, arrivals, fault, search, cell, buffer)
                code = graph.port[arc] + WHOLE_BUNDLE * whole_bundle
                write_cell(limits, cell, u, code, tree.hops[u], buffer)


@kernel
def _cover(
    graph: Graph,
    limits: Limits,
    guides: Guides,
    arrivals: Arrivals,
    fault: int,
    search: NearestSearch,
    cell: BackupCell,
    buffer: EntryBuffer,
) -> None:
    """Offer each hard arrival its best detour. The hardest is first: its own may suit all."""
    failed = fault >> 1
    whole_bundle = fault & 1 == 1
    discard_tight_bounds(guides.bounds.tight)
    start_afresh(search)
    spent = _hardest(limits, arrivals, fault)
    following = arrivals.hard[fault]
    while True:
        number, level = best_detour(limits, cell, spent)
        if level > 0 and level > least_excess(limits, search, spent):
            request = Request(int64(graph.tail[failed]), spent, failed, whole_bundle)
            length = _sidestep(graph, limits, guides.most_slack, request, search)
            if length < 0:
                most = level * _JUST_BELOW
                length = nearest_path(
                    graph, limits, guides.most_slack, guides.bounds, request, most, search
                )
            if length >= 0:
                _add_path(graph, limits, guides.cheapest, search.labels.path[:length], cell, buffer)
                number, level = best_detour(limits, cell, spent)
        if number < 0:
            return
        offer(cell, number, level)
        if following < 0:
            return
        row = arrivals.spent[following]
        spent = (row[0], row[1], row[2])
        following = row[NEXT]


@helper
def _add_path(
    graph: Graph, limits: Limits, tree: Tree, path: NDArray, cell: BackupCell, buffer: EntryBuffer
) -> None:
    shortage = AMPLE
    delay = 0
    jitter = 0
    loss = 0
    for arc in path:
        shortage = max(shortage, limits.shortage[arc])
        step = graph.metric[arc]
        delay = delay + step[0]
        jitter = jitter + step[1]
        loss = loss + step[2]
    add_detour(cell, (delay, jitter, loss), shortage, port_stack(graph, tree.arc, path, buffer))


@helper
def _sidestep(
    graph: Graph, limits: Limits, most_slack: Tree, request: Request, search: NearestSearch
) -> int:
    """Like `nearest_path`, if one step aside and then `most_slack` fits; that saves a search."""
    u, spent, failed, whole_bundle = request
    best = -1
    least = 0.0
    for arc in range(graph.first[u], graph.first[u + 1]):
        v = graph.head[arc]
        step = graph.metric[arc]
        there = (spent[0] + step[0], spent[1] + step[1], spent[2] + step[2])
        over = excess_after(limits, there, most_slack.metric[v], AMPLE)
        dead = not limits.usable[arc] or is_dead(graph, arc, failed, whole_bundle)
        if over <= least and not dead and not passes(most_slack, v, u):
            best = arc
            least = over
    search.labels.path[0] = best
    return (
        -1
        if best < 0
        else follow(graph, most_slack, int64(graph.head[best]), search.labels.path, 1)
    )


@helper
def _hardest(limits: Limits, arrivals: Arrivals, fault: int) -> tuple[int, int, int]:
    """The hard arrival that has spent most; with none, a packet that has spent nothing."""
    hardest = (0, 0, 0)
    most = -1.0
    i = arrivals.hard[fault]
    while i >= 0:
        row = arrivals.spent[i]
        total = row[0] / limits.width[0] + row[1] / limits.width[1] + row[2] / limits.width[2]
        if total > most:
            hardest = (row[0], row[1], row[2])
            most = total
        i = row[NEXT]
    return hardest
