"""The bookings on each arc, as kernels keep them.

A *route* is a flow's path, or that path up to one router and then a detour. A path loads its arcs
all the time. A detour loads them only during its *failures*, so an arc keeps in *reserve* no more
than its worst failure needs, as in RSVP-TE's fast reroute (RFC 4090).

What a route's policy leaves for queues is shared out among its arcs, as an *allowance* on each. No
later booking may make a packet's time at an arc exceed any allowance there. So a newcomer is
checked arc by arc, and never costs another flow its bounds.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.planner.room.waits import COLUMNS, PRIORITIES, RATE, passing_us
from qroute.support.jit import helper, kernel

NONE = -1
# What a request is checked against: nothing else, the paths, or those and the reserve.
IDLE, WORKING, RESERVED = range(3)
PATHS, DETOURS = range(2)  # the two kinds of route
ROUTES, USES, RISKS, _SERIAL = range(4)

ROUTE = np.dtype(
    [
        ("kind", np.int64),
        ("priority", np.int64),
        ("is_live", np.bool_),
        ("first_use", np.int64),
        ("end_use", np.int64),
        ("first_risk", np.int64),
        ("end_risk", np.int64),
        ("seen", np.int64),  # the serial number of the last request that counted it
        ("frame_bits", np.float64),
        ("delay_us", np.float64),  # what its links leave of its bounds
        ("jitter_us", np.float64),
    ],
    align=True,
)
# A route's crossing of an arc. `weight` is the part of its footprint that this adds there.
USE = np.dtype(
    [
        ("route", np.int64),
        ("arc", np.int64),
        ("next", np.int64),
        ("weight", np.float64),
        ("allowance_us", np.float64),
    ]
)
# One of a detour's failures.
RISK = np.dtype([("route", np.int64), ("failure", np.int64), ("next", np.int64)])


class Arcs(NamedTuple):
    """Sums of footprints are by priority, and each includes all higher ones."""

    metric: NDArray  # (arcs, 3): in the header's units
    mbps: NDArray  # (arcs,): how fast it sends
    room_mbps: NDArray  # (arcs,): how much of that may be booked
    longest_us: NDArray  # (arcs,): a packet that would take longer may find its queue full
    load: NDArray  # (arcs, PRIORITIES + 1, COLUMNS): of paths
    reserve: NDArray  # (arcs, PRIORITIES + 1, COLUMNS): the most that any failure adds
    allowance_us: NDArray  # (arcs, 2, PRIORITIES): the least, by kind of route
    first_use: NDArray  # (arcs,): the newest
    blocking_bits: float  # of a frame that may be on its way out


class Scratch(NamedTuple):
    """What is worked out for one request. It is valid where it has that request's serial number."""

    added: NDArray  # (arcs, PRIORITIES + 1, COLUMNS): by other detours, during its failures
    added_for: NDArray  # (arcs,): the serial number
    left_for: NDArray  # (arcs,): likewise, where the flow's own path would have gone on
    total: NDArray  # (PRIORITIES + 1, COLUMNS): of one arc
    by_failure: NDArray  # (failures, PRIORITIES + 1, COLUMNS): of one arc; zero between uses


class Ledger(NamedTuple):
    """The caller sees to it that the arrays have room for each booking."""

    arcs: Arcs
    routes: NDArray  # (any,): of ROUTE
    footprints: NDArray  # (routes, COLUMNS)
    uses: NDArray  # (any,): of USE
    risks: NDArray  # (any,): of RISK
    first_risk: NDArray  # (failures,): the newest
    counts: NDArray  # (4,): ROUTES to _SERIAL
    scratch: Scratch


class Request(NamedTuple):
    """A flow that asks for a path, or for a detour from the router after `before`."""

    footprint: NDArray  # (COLUMNS,)
    frame_bits: float
    priority: int
    bound: NDArray  # (3,): on delay, jitter and loss
    against: int  # IDLE, WORKING or RESERVED
    other_mbps: NDArray  # (arcs,): traffic without a booking that it is to leave room for
    failures: NDArray  # (any,): none for a path
    before: NDArray  # (any,): the arcs of its path before the detour
    after: NDArray  # (any,): and those that it leaves
    stack_weight: float  # what a detour's port stack adds to its footprint on those


