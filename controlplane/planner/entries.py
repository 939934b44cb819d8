"""The entries of one policy and destination: their columns, and how kernels write them.

The entries of one router (and, for a backup, one fault) are a *cell*. They are adjacent, the first
that matches wins. A packet that matches none takes the destination's `SharedRows`. A backup cell
always ends in a row that matches every packet.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.claims import Pinned
from qroute.controlplane.planner.search.graph import Graph
from qroute.controlplane.planner.splits import Group
from qroute.model.units import METRIC_MAX
from qroute.p4src.qroute import PORT_BITS
from qroute.support.jit import OutOfRoomError, helper, kernel

STACK_DEPTH = 7
_PORT_MASK = (1 << PORT_BITS) - 1

# Primary and backup rows: the router, the most that a packet may have spent, and then...
ROUTER, MAX_DELAY, MAX_JITTER, MAX_LOSS = range(4)
PORT = 4  # ...for a primary row the port, 0 for none, or `SPLIT_PORT`;
FAULT, PORTS_LOW, PORTS_HIGH, SEGMENT, RANK, FLAGS = range(4, 10)  # ...for a backup row these.
ON_TREE, LOW_BANDWIDTH, TENTATIVE = 1, 2, 4
# Segment rows: ROUTER, and then these.
SEGMENT_ID, SEGMENT_PORTS, SEGMENT_NEXT, _SEGMENT_SIBLING = range(1, 5)
# Admission rows: ROUTER, and then these. Without ports the source is refused.
PIN_PORTS, PIN_SEGMENT, PIN_LOW_BANDWIDTH = range(1, 4)
NO_PIN = -1  # in place of ports: the source is let in, and its packets get no stack
PIN_FLOW = 4  # a pinned flow's row is an admission row, and then its number

# Alternate rows are admission rows too, and then the ports that must be dead for them to match.
# One that splits has the number of a group, and no ports.
DEAD_PORTS, GROUP = 4, 5
_NO_ALTERNATES = np.empty((0, GROUP + 1), np.int64)
PRIMARY, BACKUP, SEGMENTS, ADMISSION, ROUTE_HOPS, OFF_TREE_HOPS = range(6)


@dataclass(frozen=True, eq=False)
class SharedRows:
    """What all routers hold for one destination, whatever the policy."""

    port: NDArray  # (routers,): its way on along the cheapest path, or 0
    backup: NDArray  # one row for a fault

    def equals(self, other: "SharedRows") -> bool:
        """Whether the two can stand for each other."""
        return np.array_equal(self.port, other.port) and np.array_equal(self.backup, other.backup)


class Splitting(NamedTuple):
    """The groups of one policy and destination, by router."""

    first: Mapping[int, Group]  # where the primary row has `SPLIT_PORT`
    every: Mapping[int, tuple[Group, ...]]  # those, and the groups of the alternates


@dataclass(frozen=True, eq=False)
class Entries:
    """What all routers hold for one policy and destination."""

    primary: NDArray
    backup: NDArray
    segments: NDArray
    admission: NDArray
    route_hops: int  # the hops of all its routes: what forwarding by source would install
    most_spent: NDArray  # the most delay, jitter and loss of any route
    carrying: NDArray  # packed bits: the arcs that its routes cross
    touched: NDArray  # likewise: if any other arc gets worse, these entries still serve the traffic
    pinned: Pinned
    pins: NDArray  # a row for each of those
    alternates: NDArray = field(default_factory=lambda: _NO_ALTERNATES)  # in place of `backup`
    pinned_in_policy: int = 0  # so many of the last admission rows only spell a good route out
    shared: SharedRows | None = None
    off_tree_hops: int = 0  # of `route_hops`, where a row for some budgets overrules the default
    splitting: Splitting | None = None  # if any router splits its flows
    reads: frozenset[str] = frozenset()  # what its planner had looked at: DEMANDS, LOAD or both

    def primary_at(self, router: int) -> NDArray:
        """A router's cell, with the shared row if a packet can get to that."""
        first, last = self._primary_routers.searchsorted([router, router + 1])
        cell = self.primary[first:last]
        has_default = last > first and cell[-1, MAX_DELAY:PORT].min() == METRIC_MAX
        if has_default or not self.shared or not self.shared.port[router]:
            return cell
        return np.concatenate([cell, [(router, *[METRIC_MAX] * 3, self.shared.port[router])]])

    @functools.cached_property
    def _primary_routers(self) -> NDArray:
        return self.primary[:, ROUTER].astype(np.int64)

    def default_rows(self) -> NDArray:
        """Its own primary rows that forward a packet whatever it has spent."""
        takes_all = self.primary[:, MAX_DELAY:PORT].min(axis=1) == METRIC_MAX
        return np.asarray(self.primary[takes_all & (self.primary[:, PORT] != 0)])

    def shared_backup(self) -> NDArray:
        """The shared backup rows that no cell of its own hides."""
        rows = self.shared.backup if self.shared else self.backup[:0]
        return np.asarray(rows[~np.isin(_cells_of(rows), _cells_of(self.backup))])

    @property
    def exceptions(self) -> NDArray:
        """The admission rows of the sources whose route, if they have one, misses the policy."""
        return self.admission[: len(self.admission) - self.pinned_in_policy]


