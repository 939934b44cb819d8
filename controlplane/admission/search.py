"""The lightest path for one demand, within its delay and hops, over arcs that have the room.

A breadth-first search from the far end goes a little over half way, to bound the hops that are
left. A* from the near end then passes only through the middle where a path can.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.admission.instance import UNLIMITED, Instance
from qroute.support.errors import WorkLimitError
from qroute.support.heap import Heap, drop_first, new_heap, push
from qroute.support.jit import OutOfRoomError, helper, int64, kernel

T = TypeVar("T")
BY_DELAY, BY_HOPS, BY_PRICE, BY_ROOM, BY_CONFLICT = range(5)
_ROUTER, _PARENT, _ARC, _DELAY, _HOPS, _SIBLING = range(6)
_SEEN, _HOPS_LEFT, _VISITED, _NEWEST, _SETTLED = range(5)
_SERIAL, _RADIUS, _LABELS, _QUEUED, _CUT_SHORT, WORK = range(6)
_MAX_ROOM = 1 << 26
_CONFLICT = 6.0  # in hops: what it weighs to take an arc from other demands


class Request(NamedTuple):
    src: int
    dst: int
    bandwidth: int
    max_delay: int
    max_hops: int


class Search(NamedTuple):
    left: NDArray  # per arc, the bandwidth that is free
    price: NDArray  # per arc
    heap: Heap
    label: NDArray
    weight: NDArray
    router: NDArray
    order: NDArray
    path: NDArray  # the arcs of the answer
    state: NDArray


def with_room(instance: Instance, work: Callable[[Search, int], T]) -> T:
    """Call `work` with a new search and a number of rows, both larger until they suffice."""
    routers, arcs = len(instance.first) - 1, len(instance.head)
    room = 4 * (routers + arcs) + 16 * len(instance.src)
    while True:
        search = Search(
            left=instance.capacity.copy(),
            price=np.zeros(arcs),
            heap=new_heap(room + 1),
            label=np.empty((room, 6), np.int64),
            weight=np.empty(room),
            router=np.zeros((routers, 5), np.int32),
            order=np.empty(routers, np.int64),
            path=np.empty(routers, np.int64),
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
    return Request(net.src[i], net.dst[i], net.bandwidth[i], net.max_delay[i], net.max_hops[i])


@helper
def _bound_hops(net: Instance, s: Search, request: Request, room: NDArray) -> bool:
    """Returns False if the source turns out to be out of reach."""
    serial, router = s.state[_SERIAL], s.router
    router[request.dst, _SEEN], router[request.dst, _HOPS_LEFT], s.order[0] = serial, 0, request.dst
    done, reached, radius = 0, 1, 0
    while done < reached and router[request.src, _SEEN] != serial and 2 * radius < request.max_hops:
        radius += 1
        for v in s.order[done:reached]:
            for i in range(net.first_in[v], net.first_in[v + 1]):
                arc = net.arcs_in[i]
                u = net.tail[arc]
                if room[arc] >= request.bandwidth and router[u, _SEEN] != serial:
                    router[u, _SEEN], router[u, _HOPS_LEFT] = serial, radius
                    s.order[reached], reached = u, reached + 1
            done += 1
    s.state[_RADIUS] = radius
    s.state[WORK] += done + 8
    return done < reached or router[request.src, _SEEN] == serial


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
    """Labels settle at a router in order of weight, so only delay and hops can save a later one."""
    other = s.router[v, _NEWEST] if s.router[v, _VISITED] == s.state[_SERIAL] else -1
    while other >= 0:
        if (s.label[other, _DELAY] <= delay or request.max_delay == UNLIMITED) and (
            s.label[other, _HOPS] <= hops or request.max_hops >= len(s.order)
        ):
            return True
        other = s.label[other, _SIBLING]
    return False


@helper
def _passes(s: Search, i: int, v: int) -> bool:
    while i >= 0 and s.label[i, _ROUTER] != v:
        i = s.label[i, _PARENT]
    return i >= 0


@helper
def begin(net: Instance, s: Search, request: Request, rule: int) -> None:
    s.state[_SERIAL] += 1
    s.state[_LABELS], s.state[_QUEUED], s.state[_CUT_SHORT] = 1, 0, 0
    if _bound_hops(net, s, request, net.capacity if rule == BY_CONFLICT else s.left):
        row, s.weight[0] = s.label[0], 0.0
        row[_ROUTER], row[_PARENT], row[_DELAY], row[_HOPS] = request.src, -1, 0, 0
        s.state[_QUEUED] = push(s.heap, 0, 0.0, 0.0, 0)


@kernel
def next_path(
    net: Instance, s: Search, request: Request, rule: int, keep: int, listing: bool
) -> int:
    """After `begin`: the length of the next path in `s.path`, or -1.

    A router passes on at most `keep` labels. Only when `listing` do dominated ones count.
    """
    room = net.capacity if rule == BY_CONFLICT else s.left
    serial = s.state[_SERIAL]
    router = s.router
    floor = float(net.least_delay) if rule == BY_DELAY else 0.0 if rule == BY_PRICE else 1.0
    while s.state[_QUEUED]:
        i = s.heap.item[0]
        s.state[_QUEUED] = drop_first(s.heap, s.state[_QUEUED])
        u, delay, hops = s.label[i, _ROUTER], s.label[i, _DELAY], s.label[i, _HOPS]
        if u == request.dst:
            for position in range(hops - 1, -1, -1):
                s.path[position], i = s.label[i, _ARC], s.label[i, _PARENT]
            return hops
        if not listing and _dominated(s, request, u, delay, hops):
            continue
        if router[u, _VISITED] != serial:
            router[u, _VISITED], router[u, _NEWEST], router[u, _SETTLED] = serial, -1, 0
        if router[u, _SETTLED] >= keep:
            s.state[_CUT_SHORT] = True
            continue
        s.label[i, _SIBLING], router[u, _NEWEST] = router[u, _NEWEST], i
        router[u, _SETTLED] += 1
        s.state[WORK] += 4
        for arc in range(net.first[u], net.first[u + 1]):
            v, later = int64(net.head[arc]), delay + net.delay[arc]
            rest = router[v, _HOPS_LEFT] if router[v, _SEEN] == serial else s.state[_RADIUS] + 1
            if (
                room[arc] < request.bandwidth
                or hops + 1 + rest > request.max_hops
                or later + rest * net.least_delay > request.max_delay
                or (_passes(s, i, v) if listing else _dominated(s, request, v, later, hops + 1))
            ):
                continue
            new = s.state[_LABELS]
            if new >= len(s.weight):
                raise OutOfRoomError
            s.state[_LABELS], row = new + 1, s.label[new]
            row[_ROUTER], row[_PARENT], row[_ARC], row[_DELAY], row[_HOPS] = (
                v,
                i,
                arc,
                later,
                hops + 1,
            )
            s.weight[new] = s.weight[i] + _arc_weight(net, s, arc, request.bandwidth, rule)
            key = s.weight[new] + floor * rest
            s.state[_QUEUED] = push(s.heap, s.state[_QUEUED], key, float(later), new)
    return -1


@kernel
def find(net: Instance, s: Search, request: Request, rule: int) -> int:
    """The length in `s.path`, or -1 if no path fits.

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
    length = find(net, s, request, rule)
    return None if length < 0 else s.path[:length].tolist()


def requests(net: Instance) -> list[Request]:
    columns = net.src, net.dst, net.bandwidth, net.max_delay, net.max_hops
    return [Request(*row) for row in np.stack(columns, axis=1).tolist()]