def new_ledger(
    metric: NDArray,
    mbps: NDArray,
    room_mbps: NDArray,
    longest_us: NDArray,
    blocking_bits: float,
    failures: int,
) -> Ledger:
    """With no booking, and no room for one. The arguments are as in `Arcs`."""
    count, sums = len(mbps), (PRIORITIES + 1, COLUMNS)
    load, reserve, added = (np.zeros((count, *sums)) for _ in range(3))
    allowance_us, first_use = np.full((count, 2, PRIORITIES), np.inf), np.full(count, NONE)
    added_for, left_for = np.zeros((2, count), np.int64)
    return Ledger(
        Arcs(
            metric,
            mbps,
            room_mbps,
            longest_us,
            load,
            reserve,
            allowance_us,
            first_use,
            blocking_bits,
        ),
        routes=np.zeros(0, ROUTE),
        footprints=np.zeros((0, COLUMNS)),
        uses=np.zeros(0, USE),
        risks=np.zeros(0, RISK),
        first_risk=np.full(failures, NONE),
        counts=np.zeros(_SERIAL + 1, np.int64),
        scratch=Scratch(added, added_for, left_for, np.zeros(sums), np.zeros((failures, *sums))),
    )


@helper
def _add(sums: NDArray, footprint: NDArray, priority: int, weight: float) -> None:
    for below in range(priority + 1):
        for column in range(COLUMNS):
            sums[below, column] += weight * footprint[column]


@helper
def _raise_to(sums: NDArray, others: NDArray) -> None:
    for priority in range(PRIORITIES):
        for column in range(COLUMNS):
            sums[priority, column] = max(sums[priority, column], others[priority, column])


@kernel
def begin(ledger: Ledger, request: Request) -> None:
    """Work out what the request's failures would add to each arc, as if they all came at once."""
    scratch = ledger.scratch
    ledger.counts[_SERIAL] += 1
    serial = ledger.counts[_SERIAL]
    for arc in request.after:
        scratch.left_for[arc] = serial
    for failure in request.failures:
        risk = ledger.first_risk[failure]
        while risk != NONE:
            number = ledger.risks[risk]["route"]
            route = ledger.routes[number]
            if route["is_live"] and route["seen"] != serial:
                route["seen"] = serial
                for i in range(route["first_use"], route["end_use"]):
                    arc, weight = ledger.uses[i]["arc"], ledger.uses[i]["weight"]
                    if scratch.added_for[arc] != serial:
                        scratch.added_for[arc] = serial
                        scratch.added[arc] = 0.0
                    _add(scratch.added[arc], ledger.footprints[number], route["priority"], weight)
            risk = ledger.risks[risk]["next"]


@helper
def weight_on(ledger: Ledger, request: Request, arc: int) -> float:
    """Where a detour joins the flow's own path again, the flow has its room already."""
    is_own = ledger.scratch.left_for[arc] == ledger.counts[_SERIAL]
    return request.stack_weight if is_own else 1.0


@kernel
def _reserve_with(ledger: Ledger, request: Request, arc: int, weight: float) -> None:
    """Put into `scratch.total` what an arc's reserve would be, with a detour."""
    scratch = ledger.scratch
    scratch.total[:] = 0.0
    if scratch.added_for[arc] == ledger.counts[_SERIAL]:
        _raise_to(scratch.total, scratch.added[arc])
    _add(scratch.total, request.footprint, request.priority, weight)
    _raise_to(scratch.total, ledger.arcs.reserve[arc])


@helper
def _add_load(ledger: Ledger, arc: int) -> None:
    for priority in range(PRIORITIES):
        for column in range(COLUMNS):
            ledger.scratch.total[priority, column] += ledger.arcs.load[arc, priority, column]


@helper
def _passing_us(ledger: Ledger, arc: int, priority: int) -> float:
    """With `scratch.total` on the arc. It is rounded up to the header's unit."""
    arcs, total = ledger.arcs, ledger.scratch.total
    time_us = passing_us(total[priority], total[priority + 1], arcs.mbps[arc], arcs.blocking_bits)
    return np.ceil(time_us) if time_us <= arcs.longest_us[arc] else math.inf


