"""The exact search for a path that fits what a packet has left, or else comes nearest to it.

Labels leave out what the packet has spent. So for the next packet at the same place the search goes
on where it stopped, and mostly finds that no open label can beat the paths that it has.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.bounds import UNREACHED, Bounds, best_known, tighten
from qroute.controlplane.planner.search.graph import (
    AMPLE,
    FAR,
    Graph,
    Limits,
    excess_after,
    is_dead,
)
from qroute.controlplane.planner.search.labels import (
    ROUTER,
    Search,
    dominated,
    extend,
    settle,
    store,
    unwind,
)
from qroute.controlplane.planner.search.lanes import LANES, combine, exceeds, highest_sum
from qroute.controlplane.planner.search.trees import Tree, follow, passes
from qroute.support.heap import drop_first, push
from qroute.support.jit import helper, int64, kernel

_TOO_HARD = -2
_BELOW, _AT, _LATEST = range(3)  # in `Search.least`
_LEVEL, _LABELS = range(2)  # in `Search.kept`
_CLOSED = np.inf  # as the first of a label's `Search.promise`


class Request(NamedTuple):
    """A packet at `source` that has `spent` so much, and the arc that it must avoid, or -1."""

    source: int
    spent: tuple[int, int, int]
    failed: int
    whole_bundle: bool


@helper
def move_on(s: Search) -> None:
    """The next packet is at another place, or has another policy or destination."""
    s.kept[_LEVEL], s.levels[1] = -1, 0.0


@kernel
def nearest_path(
    graph: Graph,
    limits: Limits,
    guide: Tree,
    bounds: Bounds,
    request: Request,
    give_up_at: float,
    s: Search,
) -> int:
    """A path that fits the packet; or if none does, the one of least `excess`.

    Returns its length in `s.path`, or -1 if none has an excess of at most `give_up_at`.
    A level of shortage admits the arcs that are no shorter of bandwidth. The answer is at the
    lowest level whose best path is no worse than the next level, and bisection finds that.
    """
    levels, found = limits.levels, -1
    low, high, level = 0, len(levels) - 1, 0
    s.least[_BELOW, 0] = s.least[_BELOW, 1] = s.least[_BELOW, 2] = FAR
    while low < high:
        if levels[level] > give_up_at:
            high, level = level, (low + level) // 2
            continue
        most = min(give_up_at, levels[level + 1])
        length = _nearest(graph, limits, guide, bounds, request, level, most, s)
        if length == _TOO_HARD:
            failed, whole_bundle = request.failed, request.whole_bundle
            tighten(graph, limits, guide.root, level, failed, whole_bundle, bounds.tight)
            continue
        for k in range(3):
            s.least[_BELOW if length < 0 else _AT, k] = s.least[_LATEST, k]
        if length < 0:
            low = level + 1
        else:
            found, high, s.levels[0], s.levels[1] = length, level, levels[level], levels[level + 1]
        level = (low + high) // 2
    if found < 0:
        s.levels[0] = s.levels[1] = levels[low]
    return found


@helper
def least_excess(limits: Limits, s: Search, spent: tuple[int, int, int]) -> float:
    """After `nearest_path`: no path does better for another packet at the same place."""
    below = excess_after(limits, spent, s.least[_BELOW], AMPLE)
    return min(below, excess_after(limits, spent, s.least[_AT], s.levels[0]), s.levels[1])


@helper
def _nearest(
    graph: Graph,
    limits: Limits,
    guide: Tree,
    bounds: Bounds,
    request: Request,
    level: int,
    give_up_at: float,
    s: Search,
) -> int:
    """The search at one level. Each label is tried with the rest of its way along `guide`."""
    (lower, tight), shortage = best_known(bounds, level), limits.levels[level]
    source, spent, failed, whole_bundle = request
    excess_factors, fresh = limits.excess_factors, s.kept[_LEVEL] != level
    for m in range(LANES):
        used = (
            excess_factors[0, m] * spent[0]
            + excess_factors[1, m] * spent[1]
            + excess_factors[2, m] * spent[2]
        )
        s.start[m] = used + excess_factors[4, m]
    labels, s.kept[_LEVEL] = s.kept[_LABELS], -1
    if fresh:
        s.serial[0] += 1
        labels = _open(limits, lower, s, 0, (0, 0, 0), source, -1, -1)
    best, ceiling, size, seen, patience = -1, np.inf, 0, 0, 2 * len(lower) + 20
    while True:
        while seen < labels:
            i = seen + _hopeless(s.promise[seen:labels], s.start, min(ceiling, give_up_at))
            seen = i + 1
            if i == labels:
                break
            hope = highest_sum(s.promise[i], s.start)
            label, v = s.label[i], s.label[i, ROUTER]
            there = spent[0] + label[0], spent[1] + label[1], spent[2] + label[2]
            hope = max(hope, excess_after(limits, there, lower[v], AMPLE))  # unrounded, for ties
            if max(hope, shortage) >= ceiling or hope > give_up_at:
                continue
            if dominated(s, v, label[0], label[1], label[2], 0.0):
                s.promise[i, 0] = _CLOSED
                continue
            over = excess_after(limits, there, guide.metric[v], shortage)
            if over < ceiling and guide.enter[v] >= 0 and not passes(guide, v, source):
                best, ceiling = i, over
            size = push(s.heap, size, max(hope, shortage), hope if level else over, i)
            patience -= 1
        if not size or max(s.heap.key[0], 0.0) >= ceiling:
            break
        if patience < 0 and not tight:
            return _TOO_HARD
        i, seen = s.heap.item[0], labels
        size, u, s.promise[i, 0] = drop_first(s.heap, size), s.label[i, ROUTER], _CLOSED
        if not settle(s, i):
            continue
        for arc in range(graph.first[u], graph.first[u + 1]):
            v, alive = int64(graph.head[arc]), graph.up[arc] and limits.shortage[arc] <= shortage
            if alive and lower[v, 0] < UNREACHED and not is_dead(graph, arc, failed, whole_bundle):
                labels = _open(
                    limits, lower, s, labels, extend(graph, limits, s, i, arc), v, i, arc
                )
    s.kept[_LEVEL], s.kept[_LABELS] = level, labels
    if fresh:
        _note_least(lower, s)
    if best < 0 or ceiling > give_up_at:
        return -1
    return follow(graph, guide, s.label[best, ROUTER], s.path, unwind(s, best))


@helper
def _hopeless(promises: NDArray, start: NDArray, most: float) -> int:
    """How many labels in a row cannot lead to an excess of at most `most`."""
    for i in range(len(promises)):
        if not exceeds(promises[i], start, most):
            return i
    return len(promises)


@helper
def _open(
    limits: Limits,
    lower: NDArray,
    s: Search,
    i: int,
    metrics: tuple[int, int, int],
    router: int,
    parent: int,
    arc: int,
) -> int:
    """Add label `i`, and return how many there are now."""
    store(s, i, metrics, router, parent, arc)
    s.value[i] = 0.0
    combine(s.promise[i], limits.excess_factors, metrics, lower[router])
    return i + 1


@helper
def _note_least(lower: NDArray, s: Search) -> None:
    """Every path is dominated by one through an open label, so those bound them all."""
    least = s.least[_LATEST]
    least[0] = least[1] = least[2] = FAR
    for i in range(s.kept[_LABELS]):
        if s.promise[i, 0] != _CLOSED:
            for k in range(3):
                least[k] = min(least[k], s.label[i, k] + lower[s.label[i, ROUTER], k])
