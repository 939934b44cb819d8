"""The faults that need a backup cell, in the order in which they get one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.exact.arrivals import Arrivals
from qroute.controlplane.planner.search.faults import Faults, slots_of
from qroute.support.jit import helper, kernel

_DONE, _LISTED = range(2)


class Agenda(NamedTuple):
    """A queue that takes each fault once."""

    queue: NDArray  # (faults,)
    is_listed: NDArray  # (faults,): whether it is in the queue, has been, or need not be
    filled: NDArray  # (2,): how many of the queue are _DONE, and how many are _LISTED


def new_agenda(faults: int) -> Agenda:
    """An empty one."""
    return Agenda(np.empty(faults, np.int32), np.zeros(faults, bool), np.zeros(2, np.int64))


def clear_agenda(agenda: Agenda) -> None:
    """Make it ready for another policy or destination."""
    agenda.is_listed.fill(False)
    agenda.filled.fill(0)


@helper
def _add(agenda: Agenda, fault: int) -> None:
    if not agenda.is_listed[fault]:
        agenda.is_listed[fault] = True
        agenda.queue[agenda.filled[_LISTED]] = fault
        agenda.filled[_LISTED] += 1


@helper
def next_fault(agenda: Agenda) -> int:
    """Take it from the queue. Returns -1 if that is empty."""
    if agenda.filled[_DONE] == agenda.filled[_LISTED]:
        return -1
    agenda.filled[_DONE] += 1
    return agenda.queue[agenda.filled[_DONE] - 1]


@helper
def add_arc(agenda: Agenda, faults: Faults, arc: int) -> None:
    """List the faults in which an arc is dead."""
    for slot in slots_of(faults, arc):
        fault = faults.of_arc[slot]
        _add(agenda, fault)


@kernel
def add_path(agenda: Agenda, faults: Faults, path: NDArray) -> None:
    """List the faults that a packet may meet on a path."""
    for arc in path:
        add_arc(agenda, faults, arc)


@kernel
def add_the_rest(agenda: Agenda, arrivals: Arrivals, on_tree: NDArray, is_served: NDArray) -> None:
    """List the faults that any route meets, and those that are `on_tree`.

    One that `is_served` has a shared row that suits easy arrivals, so only hard ones list it.
    """
    for fault in range(len(on_tree)):
        is_met = on_tree[fault] | arrivals.easy[fault]
        if (arrivals.hard[fault] >= 0) | (is_met > is_served[fault]):
            _add(agenda, fault)
        agenda.is_listed[fault] |= is_served[fault]