def _cells_of(backup: NDArray) -> NDArray:
    """For each backup row, its router and fault in one number."""
    return np.asarray(backup[:, ROUTER] << 16 | backup[:, FAULT])


class EntryBuffer(NamedTuple):
    """Room for a kernel to write `Entries` in."""

    primary: NDArray  # (rows, 5): ROUTER to PORT
    backup: NDArray  # (rows, 10): ROUTER to FLAGS
    segments: NDArray  # (rows, 5): ROUTER to _SEGMENT_SIBLING
    admission: NDArray  # (routers, 4): ROUTER to PIN_LOW_BANDWIDTH
    filled: NDArray  # (6,): the rows in use, PRIMARY to ADMISSION; ROUTE_HOPS; OFF_TREE_HOPS
    most_spent: NDArray  # (3,): as in `Entries`
    carrying: NDArray  # (arcs,): likewise, but not packed
    touched: NDArray  # (arcs,): likewise
    newest_segment: NDArray  # (routers,): its last row of `segments`, or -1


def new_entry_buffer(routers: int, arcs: int, rows: int) -> EntryBuffer:
    """With room for so many rows of each kind."""
    return EntryBuffer(
        primary=np.empty((rows, 5), np.uint32),
        backup=np.empty((rows, 10), np.uint32),
        segments=np.empty((rows, 5), np.int64),
        admission=np.empty((routers, 4), np.int64),
        filled=np.zeros(OFF_TREE_HOPS + 1, np.int64),
        most_spent=np.zeros(3, np.int64),
        carrying=np.zeros(arcs, bool),
        touched=np.zeros(arcs, bool),
        newest_segment=np.empty(routers, np.int64),
    )


def clear(buffer: EntryBuffer) -> None:
    """Make it ready for another policy or destination."""
    for array in (buffer.filled, buffer.most_spent, buffer.carrying, buffer.touched):
        array.fill(0)
    buffer.newest_segment.fill(-1)


def finish(
    graph: Graph,
    usable: NDArray,
    tree_arc: NDArray,
    pinned: Pinned,
    buffer: EntryBuffer,
    shared: SharedRows | None = None,
) -> Entries:
    """Spell out the pinned flows, and copy the buffer. `tree_arc` is where default rows lead."""
    pins = np.empty((len(pinned), PIN_FLOW + 1), np.int64)
    for row, (number, arcs) in zip(pins, pinned, strict=True):
        path = np.array(arcs)
        stack = stack_for(graph, tree_arc, path, buffer)
        row[:] = graph.tail[path[0]], *stack, not usable[path].all(), number
    primary, backup, segments, admission, hops, off_tree_hops = buffer.filled.tolist()
    by_router = buffer.segments[:segments, ROUTER].argsort(kind="stable")
    by_cell = _cells_of(buffer.backup[:backup]).argsort(kind="stable")
    return Entries(
        buffer.primary[:primary].copy(),
        buffer.backup.take(by_cell, axis=0),
        buffer.segments.take(by_router, axis=0)[:, :_SEGMENT_SIBLING],
        buffer.admission[:admission].copy(),
        hops,
        buffer.most_spent.copy(),
        np.packbits(buffer.carrying),
        np.packbits(buffer.touched),
        pinned,
        pins,
        shared=shared,
        off_tree_hops=off_tree_hops,
    )


