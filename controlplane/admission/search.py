"""The lightest path for one demand, within its delay and hops, over arcs that have the room.

A breadth-first search from the far end goes a little over half way, to bound the hops that are
left. A* from the near end then passes only through the middle where a path can.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.admission.instance import UNLIMITED, Instance
from qroute.controlplane.labels import (
    ROUTER,
    Labels,
    begin_search,
    dominated,
    new_labels,
    passes,
    settle,
    settled_count,
    store,
    unwind,
)
from qroute.support.errors import WorkLimitError
from qroute.support.heap import drop_first, push
from qroute.support.jit import OutOfRoomError, helper, int64, kernel

T = TypeVar("T")
BY_DELAY, BY_HOPS, BY_PRICE, BY_ROOM, BY_CONFLICT = range(5)
_DELAY, _HOPS = 0, 1  # a label's metrics; the third is not used
_SEEN_IN, _HOPS_LEFT = range(2)
_RADIUS, _LABELS, _QUEUED, _CUT_SHORT, WORK = range(5)
_MAX_ROOM = 1 << 26
_CONFLICT = 6.0  # in hops: what it weighs to take an arc from other demands


class Request(NamedTuple):
    """One demand, in the units of `Instance`."""

    src: int
    dst: int
    bandwidth: int
    max_delay: int
    max_hops: int


class Search(NamedTuple):
    """The state of the network, and room for one search at a time."""

    left: NDArray  # (arcs,): the bandwidth that is free
    price: NDArray  # (arcs,): what it weighs to take the arc, under some rules
    labels: Labels
    near_end: NDArray  # (routers, 2): the last search that came by from the far end, and the hops
    order: NDArray  # (routers,): the queue of a breadth-first search
    state: NDArray  # (5,): _RADIUS to WORK


def with_room(instance: Instance, work: Callable[[Search, int], T]) -> T:
    """Call `work` with a new search and a number of rows, both larger until they suffice."""
    routers, arcs = len(instance.first) - 1, len(instance.head)
    room = 4 * (routers + arcs) + 16 * len(instance.src)
    while True:
        search = Search(
            left=instance.capacity.copy(),
            price=np.zeros(arcs),
            labels=new_labels(routers, room),
            near_end=np.zeros((routers, 2), np.int32),
            order=np.empty(routers, np.int64),
            state=np.zeros(WORK + 1, np.int64),
        )
        try:
            return work(search, room)
        except OutOfRoomError:
            if room > _MAX_ROOM:
                raise WorkLimitError(f"a search needs over {room:,} partial paths") from None
            room *= 4


@helper
def request_of(net: Instance, i: int) -> Request:
    """The i-th demand."""
    return Request(net.src[i], net.dst[i], net.bandwidth[i], net.max_delay[i], net.max_hops[i])


@helper
def _bound_hops(net: Instance, s: Search, request: Request, room: NDArray) -> bool:
    """Returns False if the source turns out to be out of reach."""
    serial = s.labels.serial[0]
    seen = s.near_end
    seen[request.dst, _SEEN_IN] = serial
    seen[request.dst, _HOPS_LEFT] = 0
    s.order[0] = request.dst
    done = 0
    reached = 1
    radius = 0
    while (
        done < reached and seen[request.src, _SEEN_IN] != serial and 2 * radius < request.max_hops
    ):
        radius += 1
        for v in s.order[done:reached]:
            for i in range(net.first_in[v], net.first_in[v + 1]):
                arc = net.arcs_in[i]
                u = net.tail[arc]
                if room[arc] >= request.bandwidth and seen[u, _SEEN_IN] != serial:
                    seen[u, _SEEN_IN] = serial
                    seen[u, _HOPS_LEFT] = radius
                    s.order[reached] = u
                    reached += 1
            done += 1
    s.state[_RADIUS] = radius
    s.state[WORK] += done + 8
    return done < reached or seen[request.src, _SEEN_IN] == serial


@helper
def _least_hops(s: Search, router: int) -> int:
    """No path from a router to the far end has fewer."""
    if s.near_end[router, _SEEN_IN] == s.labels.serial[0]:
        return s.near_end[router, _HOPS_LEFT]
    return s.state[_RADIUS] + 1


@helper
def _arc_weight(net: Instance, s: Search, arc: int, bandwidth: int, rule: int) -> float:
    if rule == BY_DELAY:
        return float(net.delay[arc])
    if rule == BY_HOPS:
        return 1.0
    if rule == BY_PRICE:
        return s.price[arc]
    if s.left[arc] < bandwidth:
        return (1 + s.price[arc]) * (2 + _CONFLICT)
    return (1 + s.price[arc]) * (1 + bandwidth / (s.left[arc] + 1))


@helper
def _dominated(s: Search, request: Request, v: int, delay: int, hops: int) -> bool:
    """Labels settle in order of weight, so only a bounded metric can save a later one."""
    delay = UNLIMITED if request.max_delay == UNLIMITED else delay
    hops = UNLIMITED if request.max_hops >= len(s.order) else hops
    return dominated(s.labels, v, (delay, hops, 0), np.inf)


@helper
def begin(net: Instance, s: Search, request: Request, rule: int) -> None:
    """Start a search, whose paths `next_path` gives."""
    begin_search(s.labels, request.src)
    s.state[_LABELS] = 1
    s.state[_QUEUED] = 0
    s.state[_CUT_SHORT] = False
    if _bound_hops(net, s, request, net.capacity if rule == BY_CONFLICT else s.left):
        s.state[_QUEUED] = push(s.labels.heap, 0, 0.0, 0.0, 0)


@kernel
def next_path(
    net: Instance, s: Search, request: Request, rule: int, keep: int, listing: bool
) -> int:
    """After `begin`: the number of arcs of the next path in `s.labels.path`, or -1.

    A router passes on at most `keep` labels. Only when `listing` do dominated ones count.
    """
    labels = s.labels
    room = net.capacity if rule == BY_CONFLICT else s.left
    lightest_arc = float(net.least_delay) if rule == BY_DELAY else 0.0 if rule == BY_PRICE else 1.0
    while s.state[_QUEUED]:
        i = labels.heap.item[0]
        s.state[_QUEUED] = drop_first(labels.heap, s.state[_QUEUED])
        u = labels.label[i, ROUTER]
        delay = labels.label[i, _DELAY]
        hops = labels.label[i, _HOPS]
        if u == request.dst:
            return unwind(labels, i)
        if not listing and _dominated(s, request, u, delay, hops):
            continue
        if settled_count(labels, u) >= keep:
            s.state[_CUT_SHORT] = True
            continue
        settle(labels, i)
        s.state[WORK] += 4
        for arc in range(net.first[u], net.first[u + 1]):
            v = int64(net.head[arc])
            later = delay + net.delay[arc]
            hops_left = _least_hops(s, v)
            if (
                room[arc] < request.bandwidth
                or hops + 1 + hops_left > request.max_hops
                or later + hops_left * net.least_delay > request.max_delay
                or (passes(labels, i, v) if listing else _dominated(s, request, v, later, hops + 1))
            ):
                continue
            new = s.state[_LABELS]
            s.state[_LABELS] += 1
            weight = labels.weight[i] + _arc_weight(net, s, arc, request.bandwidth, rule)
            store(labels, new, (later, hops + 1, 0), weight, v, i, arc)
            estimate = weight + lightest_arc * hops_left
            s.state[_QUEUED] = push(labels.heap, s.state[_QUEUED], estimate, float(later), new)
    return -1


@kernel
def find(net: Instance, s: Search, request: Request, rule: int) -> int:
    """The length in `s.labels.path`, or -1 if no path fits.

    With three criteria the labels can multiply. So by room or conflict it keeps only a few, and
    settles for the quickest path if those find none.
    """
    begin(net, s, request, rule)
    length = next_path(net, s, request, rule, 4 if rule >= BY_ROOM else UNLIMITED, False)
    if length < 0 and s.state[_CUT_SHORT] and rule == BY_ROOM:
        begin(net, s, request, BY_DELAY)
        return next_path(net, s, request, BY_DELAY, UNLIMITED, False)
    return length


def find_arcs(net: Instance, s: Search, request: Request, rule: int) -> list[int] | None:
    """`find`, for Python: the arcs of the path, or None."""
    length = find(net, s, request, rule)
    return None if length < 0 else s.labels.path[:length].tolist()


def requests(net: Instance) -> list[Request]:
    """Every demand."""
    columns = net.src, net.dst, net.bandwidth, net.max_delay, net.max_hops
    return [Request(*row) for row in np.stack(columns, axis=1).tolist()]
