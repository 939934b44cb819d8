"""Whether a way has room for a request, and the cheapest that has.

The search is A* over labels, as the planner's is, with each port's time added to its link's delay
and jitter.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane import labels as store
from qroute.controlplane.dijkstra import Incoming, ShortestPaths, dijkstra
from qroute.controlplane.labels import Labels
from qroute.controlplane.planner.room.ledger import Ledger, Request, begin, time_at, weight_on
from qroute.controlplane.planner.search.graph import FAR, Graph
from qroute.support.heap import Heap, drop_first, push
from qroute.support.jit import helper, int64, kernel

NO_WAY, GAVE_UP = -1, -2
COST = 3  # the last column of the lower bounds, after the three metrics


@kernel
def lower_bounds(graph: Graph, to: int, heap: Heap, paths: ShortestPaths, least: NDArray) -> None:
    """Fill in, by router, the least of each metric and of the cost on any way to a router."""
    incoming = Incoming(graph.first_in, graph.arcs_in, graph.tail)
    for k in range(COST + 1):
        if k == COST:
            dijkstra(incoming, graph.weight, None, to, math.inf, False, heap, paths)
        else:
            dijkstra(incoming, graph.metric[:, k], None, to, math.inf, False, heap, paths)
        for router in range(len(least)):
            least[router, k] = paths.distance[router]


@helper
def _after(
    ledger: Ledger, request: Request, spent: tuple[int, int, int], arc: int, time_us: float
) -> tuple[int, int, int]:
    """A metric without a bound stays 0, so that more labels are dominated."""
    metric, port_us = ledger.arcs.metric[arc], int64(min(time_us, FAR / 1024))
    wait_us = max(port_us - int64(np.ceil(request.frame_bits / ledger.arcs.mbps[arc])), 0)
    return (
        spent[0] + (metric[0] + port_us) * (request.bound[0] < FAR / 1024),
        spent[1] + (metric[1] + wait_us) * (request.bound[1] < FAR / 1024),
        spent[2] + metric[2] * (request.bound[2] < FAR / 1024),
    )


@helper
def _is_within(request: Request, spent: tuple[int, int, int], rest: NDArray) -> bool:
    bound = request.bound
    return (
        spent[0] + rest[0] <= bound[0]
        and spent[1] + rest[1] <= bound[1]
        and spent[2] + rest[2] <= bound[2]
    )


@kernel
def _start(ledger: Ledger, request: Request) -> tuple[int, int, int]:
    """What a packet has spent when it comes to the detour."""
    begin(ledger, request)
    spent = (int64(0), int64(0), int64(0))
    for arc in request.before:
        spent = _after(ledger, request, spent, arc, time_at(ledger, request, arc, 0.0))
    return spent


@kernel
def fits(ledger: Ledger, request: Request, way: NDArray) -> bool:
    """Whether these arcs have room for a request, and keep it within its bounds."""
    spent = _start(ledger, request)
    for arc in way:
        time_us = time_at(ledger, request, arc, weight_on(ledger, request, arc))
        if time_us < 0:
            return False
        spent = _after(ledger, request, spent, arc, time_us)
    bound = request.bound
    return spent[0] <= bound[0] and spent[1] <= bound[1] and spent[2] <= bound[2]


@kernel
def cheapest(
    ledger: Ledger,
    request: Request,
    graph: Graph,
    barred: NDArray,
    ends: tuple[int, int],
    least: NDArray,
    labels: Labels,
) -> int:
    """Put the way into `labels.path`, and return its length; or NO_WAY, or GAVE_UP.

    It crosses no arc of `barred`. `least` has the `lower_bounds` for the second of the `ends`.
    """
    for arc in barred:
        graph.up[arc] = False
    spent = _start(ledger, request)
    # Mostly the cheapest way with room will do, or there is none. That is quick to find.
    length = _search(ledger, request, graph, spent, ends, least, labels, False)
    if length > 0 and not fits(ledger, request, labels.path[:length]):
        length = _search(ledger, request, graph, spent, ends, least, labels, True)
    for arc in barred:
        graph.up[arc] = True
    return length


@kernel
def _search(
    ledger: Ledger,
    request: Request,
    graph: Graph,
    start: tuple[int, int, int],
    ends: tuple[int, int],
    least: NDArray,
    labels: Labels,
    keeps_bounds: bool,
) -> int:
    if not _is_within(request, start, least[ends[0]]):
        return NO_WAY
    store.begin_search(labels, ends[0])
    labels.label[0, 0], labels.label[0, 1], labels.label[0, 2] = start
    made, queued = 1, push(labels.heap, 0, 0.0, 0.0, 0)
    while queued:
        i = labels.heap.item[0]
        queued = drop_first(labels.heap, queued)
        label = labels.label[i]
        router, spent = label[store.ROUTER], (label[0], label[1], label[2])
        if store.is_dominated(labels, i):
            continue
        if router == ends[1]:
            return store.unwind(labels, i)
        store.settle(labels, i)
        for arc in range(graph.first[router], graph.first[router + 1]):
            head, weight = int64(graph.head[arc]), labels.weight[i] + graph.weight[arc]
            if not graph.up[arc] or store.dominated(labels, head, spent, weight):
                continue
            time_us = time_at(ledger, request, arc, weight_on(ledger, request, arc))
            if time_us < 0:
                continue
            then = _after(ledger, request, spent, arc, time_us)
            if not _is_within(request, then, least[head]):
                continue
            if made == len(labels.weight):
                return GAVE_UP
            store.store(labels, made, then if keeps_bounds else spent, weight, head, i, arc)
            queued = push(labels.heap, queued, weight + least[head, COST], float(made), made)
            made += 1
    return NO_WAY
