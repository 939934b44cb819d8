"""Backup entries: for each arc in use, a detour for every budget with which packets reach it.

A packet takes the cheapest detour if that fits. Otherwise it takes another that fits; and if none
does, the one with the best conformance. Rows are ordered by the excess that they allow, so the
first that matches is the best for the packet.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.jit import helper, int64, kernel
from qroute.controlplane.planner.arrivals import NEXT, Arrivals
from qroute.controlplane.planner.bounds import Bounds, forget
from qroute.controlplane.planner.detours import END, START, Detours, detour_row
from qroute.controlplane.planner.entries import (
    ON_TREE,
    SQUEEZED,
    WHOLE_BUNDLE,
    Sheet,
    add_backup,
    port_stack,
)
from qroute.controlplane.planner.graph import AMPLE, FAR, Graph, Limits, excess, is_dead
from qroute.controlplane.planner.search import Quest, Search, least_excess, nearest_path
from qroute.controlplane.planner.trees import Tree, follow, passes

_PORTS, _SEGMENT, _FLAGS = range(3, 6)  # after the room that the option leaves in each metric


class Guides(NamedTuple):
    cheapest: Tree
    roomy: Tree  # by `Limits.blend`
    bounds: Bounds


class Options(NamedTuple):
    """The rows of the cell in the making, in order of `level`, the excess that each allows."""

    table: NDArray
    level: NDArray
    detour: NDArray  # the detour being offered: its metrics, _PORTS, _SEGMENT and _FLAGS


def new_options(routers: int) -> Options:
    return Options(
        table=np.empty((routers + 2, 6), np.int64),
        level=np.empty(routers + 2),
        detour=np.empty(6, np.int64),
    )


@kernel
def plan_backup(
    graph: Graph,
    limits: Limits,
    guides: Guides,
    detours: Detours,
    arrivals: Arrivals,
    search: Search,
    options: Options,
    sheet: Sheet,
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
                count = 0
                if len(path) and (arrivals.easy[fault] or arrivals.hard[fault] < 0):
                    detour = options.detour
                    detour[0], detour[1], detour[2] = cheapest[0], cheapest[1], cheapest[2]
                    detour[_PORTS], detour[_SEGMENT] = port_stack(graph, tree.arc, path, sheet)
                    detour[_FLAGS] = ON_TREE
                    count = _offer(limits, options, count, 0.0)
                possible = len(path) or len(limits.levels) > 2
                if possible and (count == 0 or arrivals.hard[fault] >= 0):
                    count = _cover(
                        graph, limits, guides, arrivals, fault, search, options, count, sheet
                    )
                code = graph.port[arc] + WHOLE_BUNDLE * whole_bundle
                _write_cell(u, code, tree.hops[u], options, count, sheet)


@kernel
def _cover(
    graph: Graph,
    limits: Limits,
    guides: Guides,
    arrivals: Arrivals,
    fault: int,
    search: Search,
    options: Options,
    count: int,
    sheet: Sheet,
) -> int:
    """Add options until each hard arrival has its own. The hardest one's usually suits all."""
    failed, whole_bundle = fault >> 1, fault & 1 == 1
    source, tree, detour = int64(graph.tail[failed]), guides.cheapest, options.detour
    forget(guides.bounds.tight)
    while True:
        hardest = _hardest(limits, arrivals, fault)
        quest = Quest(source, hardest, failed, whole_bundle)
        length = _sidestep(graph, limits, guides.roomy, quest, search)
        if length < 0:
            length = nearest_path(graph, limits, guides.roomy, guides.bounds, quest, np.inf, search)
        if length < 0:
            return count
        shortage = AMPLE
        detour[0] = detour[1] = detour[2] = 0
        for arc in search.path[:length]:
            shortage = max(shortage, limits.shortage[arc])
            for k in range(3):
                detour[k] += graph.metric[arc, k] * limits.counted[k]
        detour[_PORTS], detour[_SEGMENT] = port_stack(graph, tree.arc, search.path[:length], sheet)
        detour[_FLAGS] = ON_TREE | SQUEEZED * (shortage > 0)
        allowed = max(_excess(limits, hardest, detour, shortage), 0.0)
        count = _offer(limits, options, count, allowed)

        i, arrivals.hard[fault] = arrivals.hard[fault], -1
        while i >= 0:
            row = arrivals.spent[i]
            spent, following = (row[0], row[1], row[2]), row[NEXT]
            level = _excess(limits, spent, detour, shortage)
            if level <= 0 < allowed:
                count, allowed = _offer(limits, options, count, 0.0), 0.0
            elif level > 0 and spent != hardest:
                if level <= least_excess(limits, search, spent):
                    count = _offer(limits, options, count, level)
                else:
                    row[NEXT], arrivals.hard[fault] = arrivals.hard[fault], i
            i = following
        if arrivals.hard[fault] < 0:
            return count


