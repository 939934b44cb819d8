"""Sorts a plan's flows into detour classes, by which routers find the detours booked for them.

The flows of one policy and destination that have the same path and detours are one *class*. Their
first router writes its number into the header, so no other router has an entry that names a flow.
Numbers come from a hash, so they seldom change from plan to plan, or from one controller to the
next.
"""

import weakref
import zlib
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qroute.controlplane.planner.claims import Arcs, FlowKey, Place
from qroute.controlplane.planner.entries import STACK_DEPTH
from qroute.controlplane.planner.plan import Plan, Problem
from qroute.model.network import BANDWIDTH

OFF_PLAN = 1023  # the class for which no router has an entry; 0 is no class
# During an update a table may hold each old row, a row that hides it, and a new one.
_ROWS_IN_AN_UPDATE = 3
_TABLES = ("detour_classes", "detours", "detour_segments")


class DetourClass(NamedTuple):
    """What the flows of a class have in common. `arcs` and `detours` are as in their `Place`."""

    policy: str
    destination: int
    arcs: Arcs
    detours: tuple[Arcs, ...]


class Classes(NamedTuple):
    """Those of one plan."""

    numbers: Mapping[DetourClass, int]
    of_flow: Mapping[FlowKey, int]
    left_out: frozenset[FlowKey]  # the routers' tables have no room for their detours


_known: weakref.WeakKeyDictionary[Plan, Classes] = weakref.WeakKeyDictionary()


def has_classes(problem: Problem) -> bool:
    """Where no link can be full, the backup entries' detours have room for every flow."""
    return problem.places_flows and bool(np.isfinite(problem.network.values[:, BANDWIDTH]).any())


def classes_of(plan: Plan) -> Classes:
    """If the tables cannot hold all, the flows that were placed last go without."""
    if plan not in _known:
        _known[plan] = _sort_flows(plan)
    return _known[plan]


def is_protected(plan: Plan, place: Place) -> bool:
    """Whether a flow has a detour with room for any one failure, and the routers hold them all."""
    return bool(place.protected) and place.claim.key not in classes_of(plan).left_out


def fingerprint(*numbers: object) -> int:
    """32 bits that every controller finds for the same integers, or tuples of them."""
    return zlib.crc32(repr(numbers).encode())


def free_number(wanted: int, taken: set[int], count: int) -> int:
    """Take the first number below `count` that is free, from `wanted` on. One must be."""
    number = wanted % count
    while number in taken:
        number = (number + 1) % count
    taken.add(number)
    return number


def _sort_flows(plan: Plan) -> Classes:
    if not (plan.placement and has_classes(plan.problem)):
        return Classes({}, {}, frozenset())
    space, left_out = _TableSpace(plan.problem), set[FlowKey]()
    members: dict[FlowKey, DetourClass | None] = {}
    by_destination = defaultdict[tuple[str, int], set[DetourClass]](set)
    for key, place in plan.placement.items():
        if not (key.policy and place.admitted and place.arcs):
            continue
        claim = place.claim
        own = DetourClass(
            claim.policy, claim.dst, place.arcs, place.detours or ((),) * len(place.arcs)
        )
        others = by_destination[claim.policy, claim.dst]
        if not space.take_for_flow(claim.src):
            left_out.add(key)
        elif own in others or (len(others) < OFF_PLAN - 1 and space.take_for_class(own)):
            members[key] = own
            others.add(own)
        else:
            members[key] = None
            left_out.add(key)
    numbers = {}
    for together in by_destination.values():
        taken = {0}
        for own in sorted(together):
            numbers[own] = free_number(fingerprint(own.arcs, own.detours), taken, OFF_PLAN)
    of_flow = {key: numbers[own] if own else OFF_PLAN for key, own in members.items()}
    return Classes(numbers, of_flow, frozenset(left_out))


class _TableSpace:
    """Counts the rows that each router's tables have been promised."""

    def __init__(self, problem: Problem) -> None:
        tables = problem.variant.program.schema.tables
        self._most = {name: tables[name].size // _ROWS_IN_AN_UPDATE for name in _TABLES}
        self._router_of = problem.network.src.tolist()
        self._used = Counter[tuple[str, int]]()

    def take_for_flow(self, router: int) -> bool:
        return self._take([("detour_classes", router)])

    def take_for_class(self, own: DetourClass) -> bool:
        rows = [("detours", self._router_of[arc]) for arc in own.arcs]
        for way in own.detours:
            refills = way[STACK_DEPTH::STACK_DEPTH]
            rows += [("detour_segments", self._router_of[arc]) for arc in refills]
        return self._take(rows)

    def _take(self, rows: list[tuple[str, int]]) -> bool:
        self._used.update(rows)
        if all(self._used[name, router] <= self._most[name] for name, router in rows):
            return True
        self._used.subtract(rows)
        return False