@helper
def _add_row(
    rows: NDArray, count: NDArray, table: int, router: int, room: tuple[int, int, int]
) -> int:
    if count[table] >= len(rows):
        raise OutOfRoomError
    row = rows[count[table]]
    count[table] += 1
    row[ROUTER] = router
    for k in range(3):
        row[MAX_DELAY + k] = min(room[k], METRIC_MAX)
    return count[table] - 1


@helper
def note_route(buffer: EntryBuffer, spent: tuple[int, int, int]) -> None:
    """Count a route's totals towards `most_spent`."""
    for k in range(3):
        buffer.most_spent[k] = max(buffer.most_spent[k], spent[k])


@helper
def add_primary(buffer: EntryBuffer, router: int, room: tuple[int, int, int], port: int) -> None:
    """Send packets that have spent at most `room` out of a port."""
    buffer.primary[_add_row(buffer.primary, buffer.filled, PRIMARY, router, room), PORT] = port


@helper
def add_backup(
    buffer: EntryBuffer,
    router: int,
    fault: int,
    room: tuple[int, int, int],
    stack: tuple[int, int],
    rank: int,
    flags: int,
) -> None:
    """Give packets that meet a fault, and have spent at most `room`, a stack."""
    row = buffer.backup[_add_row(buffer.backup, buffer.filled, BACKUP, router, room)]
    row[FAULT] = fault
    row[RANK] = rank
    row[FLAGS] = flags
    row[PORTS_LOW] = stack[0] & METRIC_MAX
    row[PORTS_HIGH] = stack[0] >> 32
    row[SEGMENT] = stack[1]


@helper
def add_admission(
    buffer: EntryBuffer, router: int, stack: tuple[int, int], low_bandwidth: bool
) -> None:
    """Give a source's packets a stack; or refuse them, if it has no ports."""
    row = buffer.admission[buffer.filled[ADMISSION]]
    buffer.filled[ADMISSION] += 1
    row[ROUTER] = router
    row[PIN_PORTS] = stack[0]
    row[PIN_SEGMENT] = stack[1]
    row[PIN_LOW_BANDWIDTH] = low_bandwidth


@kernel
def stack_for(
    graph: Graph, tree_arc: NDArray, path: NDArray, buffer: EntryBuffer
) -> tuple[int, int]:
    """`port_stack`, for Python to call."""
    return port_stack(graph, tree_arc, path, buffer)


@helper
def port_stack(
    graph: Graph, tree_arc: NDArray, path: NDArray, buffer: EntryBuffer
) -> tuple[int, int]:
    """The ports and the segment that steer a packet along `path` until the tree takes over.

    What does not fit in one stack becomes segments, each held by the router where it starts.
    They are cut from the far end, so detours that end alike share them.
    """
    for arc in path:
        buffer.touched[arc] = True
    end = len(path)
    while end > 1 and tree_arc[graph.tail[path[end - 1]]] == path[end - 1]:
        end -= 1
    segment = 0
    while True:
        start = max(end - STACK_DEPTH, 0)
        ports = 0
        for i in range(end - 1, start - 1, -1):
            ports = ports << PORT_BITS | (graph.port[path[i]] & _PORT_MASK)
        if start == 0:
            return ports, segment
        segment = _segment(buffer, graph.tail[path[start]], ports, segment)
        end = start


@helper
def _segment(buffer: EntryBuffer, router: int, ports: int, following: int) -> int:
    rows = buffer.segments
    newest = buffer.newest_segment[router]
    i = newest
    while i >= 0:
        if rows[i, SEGMENT_PORTS] == ports and rows[i, SEGMENT_NEXT] == following:
            return rows[i, SEGMENT_ID]
        i = rows[i, _SEGMENT_SIBLING]
    i = buffer.filled[SEGMENTS]
    if i >= len(rows):
        raise OutOfRoomError
    buffer.filled[SEGMENTS] += 1
    buffer.newest_segment[router] = i
    rows[i, ROUTER] = router
    rows[i, SEGMENT_PORTS] = ports
    rows[i, SEGMENT_NEXT] = following
    rows[i, SEGMENT_ID] = rows[newest, SEGMENT_ID] + 1 if newest >= 0 else 1
    rows[i, _SEGMENT_SIBLING] = newest
    return rows[i, SEGMENT_ID]