@helper
def _sidestep(graph: Graph, limits: Limits, roomy: Tree, quest: Quest, search: Search) -> int:
    """Like `nearest_path`, if one step aside and then the roomy tree fits; that saves a search."""
    u, spent, failed, whole_bundle = quest
    best, least = -1, 0.0
    for arc in range(graph.first[u], graph.first[u + 1]):
        v, step = graph.head[arc], graph.metric[arc]
        there = (spent[0] + step[0], spent[1] + step[1], spent[2] + step[2])
        over = _excess(limits, there, roomy.metric[v], AMPLE)
        dead = not limits.usable[arc] or is_dead(graph, arc, failed, whole_bundle)
        if over <= least and not dead and not passes(roomy, v, u):
            best, least = arc, over
    search.path[0], search.levels[1] = best, 0.0  # which is all that `least_excess` can say
    return -1 if best < 0 else follow(graph, roomy, int64(graph.head[best]), search.path, 1)


@helper
def _excess(limits: Limits, spent: tuple[int, int, int], rest: NDArray, shortage: float) -> float:
    return excess(limits, spent[0] + rest[0], spent[1] + rest[1], spent[2] + rest[2], shortage)


@helper
def _hardest(limits: Limits, arrivals: Arrivals, fault: int) -> tuple[int, int, int]:
    """The hard arrival that has spent most; with none, a packet that has spent nothing."""
    hardest, most, i = (0, 0, 0), -1.0, arrivals.hard[fault]
    while i >= 0:
        row = arrivals.spent[i]
        total = row[0] / limits.width[0] + row[1] / limits.width[1] + row[2] / limits.width[2]
        if total > most:
            hardest, most = (row[0], row[1], row[2]), total
        i = row[NEXT]
    return hardest


@helper
def _offer(limits: Limits, options: Options, count: int, level: float) -> int:
    """Offer `options.detour` to the packets that it leaves with an excess of at most `level`."""
    at = count
    while at > 0 and options.level[at - 1] > level:
        options.level[at] = options.level[at - 1]
        for column in range(6):
            options.table[at, column] = options.table[at - 1, column]
        at -= 1
    options.level[at] = level
    for k in range(3):
        allowed = min(limits.width[k] * level * (1 + 1e-12), FAR)
        options.table[at, k] = limits.bound[k] + int64(allowed) - options.detour[k]
    for column in range(_PORTS, 6):
        options.table[at, column] = options.detour[column]
    return count + 1


@helper
def _write_cell(
    router: int, fault: int, rank: int, options: Options, count: int, sheet: Sheet
) -> None:
    for i in range(count):
        row = options.table[i]
        room, stack = (row[0], row[1], row[2]), (row[_PORTS], row[_SEGMENT])
        if i == count - 1:
            room = (FAR, FAR, FAR)
        elif stack == (options.table[i + 1, _PORTS], options.table[i + 1, _SEGMENT]):
            continue  # the next row has the same detour, and more room
        add_backup(sheet, router, fault, room, stack, rank, row[_FLAGS])