@helper
def _keeps_allowances(ledger: Ledger, arc: int, highest: int, against: int) -> bool:
    """With `scratch.total` on the arc, for the priorities up to `highest`."""
    for priority in range(highest + 1):
        allowance_us = ledger.arcs.allowance_us[arc, PATHS, priority]
        if against == RESERVED:
            allowance_us = min(allowance_us, ledger.arcs.allowance_us[arc, DETOURS, priority])
        if allowance_us < math.inf and _passing_us(ledger, arc, priority) > allowance_us:
            return False
    return True


@helper
def _total_of(ledger: Ledger, arc: int, against: int) -> None:
    ledger.scratch.total[:] = 0.0
    if against == RESERVED:
        _raise_to(ledger.scratch.total, ledger.arcs.reserve[arc])
    if against != IDLE:
        _add_load(ledger, arc)


@kernel
def time_at(ledger: Ledger, request: Request, arc: int, weight: float) -> float:
    """How long the request's packets would take to pass an arc's port, in µs; call `begin` first.

    It is negative if the arc has no room for them, and infinite if they would overflow its queue.
    """
    arcs, total = ledger.arcs, ledger.scratch.total
    if arcs.mbps[arc] == math.inf:
        return 0.0
    if len(request.failures):
        _reserve_with(ledger, request, arc, weight)
        _add_load(ledger, arc)
    else:
        _total_of(ledger, arc, request.against)
        _add(total, request.footprint, request.priority, weight)
    if weight and request.footprint[RATE]:
        if total[0, RATE] > arcs.room_mbps[arc] - request.other_mbps[arc]:
            return -1.0
        if request.against != IDLE and not _keeps_allowances(
            ledger, arc, request.priority, request.against
        ):
            return -1.0
    return _passing_us(ledger, arc, request.priority)


@helper
def _use(ledger: Ledger, number: int, arc: int, weight: float) -> None:
    route, use = ledger.routes[number], ledger.uses[ledger.counts[USES]]
    use["route"], use["arc"], use["weight"], use["allowance_us"] = number, arc, weight, math.inf
    use["next"], ledger.arcs.first_use[arc] = ledger.arcs.first_use[arc], ledger.counts[USES]
    ledger.counts[USES] += 1
    route["delay_us"] -= ledger.arcs.metric[arc, 0]
    route["jitter_us"] -= ledger.arcs.metric[arc, 1]


@kernel
def book(ledger: Ledger, request: Request, way: NDArray) -> int:
    """Add a route, whether it fits or not, with no allowances. Returns its number."""
    begin(ledger, request)
    number = ledger.counts[ROUTES]
    ledger.counts[ROUTES] += 1
    route = ledger.routes[number]
    route["kind"] = DETOURS if len(request.failures) else PATHS
    route["priority"], route["frame_bits"] = request.priority, request.frame_bits
    route["delay_us"], route["jitter_us"] = request.bound[0], request.bound[1]
    route["is_live"], route["first_use"] = True, ledger.counts[USES]
    for column in range(COLUMNS):
        ledger.footprints[number, column] = request.footprint[column]
    for arc in request.before:
        _use(ledger, number, arc, 0.0)
    for arc in way:
        weight = weight_on(ledger, request, arc)
        _use(ledger, number, arc, weight)
        if route["kind"] == PATHS:
            _add(ledger.arcs.load[arc], request.footprint, request.priority, weight)
        else:
            _reserve_with(ledger, request, arc, weight)
            _raise_to(ledger.arcs.reserve[arc], ledger.scratch.total)
    route["end_use"], route["first_risk"] = ledger.counts[USES], ledger.counts[RISKS]
    for failure in request.failures:
        risk = ledger.risks[ledger.counts[RISKS]]
        risk["route"], risk["failure"], risk["next"] = number, failure, ledger.first_risk[failure]
        ledger.first_risk[failure] = ledger.counts[RISKS]
        ledger.counts[RISKS] += 1
    route["end_risk"] = ledger.counts[RISKS]
    return number


@kernel
def _time_of(ledger: Ledger, arc: int, priority: int, against: int) -> float:
    if ledger.arcs.mbps[arc] == math.inf:
        return 0.0
    _total_of(ledger, arc, against)
    return _passing_us(ledger, arc, priority)


