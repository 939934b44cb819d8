"""What the label-setting searches of the planner and of admission share.

A *label* is a path from the start, with three whole-number metrics and a weight. The searches are
A*, and drop a label that is *dominated*: one already settled at its router is no worse in any way.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.support.heap import Heap, new_heap
from qroute.support.jit import OutOfRoomError, helper

# A label's columns after its metrics. `_SIBLING` is the label settled before it at its router.
ROUTER, PARENT, _ARC, _SIBLING = range(3, 7)
_NEWEST, _SEARCH, _COUNT = range(3)


class Labels(NamedTuple):
    """Room for one search at a time. Marks of earlier searches need no clearing."""

    heap: Heap  # of labels
    label: NDArray  # (labels, 7): the metrics, then ROUTER to _SIBLING. Label 0 is the start.
    weight: NDArray  # (labels,)
    settled: NDArray  # (routers, 3): its newest settled label, in which search, and how many
    serial: NDArray  # (1,): the number of this search
    path: NDArray  # (routers,): the arcs of the answer


def new_labels(routers: int, room: int) -> Labels:
    """With room for so many labels."""
    return Labels(
        heap=new_heap(room + 1),
        label=np.empty((room, _SIBLING + 1), np.int64),
        weight=np.empty(room),
        settled=np.zeros((routers, 3), np.int64),
        serial=np.zeros(1, np.int64),
        path=np.zeros(routers, np.int64),
    )


@helper
def begin_search(labels: Labels, source: int) -> None:
    """Forget the last search, and make label 0."""
    labels.serial[0] += 1
    store(labels, 0, (0, 0, 0), 0.0, source, -1, -1)


@helper
def store(
    labels: Labels,
    i: int,
    metrics: tuple[int, int, int],
    weight: float,
    router: int,
    parent: int,
    arc: int,
) -> None:
    """Make label `i`: the label `parent`, and then an arc to `router`."""
    if i >= len(labels.weight):
        raise OutOfRoomError
    row = labels.label[i]
    row[0], row[1], row[2] = metrics
    row[ROUTER] = router
    row[PARENT] = parent
    row[_ARC] = arc
    labels.weight[i] = weight


@helper
def settled_count(labels: Labels, router: int) -> int:
    """How many labels this search has settled at a router."""
    is_current = labels.settled[router, _SEARCH] == labels.serial[0]
    return labels.settled[router, _COUNT] if is_current else 0


@helper
def _newest(labels: Labels, router: int) -> int:
    is_current = labels.settled[router, _SEARCH] == labels.serial[0]
    return labels.settled[router, _NEWEST] if is_current else -1


@helper
def dominated(labels: Labels, router: int, metrics: tuple[int, int, int], weight: float) -> bool:
    """Whether a label that is settled at `router` has no more of any metric, nor more weight."""
    other = _newest(labels, router)
    while other >= 0:
        if (
            labels.label[other, 0] <= metrics[0]
            and labels.label[other, 1] <= metrics[1]
            and labels.label[other, 2] <= metrics[2]
            and labels.weight[other] <= weight
        ):
            return True
        other = labels.label[other, _SIBLING]
    return False


@helper
def is_dominated(labels: Labels, i: int) -> bool:
    """`dominated`, for label `i`."""
    row = labels.label[i]
    return dominated(labels, row[ROUTER], (row[0], row[1], row[2]), labels.weight[i])


@helper
def settle(labels: Labels, i: int) -> None:
    """From now on, label `i` may dominate others."""
    router = labels.label[i, ROUTER]
    labels.label[i, _SIBLING] = _newest(labels, router)
    labels.settled[router, _COUNT] = settled_count(labels, router) + 1
    labels.settled[router, _NEWEST] = i
    labels.settled[router, _SEARCH] = labels.serial[0]


@helper
def passes(labels: Labels, i: int, router: int) -> bool:
    """Whether the path of label `i` has been at a router."""
    while i >= 0 and labels.label[i, ROUTER] != router:
        i = labels.label[i, PARENT]
    return i >= 0


@helper
def unwind(labels: Labels, i: int) -> int:
    """Write label `i`'s arcs to `labels.path`, and return how many there are."""
    length = 0
    at = i
    while at:
        length += 1
        at = labels.label[at, PARENT]
    for position in range(length - 1, -1, -1):
        labels.path[position] = labels.label[i, _ARC]
        i = labels.label[i, PARENT]
    return length
