"""The faults that need a backup cell, in the order in which they get one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.exact.arrivals import Arrivals
from qroute.controlplane.planner.search.faults import Faults, slots_of
from qroute.support.jit import helper, kernel

_DONE, _LISTED = range(2)


class FaultQueue(NamedTuple):
    """A queue that takes each fault once."""

    faults: NDArray  # (faults,)
    is_listed: NDArray  # (faults,): whether it is in the queue, has been, or need not be
    filled: NDArray  # (2,): how many of the queue are _DONE, and how many are _LISTED


def new_fault_queue(faults: int) -> FaultQueue:
    """An empty one."""
    return FaultQueue(np.empty(faults, np.int32), np.zeros(faults, bool), np.zeros(2, np.int64))


def clear_fault_queue(queue: FaultQueue) -> None:
    """Make it ready for another policy or destination."""
    queue.is_listed.fill(False)
    queue.filled.fill(0)


@helper
def _add(queue: FaultQueue, fault: int) -> None:
    if not queue.is_listed[fault]:
        queue.is_listed[fault] = True
        queue.faults[queue.filled[_LISTED]] = fault
        queue.filled[_LISTED] += 1


@helper
def next_fault(queue: FaultQueue) -> int:
    """Take it from the queue. Returns -1 if that is empty."""
    if queue.filled[_DONE] == queue.filled[_LISTED]:
        return -1
    queue.filled[_DONE] += 1
    return queue.faults[queue.filled[_DONE] - 1]


@helper
def add_arc(queue: FaultQueue, faults: Faults, arc: int) -> None:
    """List the faults in which an arc is dead."""
    for slot in slots_of(faults, arc):
        fault = faults.of_arc[slot]
        _add(queue, fault)


@kernel
def add_path(queue: FaultQueue, faults: Faults, path: NDArray) -> None:
    """List the faults that a packet may meet on a path."""
    for arc in path:
        add_arc(queue, faults, arc)


@kernel
def add_the_rest(
    queue: FaultQueue, arrivals: Arrivals, on_tree: NDArray, is_served: NDArray
) -> None:
    """List the faults that any route meets, and those that are `on_tree`.

    One that `is_served` has a shared row that suits easy arrivals, so only hard ones list it.
    """
    for fault in range(len(on_tree)):
        is_met = on_tree[fault] | arrivals.easy[fault]
        if (arrivals.hard[fault] >= 0) | (is_met > is_served[fault]):
            _add(queue, fault)
        queue.is_listed[fault] |= is_served[fault]
