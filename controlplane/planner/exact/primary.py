"""Primary entries under which every packet takes the cheapest path that meets its policy.

Each route's rest from each router on it is a candidate there, and a router tries its candidates in
order of (cost, hops). A packet takes the first that fits what it has left. The next router holds
the rest of that candidate, so it finds one that fits and is no dearer: the packet ends up on a path
of the optimal cost, and (cost, hops) falls at every step, so it cannot loop.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.entries import (
    MAX_DELAY,
    MAX_JITTER,
    MAX_LOSS,
    PRIMARY,
    EntryBuffer,
    add_admission,
    add_primary,
    port_stack,
)
from qroute.controlplane.planner.exact.cheapest import cheapest_path
from qroute.controlplane.planner.search.bounds import Bounds, discard_tight_bounds
from qroute.controlplane.planner.search.faults import no_risk
from qroute.controlplane.planner.search.graph import FAR, Graph, Limits, fits, plus, threshold_for
from qroute.controlplane.planner.search.nearest import (
    NearestSearch,
    Request,
    nearest_path,
    start_afresh,
)
from qroute.controlplane.planner.search.trees import Tree
from qroute.model.units import METRIC_MAX
from qroute.support.jit import OutOfRoomError, helper, int64, kernel

NO_ROUTE, FITS, PINNED = range(3)
_ARC, _REST, _SIBLING = range(3, 6)  # after the three metrics


class Routes(NamedTuple):
    """The routes to one destination. Candidate u, for a router u, is its path in the tree."""

    outcome: NDArray  # (routers,): as a source, NO_ROUTE, FITS or PINNED
    best: NDArray  # (routers,): its route's candidate, or until that is found, the tree's
    least_weight: NDArray  # (routers,): the weight of that
    known: NDArray  # (routers, 3): its metrics
    candidate: NDArray  # (candidates, 6): the metrics of a way on, then _ARC to _SIBLING
    weight: NDArray  # (candidates,): of that way
    first_row: NDArray  # (routers + 1,): u's cell is rows first_row[u] .. first_row[u + 1] - 1
    row_arc: NDArray  # (rows + 1,): the arc that a primary row leads to
    first_pinned: NDArray  # (routers + 1,): likewise, a PINNED source's arcs in `pinned`
    pinned: NDArray  # (any,): the arcs of those sources' routes, end to end


def new_routes(routers: int, rows: int) -> Routes:
    """With room for so many candidates and rows."""

    def empty(*shape: int) -> NDArray:
        return np.empty(shape, np.int64)

    return Routes(
        outcome=empty(routers),
        best=empty(routers),
        least_weight=np.empty(routers),
        known=empty(routers, 3),
        candidate=empty(rows, 6),
        weight=np.empty(rows),
        first_row=empty(routers + 1),
        row_arc=empty(rows + 1),
        first_pinned=empty(routers + 1),
        pinned=empty(rows),
    )


@kernel
def plan_primary(
    graph: Graph,
    limits: Limits,
    tree: Tree,
    bounds: Bounds,
    shared_port: NDArray,
    search: NearestSearch,
    routes: Routes,
    buffer: EntryBuffer,
) -> None:
    """Find the route from every source, and write the primary and admission rows.

    A cell needs no default row where that would repeat the router's `shared_port`.
    """
    routers = len(tree.arc)
    lower = bounds.usable
    for u in range(routers):
        row = routes.candidate[u]
        row[0] = tree.metric[u, 0]
        row[1] = tree.metric[u, 1]
        row[2] = tree.metric[u, 2]
        row[_ARC] = tree.arc[u]
        row[_SIBLING] = -1
        routes.weight[u] = routes.least_weight[u] = tree.weight[u]
        routes.outcome[u] = NO_ROUTE
        routes.best[u] = u
        for k in range(3):
            routes.known[u, k] = tree.metric[u, k]
    candidates = routers
    for u in tree.order:  # nearest first, since each answer guides the searches from further out
        if not fits(limits, tree.metric[u, 0], tree.metric[u, 1], tree.metric[u, 2]):
            length = -1
            if fits(limits, lower[u, 0], lower[u, 1], lower[u, 2]):
                length = cheapest_path(
                    graph, limits, routes.known, routes.least_weight, lower, u, search.labels
                )
            if length < 0:
                routes.least_weight[u] = np.inf
                continue
            candidates = _add_candidates(graph, search.labels.path[:length], routes, candidates)
        routes.outcome[u] = FITS
    routes.first_pinned[0] = 0
    discard_tight_bounds(bounds.tight)
    for u in range(routers):
        routes.first_pinned[u + 1] = routes.first_pinned[u]
        if routes.outcome[u] != FITS:
            _pin_or_refuse(graph, limits, tree, bounds, u, search, routes, buffer)
    for u in range(routers):
        routes.first_row[u] = buffer.filled[PRIMARY]
        if u == tree.root:
            add_primary(buffer, u, (limits.bound[0], limits.bound[1], limits.bound[2]), 0)
            add_primary(buffer, u, (FAR, FAR, FAR), 0)
            continue
        if routes.candidate[u, _SIBLING] >= 0:
            _write_cell(graph, limits, u, routes, buffer)
        port = graph.port[tree.arc[u]] if tree.arc[u] >= 0 else 0
        if port != shared_port[u]:
            routes.row_arc[buffer.filled[PRIMARY]] = tree.arc[u]
            add_primary(buffer, u, (FAR, FAR, FAR), port)
    routes.first_row[routers] = buffer.filled[PRIMARY]


@kernel
def route_from(
    graph: Graph, root: int, source: int, routes: Routes, buffer: EntryBuffer, path: NDArray
) -> int:
    """Write the arcs that a source's packets take to `path`, and return how many there are."""
    length = 0
    u = source
    spent = (0, 0, 0)
    while u != root and routes.outcome[source] != NO_ROUTE:
        arc = next_arc(source, u, length, spent, routes, buffer)
        path[length] = arc
        length += 1
        spent = plus(spent, graph.metric[arc])
        u = int64(graph.head[arc])
    return length


