"""Two exact label-setting searches: the cheapest path that fits, and the one that fits best.

A label is a path from the start. Both searches are A*, guided by per-metric lower bounds to the
destination, and both drop a label when one already settled at its router is no worse.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.heap import Heap, drop_first, new_heap, push
from qroute.controlplane.jit import OutOfRoomError, helper, int64, kernel
from qroute.controlplane.planner.bounds import Bounds, best_known, tighten
from qroute.controlplane.planner.graph import AMPLE, FAR, Graph, Limits, excess, fits, is_dead
from qroute.controlplane.planner.trees import Tree, follow, passes

_DELAY, _JITTER, _LOSS, _ROUTER, _PARENT, _ARC, _SIBLING = range(7)
_TOO_HARD = -2
_BELOW, _AT, _LATEST = range(3)


class Search(NamedTuple):
    heap: Heap
    label: NDArray
    value: NDArray  # per label: its weight
    settled: NDArray  # per router: its newest settled label, if `visit` is current
    visit: NDArray
    serial: NDArray
    path: NDArray  # the arcs of the answer
    least: NDArray  # no path _BELOW, or _AT, the answer's level has smaller metrics
    levels: NDArray  # the answer's, and the next


def new_search(routers: int, labels: int) -> Search:
    def zeros(size: int) -> NDArray:
        return np.zeros(size, np.int64)

    return Search(
        heap=new_heap(labels + 1),
        label=np.empty((labels, 7), np.int64),
        value=np.empty(labels),
        settled=zeros(routers),
        visit=zeros(routers),
        serial=zeros(1),
        path=zeros(routers),
        least=np.zeros((3, 3), np.int64),
        levels=np.zeros(2),
    )


@helper
def _dominated(s: Search, router: int, delay: int, jitter: int, loss: int, value: float) -> bool:
    other = s.settled[router] if s.visit[router] == s.serial[0] else -1
    while other >= 0:
        if (
            s.label[other, _DELAY] <= delay
            and s.label[other, _JITTER] <= jitter
            and s.label[other, _LOSS] <= loss
            and s.value[other] <= value
        ):
            return True
        other = s.label[other, _SIBLING]
    return False


@helper
def _settle(s: Search, i: int) -> bool:
    """Settle label `i`, unless a settled one dominates it."""
    row = s.label[i]
    router = row[_ROUTER]
    if _dominated(s, router, row[_DELAY], row[_JITTER], row[_LOSS], s.value[i]):
        return False
    row[_SIBLING] = s.settled[router] if s.visit[router] == s.serial[0] else -1
    s.settled[router], s.visit[router] = i, s.serial[0]
    return True


@helper
def _store(
    s: Search, i: int, metrics: tuple[int, int, int], router: int, parent: int, arc: int
) -> None:
    if i >= len(s.value):
        raise OutOfRoomError
    row = s.label[i]
    row[_DELAY], row[_JITTER], row[_LOSS] = metrics
    row[_ROUTER], row[_PARENT], row[_ARC] = router, parent, arc


@helper
def _extend(graph: Graph, limits: Limits, s: Search, i: int, arc: int) -> tuple[int, int, int]:
    """The metrics of label `i` plus an arc. One without a bound stays 0, to prune more."""
    return (
        s.label[i, _DELAY] + graph.metric[arc, 0] * limits.counted[0],
        s.label[i, _JITTER] + graph.metric[arc, 1] * limits.counted[1],
        s.label[i, _LOSS] + graph.metric[arc, 2] * limits.counted[2],
    )


@helper
def _unwind(s: Search, i: int) -> int:
    """Write label `i`'s arcs to `s.path`, and return how many there are."""
    length, at = 0, i
    while at:
        length, at = length + 1, s.label[at, _PARENT]
    for position in range(length - 1, -1, -1):
        s.path[position], i = s.label[i, _ARC], s.label[i, _PARENT]
    return length


@kernel
def cheapest_path(
    graph: Graph,
    limits: Limits,
    known: NDArray,
    floor: NDArray,
    lower: NDArray,
    source: int,
    s: Search,
) -> int:
    """The cheapest path within the limits, as far as the router where it joins a known one.

    No path from router u that fits is lighter than `floor[u]`, and one of that weight has the
    metrics `known[u]`. Returns the length in `s.path`, or -1 if there is none.
    """
    s.serial[0] += 1
    _store(s, 0, (0, 0, 0), source, -1, -1)
    s.value[0] = 0.0
    size, labels, ceiling = push(s.heap, 0, 0.0, 0.0, 0), 1, np.inf
    while size:
        i = s.heap.item[0]
        size = drop_first(s.heap, size)
        u, spent, rest = s.label[i, _ROUTER], s.label[i], known[s.label[i, _ROUTER]]
        if fits(limits, spent[0] + rest[0], spent[1] + rest[1], spent[2] + rest[2]):
            return _unwind(s, i)
        if not _settle(s, i):
            continue
        for arc in range(graph.first[u], graph.first[u + 1]):
            v, weight = int64(graph.head[arc]), s.value[i] + graph.weight[arc]
            if weight + floor[v] >= ceiling or not limits.usable[arc]:
                continue
            delay, jitter, loss = _extend(graph, limits, s, i, arc)
            if fits(limits, delay + known[v, 0], jitter + known[v, 1], loss + known[v, 2]):
                ceiling = weight + floor[v]
            elif not fits(
                limits, delay + lower[v, 0], jitter + lower[v, 1], loss + lower[v, 2]
            ) or _dominated(s, v, delay, jitter, loss, weight):
                continue
            _store(s, labels, (delay, jitter, loss), v, i, arc)
            s.value[labels] = weight
            size = push(s.heap, size, weight + floor[v], float(labels), labels)
            labels += 1
    return -1