@kernel
def stretch(ledger: Ledger, number: int, against: int) -> float:
    """How many times longer a route's packets could take at its ports, within its bounds."""
    route = ledger.routes[number]
    total_us = sending_us = 0.0
    for i in range(route["first_use"], route["end_use"]):
        arc = ledger.uses[i]["arc"]
        time_us = _time_of(ledger, arc, route["priority"], against)
        total_us += time_us
        # That part is the same for every packet, and so is no jitter.
        sending_us += min(np.ceil(route["frame_bits"] / ledger.arcs.mbps[arc]), time_us)
    left_us = min(route["delay_us"], route["jitter_us"] + sending_us)
    if not total_us:
        return math.inf if left_us >= 0 else 0.0
    return left_us / total_us


@kernel
def allot(ledger: Ledger, number: int, against: int) -> bool:
    """Give a route its allowances, in proportion to its times now. False if those are too long."""
    route, factor = ledger.routes[number], stretch(ledger, number, against)
    if factor < 1:
        return False
    for i in range(route["first_use"], route["end_use"]):
        use, priority = ledger.uses[i], route["priority"]
        arc = use["arc"]
        time_us = _time_of(ledger, arc, priority, against)
        if time_us > 0:
            use["allowance_us"] = min(time_us * factor, np.ceil(ledger.arcs.longest_us[arc]))
            least = ledger.arcs.allowance_us[arc, route["kind"]]
            least[priority] = min(least[priority], use["allowance_us"])
    return True


@kernel
def recount(ledger: Ledger, arc: int) -> None:
    """Work an arc's sums and allowances out afresh, and forget the routes that were cancelled."""
    arcs, by_failure = ledger.arcs, ledger.scratch.by_failure
    arcs.load[arc] = 0.0
    arcs.reserve[arc] = 0.0
    arcs.allowance_us[arc] = math.inf
    newer, i = NONE, arcs.first_use[arc]
    while i != NONE:
        use = ledger.uses[i]
        route, footprint = ledger.routes[use["route"]], ledger.footprints[use["route"]]
        if route["is_live"]:
            newer, least = i, arcs.allowance_us[arc, route["kind"]]
            least[route["priority"]] = min(least[route["priority"]], use["allowance_us"])
            if route["kind"] == PATHS:
                _add(arcs.load[arc], footprint, route["priority"], use["weight"])
            for risk in range(route["first_risk"], route["end_risk"] if use["weight"] else 0):
                failure = ledger.risks[risk]["failure"]
                _add(by_failure[failure], footprint, route["priority"], use["weight"])
        elif newer == NONE:
            arcs.first_use[arc] = use["next"]
        else:
            ledger.uses[newer]["next"] = use["next"]
        i = use["next"]
    i = arcs.first_use[arc]
    while i != NONE:
        route = ledger.routes[ledger.uses[i]["route"]]
        for risk in range(route["first_risk"], route["end_risk"]):
            added = by_failure[ledger.risks[risk]["failure"]]
            if added[0, RATE]:
                _raise_to(arcs.reserve[arc], added)
                added[:] = 0.0
        i = ledger.uses[i]["next"]


@kernel
def cancel(ledger: Ledger, number: int) -> None:
    """Give back all that a route holds."""
    route = ledger.routes[number]
    route["is_live"] = False
    for i in range(route["first_use"], route["end_use"]):
        recount(ledger, ledger.uses[i]["arc"])


@kernel
def first_to_yield(ledger: Ledger, among: NDArray) -> int:
    """The newest detour on the first of these arcs that is overbooked with its reserve, or NONE."""
    for arc in among:
        if ledger.arcs.mbps[arc] == math.inf:
            continue
        _total_of(ledger, arc, RESERVED)
        has_room = ledger.scratch.total[0, RATE] <= ledger.arcs.room_mbps[arc]
        if has_room and _keeps_allowances(ledger, arc, PRIORITIES - 1, RESERVED):
            continue
        i = ledger.arcs.first_use[arc]
        while i != NONE:
            use = ledger.uses[i]
            if ledger.routes[use["route"]]["kind"] == DETOURS and (use["weight"] or has_room):
                return use["route"]
            i = use["next"]
    return NONE