@helper
def next_arc(
    source: int,
    router: int,
    hops: int,
    spent: tuple[int, int, int],
    routes: Routes,
    buffer: EntryBuffer,
) -> int:
    """Where a source's packet goes on from a router, which it has reached after so many hops."""
    if routes.outcome[source] == PINNED:
        return routes.pinned[routes.first_pinned[source] + hops]
    for row in range(routes.first_row[router], routes.first_row[router + 1]):
        if admits(buffer.primary[row], spent):
            return routes.row_arc[row]
    return routes.candidate[router, _ARC]


@helper
def _add_candidates(graph: Graph, path: NDArray, routes: Routes, count: int) -> int:
    """Give each router on `path` the rest of it, keeping its list in order of weight."""
    table = routes.candidate
    rest = routes.best[graph.head[path[-1]]]
    for i in range(len(path) - 1, -1, -1):
        arc = path[i]
        weight = routes.weight[rest] + graph.weight[arc]
        at = int64(graph.tail[arc])
        known = table[at, _ARC] == arc and rest == graph.head[arc]
        while not known and table[at, _SIBLING] >= 0:
            if routes.weight[table[at, _SIBLING]] > weight:
                break
            at = table[at, _SIBLING]
            known = table[at, _ARC] == arc and table[at, _REST] == rest
        if not known:
            if count >= len(table):
                raise OutOfRoomError
            for k in range(3):
                table[count, k] = table[rest, k] + graph.metric[arc, k]
            table[count, _ARC] = arc
            table[count, _REST] = rest
            routes.weight[count] = weight
            table[count, _SIBLING] = table[at, _SIBLING]
            table[at, _SIBLING] = count
            at = count
            count = count + 1
        rest = at
    source = graph.tail[path[0]]
    routes.best[source] = rest
    routes.least_weight[source] = routes.weight[rest]
    for k in range(3):
        routes.known[source, k] = table[rest, k]
    return count


@kernel
def _pin_or_refuse(
    graph: Graph,
    limits: Limits,
    tree: Tree,
    bounds: Bounds,
    source: int,
    search: NearestSearch,
    routes: Routes,
    buffer: EntryBuffer,
) -> None:
    """No path meets the policy: spell out the best one if it scores enough, else refuse."""
    length = -1
    threshold = threshold_for(limits, source)
    if threshold < 1:
        most = 1 - threshold + 1e-12 if threshold > 0 else np.inf
        request = Request(source, (0, 0, 0), no_risk(graph))
        start_afresh(search)
        length = nearest_path(graph, limits, tree, bounds, request, most, search)
    if length < 0:
        add_admission(buffer, source, (0, 0), False)
        return
    start = routes.first_pinned[source]
    low_bandwidth = False
    if start + length > len(routes.pinned):
        raise OutOfRoomError
    for i in range(length):
        routes.pinned[start + i] = search.labels.path[i]
        low_bandwidth |= not limits.usable[search.labels.path[i]]
    routes.outcome[source] = PINNED
    routes.first_pinned[source + 1] = start + length
    add_admission(
        buffer,
        source,
        port_stack(graph, tree.arc, search.labels.path[:length], buffer),
        low_bandwidth,
    )


@helper
def _write_cell(
    graph: Graph, limits: Limits, router: int, routes: Routes, buffer: EntryBuffer
) -> None:
    """One row for each candidate that can change a packet's fate. The tree is the default."""
    table = routes.candidate
    tree_arc = routes.candidate[router, _ARC]
    start = needed = buffer.filled[PRIMARY]
    at = router
    while at >= 0:
        bound = limits.bound
        rest = table[at]
        room = (bound[0] - rest[0], bound[1] - rest[1], bound[2] - rest[2])
        if min(room) >= 0 and not _covered(buffer.primary[start : buffer.filled[PRIMARY]], room):
            routes.row_arc[buffer.filled[PRIMARY]] = rest[_ARC]
            add_primary(buffer, router, room, graph.port[rest[_ARC]])
            if rest[_ARC] != tree_arc:
                needed = buffer.filled[PRIMARY]
        at = rest[_SIBLING]
    buffer.filled[PRIMARY] = needed  # the rows after this only repeat the default


@helper
def _covered(rows: NDArray, room: tuple[int, int, int]) -> bool:
    for i in range(len(rows)):
        if admits(rows[i], room):
            return True
    return False


@helper
def admits(row: NDArray, spent: tuple[int, int, int]) -> bool:
    """Whether a row matches a packet that has spent so much. The header saturates."""
    return (
        min(spent[0], METRIC_MAX) <= row[MAX_DELAY]
        and min(spent[1], METRIC_MAX) <= row[MAX_JITTER]
        and min(spent[2], METRIC_MAX) <= row[MAX_LOSS]
    )
