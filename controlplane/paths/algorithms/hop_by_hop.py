"""Algorithms that follow the LC and LD paths, hop by hop (III-E)."""

import numpy as np

from qroute.controlplane.paths.query import (
    ARC,
    COST,
    DELAY,
    NODE,
    NONE,
    PARENT,
    Query,
    answer,
    delay,
    extend,
    fits,
    passes,
    start,
)
from qroute.controlplane.paths.searches import follow_tree, grow_tree, in_time, least
from qroute.support.jit import helper, int64, kernel

RDM, CDP, PBO = range(3)


@helper
def _grow_both(q: Query) -> bool:
    """The LD tree, and the LC tree if any path is feasible, which it returns."""
    grow_tree(q, DELAY)
    if q.rest[DELAY, q.source, DELAY] > q.limit[DELAY]:
        return False
    grow_tree(q, COST)
    return True


@kernel
def dcur(q: Query) -> None:
    """DCUR (Salama, Reeves and Viniotis): LC's arc wherever that can be in time, else LD's.

    On meeting itself it goes back to the last node that chose LC, which then chooses LD.
    """
    path = start(q, q.source) if _grow_both(q) else NONE
    while path and q.label[path, NODE] != q.target:
        arc = q.tree_arc[COST, q.label[path, NODE]]
        if not in_time(q, path, arc, DELAY):
            arc = q.tree_arc[DELAY, q.label[path, NODE]]
        while passes(q, path, int64(q.head[arc])):
            while arc == q.tree_arc[DELAY, q.label[path, NODE]]:
                arc = q.label[path, ARC]
                path = q.label[path, PARENT]
            arc = q.tree_arc[DELAY, q.label[path, NODE]]
        path = extend(q, path, arc)
    answer(q, path)


@kernel
def dcr(q: Query) -> None:
    """DCR (Sun and Langendörfer): along LD, until LC is in time from there."""
    path = turn = least(q, DELAY)
    if not fits(q, path):
        return answer(q, NONE)
    grow_tree(q, COST)
    while path:
        if delay(q, path) + q.rest[COST, q.label[path, NODE], DELAY] <= q.limit[DELAY]:
            turn = path
        path = q.label[path, PARENT]
    return answer(q, follow_tree(q, turn, COST))


@kernel
def iak(q: Query) -> None:
    """Ishida, Amano and Kannari: along LC for as long as LD is in time from there, then LD."""
    grow_tree(q, DELAY)
    if q.rest[DELAY, q.source, DELAY] > q.limit[DELAY]:
        return answer(q, NONE)
    path = turn = least(q, COST)
    while q.label[path, PARENT]:
        if not in_time(q, q.label[path, PARENT], q.label[path, ARC], DELAY):
            turn = q.label[path, PARENT]
        path = q.label[path, PARENT]
    return answer(q, follow_tree(q, turn, DELAY))


@kernel
def sf_dclc(q: Query) -> None:
    """SF-DCLC (Liu, Lou and Fang): the arc whose LC, or else LD, way on is cheapest and in time.

    Ties go to LC and then to fewer hops, so that arcs without cost make no loop.
    """
    path = start(q, q.source) if _grow_both(q) else NONE
    while path and q.label[path, NODE] != q.target:
        u = q.label[path, NODE]
        chosen = -1
        lowest = (np.inf, 0, 0)
        for arc in range(q.first[u], q.first[u + 1]):
            v = q.head[arc]
            tree = COST if in_time(q, path, arc, COST) else DELAY
            selection = (q.metric[arc, COST] + q.rest[tree, v, COST], tree, q.tree_hops[tree, v])
            if in_time(q, path, arc, tree) and selection < lowest:
                chosen = arc
                lowest = selection
        path = extend(q, path, chosen) if chosen >= 0 else NONE
    answer(q, path)


@helper
def _preference(q: Query, path: int, arc: int, heuristic: int) -> tuple[float, float, int]:
    """The lower, the sooner an arc is tried; if infinite, never."""
    u = q.tail[arc]
    arc_cost = q.metric[arc, COST]
    arc_delay = q.metric[arc, DELAY]
    if heuristic == PBO:
        total = 0.0
        for other in range(q.first[u], q.first[u + 1]):
            total += q.metric[other, COST]
        return 1.0 * (arc_cost * (q.first[u + 1] - q.first[u]) > total), arc_delay, arc
    projected = arc_delay + q.rest[DELAY, q.head[arc], DELAY]
    if heuristic == CDP:
        return arc_cost * projected if projected < np.inf else np.inf, projected, arc
    left = q.limit[DELAY] - (delay(q, path) + projected)
    return min(arc_cost / max(left, 1e-300), 1e300) if left >= 0 else np.inf, projected, arc


@helper
def _next_preferred(q: Query, path: int, tried: int, p: float, heuristic: int) -> int:
    """The arc after `tried` in a node's list of p, or -1. CDP lists LC's and LD's arcs too."""
    u = q.label[path, NODE]
    place = 0
    chosen = -1
    last = _preference(q, path, tried, heuristic) if tried >= 0 else (-1.0, 0.0, 0)
    for arc in range(q.first[u], q.first[u + 1]):
        place += _preference(q, path, arc, heuristic) <= last
    lowest = (np.inf, -1.0, 0)
    for arc in range(q.first[u], q.first[u + 1]):
        in_tree = heuristic == CDP and (arc == q.tree_arc[COST, u] or arc == q.tree_arc[DELAY, u])
        if (place < p or in_tree) and last < _preference(q, path, arc, heuristic) < lowest:
            chosen = arc
            lowest = _preference(q, path, arc, heuristic)
    return chosen


@kernel
def _sms(q: Query, p: float, heuristic: int) -> int:
    """Sriram, Manimaran and Murthy: depth first, through each node's p preferred arcs."""
    path = start(q, q.source)
    arc = -1
    while path and q.label[path, NODE] != q.target:
        arc = _next_preferred(q, path, arc, p, heuristic)
        if arc < 0:
            arc = q.label[path, ARC]
            path = q.label[path, PARENT]
        elif delay(q, path) + q.metric[arc, DELAY] <= q.limit[DELAY] and not passes(
            q, path, int64(q.head[arc])
        ):
            path = extend(q, path, arc)
            arc = -1
    return path


@kernel
def sms_rdm(q: Query, p: float) -> None:
    """Prefers arcs by cost over the delay that they leave."""
    grow_tree(q, DELAY)
    answer(q, _sms(q, p, RDM))


@kernel
def sms_cdp(q: Query, p: float) -> None:
    """Prefers arcs by cost times projected delay."""
    answer(q, _sms(q, p, CDP) if _grow_both(q) else NONE)


@kernel
def sms_pbo(q: Query, p: float) -> None:
    """Prefers the arcs of at most average cost, and among those the quicker."""
    answer(q, _sms(q, p, PBO))