class Quest(NamedTuple):
    """A packet at `source` that has `spent` so much, and the arc that it must avoid, or -1."""

    source: int
    spent: tuple[int, int, int]
    failed: int
    whole_bundle: bool


@kernel
def nearest_path(
    graph: Graph,
    limits: Limits,
    guide: Tree,
    bounds: Bounds,
    quest: Quest,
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
        length = _nearest(graph, limits, guide, bounds, quest, level, most, s)
        if length == _TOO_HARD:
            failed, whole_bundle = quest.failed, quest.whole_bundle
            tighten(graph, limits, guide.root, level, failed, whole_bundle, s.heap, bounds.tight)
            continue
        for k in range(3):
            s.least[_BELOW if length < 0 else _AT, k] = s.least[_LATEST, k]
        if length < 0:
            low = level + 1
        else:
            found, high, s.levels[0], s.levels[1] = length, level, levels[level], levels[level + 1]
        level = (low + high) // 2
    return found


@helper
def least_excess(limits: Limits, s: Search, spent: tuple[int, int, int]) -> float:
    """After `nearest_path`: no path does better for another packet at the same place."""
    below, at = _plus(limits, spent, s.least[_BELOW]), _plus(limits, spent, s.least[_AT])
    return min(
        excess(limits, below[0], below[1], below[2], AMPLE),
        excess(limits, at[0], at[1], at[2], s.levels[0]),
        s.levels[1],
    )


@helper
def _nearest(
    graph: Graph,
    limits: Limits,
    guide: Tree,
    bounds: Bounds,
    quest: Quest,
    level: int,
    give_up_at: float,
    s: Search,
) -> int:
    """The search at one level. Each label is tried with the rest of its way along `guide`."""
    (lower, tight), shortage = best_known(bounds, level), limits.levels[level]
    source, spent, failed, whole_bundle = quest
    s.serial[0] += 1
    _store(s, 0, spent, source, -1, -1)
    s.value[0] = 0.0
    size, labels = push(s.heap, 0, AMPLE, 0.0, 0), 1
    best, ceiling, least = -1, np.inf, s.least[_LATEST]
    least[0] = least[1] = least[2] = FAR
    while size and s.heap.key[0] <= give_up_at and max(s.heap.key[0], 0.0) < ceiling:
        if labels > 2 * len(lower) + 20 and not tight:
            return _TOO_HARD
        i = s.heap.item[0]
        size, u = drop_first(s.heap, size), s.label[i, _ROUTER]
        if not _settle(s, i):
            continue
        for arc in range(graph.first[u], graph.first[u + 1]):
            v, alive = int64(graph.head[arc]), graph.up[arc] and limits.shortage[arc] <= shortage
            if not alive or lower[v, 0] >= FAR or is_dead(graph, arc, failed, whole_bundle):
                continue
            there = _extend(graph, limits, s, i, arc)
            at_best = _plus(limits, there, lower[v])
            hope = excess(limits, at_best[0], at_best[1], at_best[2], AMPLE)
            if max(hope, shortage) >= ceiling:
                _bound(least, at_best, spent)
            elif not _dominated(s, v, there[0], there[1], there[2], 0.0):
                _store(s, labels, there, v, i, arc)
                s.value[labels] = 0.0
                delay, jitter, loss = _plus(limits, there, guide.metric[v])
                over = excess(limits, delay, jitter, loss, shortage)
                if over < ceiling and guide.enter[v] >= 0 and not passes(guide, v, source):
                    best, ceiling = labels, over
                size = push(s.heap, size, max(hope, shortage), hope if level else over, labels)
                labels += 1
    for i in s.heap.item[:size]:
        there = s.label[i, _DELAY], s.label[i, _JITTER], s.label[i, _LOSS]
        _bound(least, _plus(limits, there, lower[s.label[i, _ROUTER]]), spent)
    if best < 0 or ceiling > give_up_at:
        return -1
    return follow(graph, guide, s.label[best, _ROUTER], s.path, _unwind(s, best))


@helper
def _plus(limits: Limits, spent: tuple[int, int, int], rest: NDArray) -> tuple[int, int, int]:
    return (
        spent[0] + rest[0] * limits.counted[0],
        spent[1] + rest[1] * limits.counted[1],
        spent[2] + rest[2] * limits.counted[2],
    )


@helper
def _bound(least: NDArray, at_best: tuple[int, int, int], spent: tuple[int, int, int]) -> None:
    """Every path is dominated by one through a label that was left, so those bound them all."""
    for k in range(3):
        least[k] = min(least[k], at_best[k] - spent[k])
