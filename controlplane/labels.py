"""What the label-setting searches share. A label is a path from the start.

They are A*, and drop a label when one already settled at its router is no worse.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.search.graph import Graph, Limits
from qroute.controlplane.planner.search.lanes import LANES, new_rows
from qroute.support.heap import Heap, new_heap
from qroute.support.jit import OutOfRoomError, helper

_DELAY, _JITTER, _LOSS, ROUTER, _PARENT, _ARC, _SIBLING = range(7)


class Search(NamedTuple):
    heap: Heap
    label: NDArray
    value: NDArray  # per label: its weight
    settled: NDArray  # per router: its newest settled label, if `visit` is current
    visit: NDArray
    serial: NDArray
    path: NDArray  # the arcs of the answer
    # The rest is for `nearest_path`.
    promise: NDArray  # by label and mix: the least that a way through it adds to a packet's excess
    start: NDArray  # by mix: the packet's excess before that
    kept: NDArray  # the level whose labels are still there, or -1; and how many they are
    least: NDArray  # no path below, or at, the answer's level has smaller metrics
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
        promise=new_rows(labels, np.float32),
        start=np.empty(LANES, np.float32),
        kept=zeros(2),
        least=np.zeros((3, 3), np.int64),
        levels=np.zeros(2),
    )


@helper
def dominated(s: Search, router: int, delay: int, jitter: int, loss: int, value: float) -> bool:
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
def settle(s: Search, i: int) -> bool:
    """Settle label `i`, unless a settled one dominates it."""
    row = s.label[i]
    router = row[ROUTER]
    if dominated(s, router, row[_DELAY], row[_JITTER], row[_LOSS], s.value[i]):
        return False
    row[_SIBLING] = s.settled[router] if s.visit[router] == s.serial[0] else -1
    s.settled[router], s.visit[router] = i, s.serial[0]
    return True


@helper
def store(
    s: Search, i: int, metrics: tuple[int, int, int], router: int, parent: int, arc: int
) -> None:
    if i >= len(s.value):
        raise OutOfRoomError
    row = s.label[i]
    row[_DELAY], row[_JITTER], row[_LOSS] = metrics
    row[ROUTER], row[_PARENT], row[_ARC] = router, parent, arc


@helper
def extend(graph: Graph, limits: Limits, s: Search, i: int, arc: int) -> tuple[int, int, int]:
    """The metrics of label `i` plus an arc. One without a bound stays 0, to prune more."""
    return (
        s.label[i, _DELAY] + graph.metric[arc, 0] * limits.counted[0],
        s.label[i, _JITTER] + graph.metric[arc, 1] * limits.counted[1],
        s.label[i, _LOSS] + graph.metric[arc, 2] * limits.counted[2],
    )


@helper
def unwind(s: Search, i: int) -> int:
    """Write label `i`'s arcs to `s.path`, and return how many there are."""
    length, at = 0, i
    while at:
        length, at = length + 1, s.label[at, _PARENT]
    for position in range(length - 1, -1, -1):
        s.path[position], i = s.label[i, _ARC], s.label[i, _PARENT]
    return length
