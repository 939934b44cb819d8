"""The cheapest way round each risk, whatever the policy's bounds. Each is found on first use."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.faults import (
    Faults,
    Risk,
    is_dead,
    is_exposed,
    risk_at,
    slots_of,
)
from qroute.controlplane.planner.search.graph import FAR, Graph
from qroute.controlplane.planner.search.trees import AStar, Tree, improves, reach, trace_back
from qroute.support.heap import drop_first, push
from qroute.support.jit import OutOfRoomError, helper, int64, kernel

_START, _END = 3, 4  # after the three metrics
_ROWS, _ARCS = range(2)


class Detour(NamedTuple):
    """One way round a risk."""

    metrics: NDArray  # (3,): as far as the destination, or FAR if there is no way
    path: NDArray  # (any,): its arcs, until the tree takes over


class Detours(NamedTuple):
    """Those of one tree. Each goes as far as the router from which the tree is safe."""

    usable: NDArray  # (arcs,): what the tree and its detours may take
    on_tree: NDArray  # (faults,): whether it takes an arc of the tree away
    row_of: NDArray  # (risks,): its detour's row of `table`, or -1 until that is needed
    table: NDArray  # (risks, 5): the metrics to the destination, then _START and _END in `arcs`
    arcs: NDArray  # (any,): all detours, end to end. The range of one that does not exist is empty.
    filled: NDArray  # (2,): the _ROWS and _ARCS in use
    most_added: NDArray  # (routers, 3): the most that a detour adds to the tree's path from there
    a_star: AStar


def tree_detours(
    graph: Graph, faults: Faults, usable: NDArray, tree: Tree, a_star: AStar, room: int
) -> Detours:
    """With those that the tree's own arcs need. They may have `room` arcs in all."""
    risks = len(faults.risk_router)
    detours = Detours(
        usable=usable,
        on_tree=np.zeros(len(faults.code), bool),
        row_of=np.full(risks, -1, np.int32),
        table=np.empty((risks, 5), np.int64),
        arcs=np.empty(room, np.int64),
        filled=np.zeros(2, np.int64),
        most_added=np.zeros((len(tree.arc), 3), np.int64),
        a_star=a_star,
    )
    _find_most_added(graph, faults, tree, detours)
    return detours


@kernel
def mark_arcs(detours: Detours, tree: Tree, marked: NDArray) -> None:
    """Those of the tree, and of all the detours that have been found."""
    for u in tree.order[1:]:
        marked[tree.arc[u]] = True
    for arc in detours.arcs[: detours.filled[_ARCS]]:
        marked[arc] = True


@kernel
def _find_most_added(graph: Graph, faults: Faults, tree: Tree, detours: Detours) -> None:
    for u in tree.order[1:]:
        most = detours.most_added[u]
        for k in range(3):
            most[k] = detours.most_added[graph.head[tree.arc[u]], k]
        for slot in slots_of(faults, tree.arc[u]):
            fault = faults.of_arc[slot]
            detours.on_tree[fault] = True
            detour = cheapest_detour(graph, faults, tree, fault, faults.first_risk[fault], detours)
            for k in range(3):
                most[k] = max(most[k], detour.metrics[k] - tree.metric[u, k])


@helper
def cheapest_detour(
    graph: Graph, faults: Faults, tree: Tree, fault: int, risk: int, detours: Detours
) -> Detour:
    """Round one of a fault's risks."""
    if detours.row_of[risk] < 0:
        detours.row_of[risk] = detours.filled[_ROWS]
        _add(graph, tree, int64(faults.router[fault]), risk_at(faults, risk, tree.root), detours)
    row = detours.table[detours.row_of[risk]]
    return Detour(row[:_START], detours.arcs[row[_START] : row[_END]])


@kernel
def _add(graph: Graph, tree: Tree, start: int, risk: Risk, detours: Detours) -> None:
    a_star = detours.a_star
    if tree.arc[start] < 0:
        length = 0
    elif is_exposed(graph, tree, start, risk):
        length = _reach_safety(graph, detours.usable, tree, start, risk, a_star)
    else:
        a_star.path[0] = tree.arc[start]
        length = 1
    used = detours.filled[_ARCS]
    if used + length > len(detours.arcs):
        raise OutOfRoomError
    row = detours.table[detours.filled[_ROWS]]
    row[_START] = used
    row[_END] = used + length
    for k in range(3):
        row[k] = tree.metric[graph.head[a_star.path[0]], k] if length else FAR
    for i in range(length):
        arc = a_star.path[length - 1 - i]
        detours.arcs[used + i] = arc
        for k in range(3):
            row[k] += graph.metric[arc, k]
    detours.filled[_ROWS] += 1
    detours.filled[_ARCS] += length


@helper
def _reach_safety(
    graph: Graph, usable: NDArray, tree: Tree, start: int, risk: Risk, a_star: AStar
) -> int:
    """A* to the first router whose tree path avoids the risk. Returns the arcs in `a_star.path`."""
    heap = a_star.heap
    a_star.serial[0] += 1
    reach(a_star, start, 0.0, -1)
    queued = push(heap, 0, tree.weight[start], 0.0, start)
    best = np.inf  # the estimate of a safe router that is in the heap
    while queued:
        estimate = heap.key[0]
        u = heap.item[0]
        queued = drop_first(heap, queued)
        if estimate > a_star.distance[u] + tree.weight[u]:
            continue  # a shorter way has been found since
        if not is_exposed(graph, tree, u, risk):
            return trace_back(graph, a_star, start, u)
        for arc in range(graph.first[u], graph.first[u + 1]):
            v = int64(graph.head[arc])
            further = a_star.distance[u] + graph.weight[arc]
            estimate = further + tree.weight[v]
            if estimate > best or estimate == np.inf or not usable[arc]:
                continue
            if improves(a_star, v, further) and not is_dead(graph, arc, risk):
                reach(a_star, v, further, arc)
                queued = push(heap, queued, estimate, float(v), v)
                if not is_exposed(graph, tree, v, risk):
                    best = estimate
    return 0
