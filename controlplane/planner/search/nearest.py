"""The exact search for a path that fits what a packet has left, or else comes nearest to it.

"Nearest" is by `excess`: the largest of how far the path goes over each bound, and of the shortage
of bandwidth on its thinnest arc. Shortage does not add up along a path, so it is handled apart: the
search at one *level* of shortage uses only the arcs that are no shorter of bandwidth than that.

Labels leave out what the packet has spent. So for the next packet at the same place the search goes
on where it stopped, and mostly finds that no open label can beat the paths that it has.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.labels import (
    ROUTER,
    Labels,
    begin_search,
    is_dominated,
    settle,
    store,
    unwind,
)
from qroute.controlplane.planner.search.bounds import UNREACHED, Bounds, best_known, tighten
from qroute.controlplane.planner.search.faults import Risk, is_dead, is_exposed
from qroute.controlplane.planner.search.graph import (
    AMPLE,
    FAR,
    Graph,
    Limits,
    after_arc,
    excess_after,
    plus,
)
from qroute.controlplane.planner.search.simd import COLUMNS, combine, exceeds, highest_sum, new_rows
from qroute.controlplane.planner.search.trees import Tree, follow, passes
from qroute.controlplane.planner.search.weighted_sums import CONSTANT
from qroute.support.heap import drop_first, push
from qroute.support.jit import helper, int64

NO_PATH, _NEEDS_TIGHT_BOUNDS = -1, -2
_NO_LEVEL = -1
_STATE = np.dtype(
    [
        ("level", np.int64),  # whose labels are still there, or _NO_LEVEL
        ("labels", np.int64),  # how many they are
        ("shortage_at", np.float64),  # of the answer's level
        ("shortage_above", np.float64),  # of the next level
    ]
)


class Request(NamedTuple):
    """A packet at `source` that has `spent` so much, and what it must avoid."""

    source: int
    spent: tuple[int, int, int]
    risk: Risk


class NearestSearch(NamedTuple):
    """The search's working memory, and what the last answer has proved about other packets.

    For any weighted sum of metrics, no path through a label has less excess than `label_excess`
    plus `packet_excess`.
    """

    labels: Labels
    label_excess: NDArray  # (labels, COLUMNS): by weighted sum; infinite for a label that is closed
    packet_excess: NDArray  # (COLUMNS,): by weighted sum
    least_open: NDArray  # (3,): no path at `state["level"]` has less delay, jitter or loss
    least_at: NDArray  # (3,): likewise, at the answer's level
    least_below: NDArray  # (3,): likewise, at any lower one
    state: NDArray  # (1,): a `_STATE`


def new_nearest_search(labels: Labels) -> NearestSearch:
    """It shares `labels` with other searches, so `start_afresh` must follow any of those."""
    return NearestSearch(
        labels=labels,
        label_excess=new_rows(len(labels.weight), np.float32),
        packet_excess=np.empty(COLUMNS, np.float32),
        least_open=np.zeros(3, np.int64),
        least_at=np.zeros(3, np.int64),
        least_below=np.zeros(3, np.int64),
        state=np.zeros(1, _STATE),
    )


@helper
def start_afresh(search: NearestSearch) -> None:
    """The next packet is at another place, or has another policy or destination."""
    search.state[0]["level"] = _NO_LEVEL
    search.state[0]["shortage_above"] = 0.0


@helper
def nearest_path(
    graph: Graph,
    limits: Limits,
    guide: Tree,
    bounds: Bounds,
    request: Request,
    most_excess: float,
    search: NearestSearch,
) -> int:
    """A path that fits the packet; or if none does, the one of least `excess`.

    Returns its number of arcs in `search.labels.path`, or NO_PATH if every path has more than
    `most_excess`. The answer is at the lowest level whose best path is no worse than the shortage
    of the next level. Bisection finds that level, and tries the lowest first.
    """
    shortages = limits.levels
    state = search.state[0]
    for k in range(3):
        search.least_below[k] = FAR
    length = NO_PATH
    low = 0
    high = len(shortages) - 1
    level = 0
    while low < high:
        if shortages[level] > most_excess:  # its shortage alone is too much
            high = level
        else:
            most = min(most_excess, shortages[level + 1])
            found = _search_level(graph, limits, guide, bounds, request, level, most, search)
            if found == _NEEDS_TIGHT_BOUNDS:
                tighten(graph, limits, guide.root, level, request.risk, bounds.tight)
                continue
            if found == NO_PATH:
                low = level + 1
                _copy(search.least_open, search.least_below)
            else:
                high = level
                length = found
                _copy(search.least_open, search.least_at)
                state["shortage_at"] = shortages[level]
                state["shortage_above"] = shortages[level + 1]
        level = (low + high) // 2
    if length == NO_PATH:
        state["shortage_at"] = shortages[low]
        state["shortage_above"] = shortages[low]
    return length


@helper
def least_excess(limits: Limits, search: NearestSearch, spent: tuple[int, int, int]) -> float:
    """After `nearest_path`: no path does better for another packet at the same place."""
    state = search.state[0]
    below = excess_after(limits, spent, search.least_below, AMPLE)
    at = excess_after(limits, spent, search.least_at, state["shortage_at"])
    return min(below, at, state["shortage_above"])


@helper
def _search_level(
    graph: Graph,
    limits: Limits,
    guide: Tree,
    bounds: Bounds,
    request: Request,
    level: int,
    most_excess: float,
    search: NearestSearch,
) -> int:
    """A* by excess, at one level. Each label is tried with the rest of its way along `guide`."""
    labels = search.labels
    heap = labels.heap
    state = search.state[0]
    least_metrics, are_tight = best_known(bounds, level)
    shortage = limits.levels[level]
    _note_packet(limits, request.spent, search)

    is_new = state["level"] != level
    count = 1 if is_new else state["labels"]
    if is_new:
        begin_search(labels, request.source)
        combine(
            search.label_excess[0], limits.excess_factors, (0, 0, 0), least_metrics[request.source]
        )
    state["level"] = _NO_LEVEL  # unless this search runs to its end

    best = -1
    best_excess = np.inf
    queued = 0
    first_unqueued = 0
    patience = 2 * len(least_metrics) + 20  # labels to queue, before tight bounds are worth finding
    while True:
        # Queue the open labels that may still lead to a better path.
        i = _next_hopeful(search, first_unqueued, count, min(best_excess, most_excess))
        while i < count:
            v = labels.label[i, ROUTER]
            spent = plus(request.spent, labels.label[i])
            # The weighted sums are rounded, so the metrics alone decide ties.
            by_sums = highest_sum(search.label_excess[i], search.packet_excess)
            at_least = max(by_sums, excess_after(limits, spent, least_metrics[v], AMPLE))
            is_hopeful = max(at_least, shortage) < best_excess and at_least <= most_excess
            if is_hopeful and is_dominated(labels, i):
                _close(search, i)
            elif is_hopeful:
                by_guide = excess_after(limits, spent, guide.metric[v], shortage)
                if by_guide < best_excess and _leads_away(graph, guide, v, request):
                    best = i
                    best_excess = by_guide
                tie = at_least if level else by_guide
                queued = push(heap, queued, max(at_least, shortage), tie, i)
                patience -= 1
            i = _next_hopeful(search, i + 1, count, min(best_excess, most_excess))
        first_unqueued = count

        # Stop once the best path fits, or no label can beat it.
        if not queued or max(heap.key[0], 0.0) >= best_excess:
            break
        if patience < 0 and not are_tight:
            return _NEEDS_TIGHT_BOUNDS

        # Follow the arcs from the most hopeful label.
        i = heap.item[0]
        queued = drop_first(heap, queued)
        _close(search, i)
        if not is_dominated(labels, i):
            settle(labels, i)
            count = _expand(graph, limits, least_metrics, request, shortage, search, i, count)

    state["level"] = level
    state["labels"] = count
    if is_new:
        _note_least_open(least_metrics, search, count)
    if best < 0 or best_excess > most_excess:
        return NO_PATH
    return follow(graph, guide, labels.label[best, ROUTER], labels.path, unwind(labels, best))


@helper
def _expand(
    graph: Graph,
    limits: Limits,
    least_metrics: NDArray,
    request: Request,
    shortage: float,
    search: NearestSearch,
    i: int,
    count: int,
) -> int:
    """Add a label for each way on from label `i`. Returns how many labels there are now."""
    labels = search.labels
    u = labels.label[i, ROUTER]
    for arc in range(graph.first[u], graph.first[u + 1]):
        v = int64(graph.head[arc])
        if (
            graph.up[arc]
            and limits.shortage[arc] <= shortage
            and least_metrics[v, 0] < UNREACHED
            and not is_dead(graph, arc, request.risk)
        ):
            metrics = after_arc(graph, limits, labels.label[i], arc)
            store(labels, count, metrics, 0.0, v, i, arc)
            combine(search.label_excess[count], limits.excess_factors, metrics, least_metrics[v])
            count += 1
    return count


@helper
def _note_packet(limits: Limits, spent: tuple[int, int, int], search: NearestSearch) -> None:
    factors = limits.excess_factors
    for i in range(COLUMNS):
        used = factors[0, i] * spent[0] + factors[1, i] * spent[1] + factors[2, i] * spent[2]
        search.packet_excess[i] = used + factors[CONSTANT, i]


@helper
def _next_hopeful(search: NearestSearch, first: int, end: int, most_excess: float) -> int:
    """The first label in a range that may lead to an excess of at most so much; or else `end`."""
    excesses = search.label_excess[first:end]
    for i in range(len(excesses)):
        if not exceeds(excesses[i], search.packet_excess, most_excess):
            return first + i
    return end


@helper
def _leads_away(graph: Graph, guide: Tree, router: int, request: Request) -> bool:
    """Whether the guide has a path from `router` that avoids the risk and the request's source."""
    if guide.enter[router] < 0 or passes(guide, router, request.source):
        return False
    return not is_exposed(graph, guide, router, request.risk)


@helper
def _close(search: NearestSearch, i: int) -> None:
    """One infinite weighted sum is enough for `_next_hopeful` to skip the label."""
    search.label_excess[i, 0] = np.inf


@helper
def _note_least_open(least_metrics: NDArray, search: NearestSearch, count: int) -> None:
    """Every path is dominated by one through an open label, so those bound them all."""
    least = search.least_open
    for k in range(3):
        least[k] = FAR
    for i in range(count):
        if search.label_excess[i, 0] != np.inf:
            label = search.labels.label[i]
            for k in range(3):
                least[k] = min(least[k], label[k] + least_metrics[label[ROUTER], k])


@helper
def _copy(metrics: NDArray, target: NDArray) -> None:
    for k in range(3):
        target[k] = metrics[k]
