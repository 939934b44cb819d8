"""The table rows of a plan's detour classes."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.detour_classes import classes_of, fingerprint, free_number
from qroute.controlplane.controller.difference import sort_cells
from qroute.controlplane.controller.route_rows import DESTINATIONS_PER_CHUNK, Chunk, Place
from qroute.controlplane.controller.tables import ORDER, table
from qroute.controlplane.planner.claims import Arcs, FlowKey
from qroute.controlplane.planner.entries import PORT, STACK_DEPTH
from qroute.controlplane.planner.plan import Plan
from qroute.model.units import METRIC_MAX
from qroute.p4src.qroute import PORT_BITS

_NUM_CHOICES = 16384  # the cells of the register `choices`
_CLASS_SEGMENT = 1 << 31  # marks the number of a segment in `detour_segments`
# For each table: its action, and what a row gives after its policy, egress router and own router.
_COLUMNS = {
    "detour_segments": ("refill", ("detour_class", "segment", "ports", "next")),
    "detours": (
        "on_plan",
        (
            *("detour_class", "port", "last_resort", "ports", "segment"),
            *("most_delay", "most_jitter", "choice", "tag"),
        ),
    ),
    "detour_classes": ("set_class", (*FlowKey._fields[1:], "detour_class")),
}
_Row = tuple[int, ...]


def detour_chunks(plan: Plan) -> Iterator[tuple[Place, Chunk]]:
    """All rows of `detour_classes`, `detours` and `detour_segments`."""
    chunks = defaultdict[Place, set[_Row]](set)
    for name, row in _all_rows(plan):
        policy, egress, *_ = row
        chunks[Place(name, policy, egress // DESTINATIONS_PER_CHUNK)].add(row)
    for place in sorted(chunks):
        yield place, Chunk(partial(_table_rows, place.table, chunks[place]), chunks[place])


def _table_rows(name: str, listed: set[_Row]) -> NDArray:
    action, names = _COLUMNS[name]
    policy, egress, router, *others = np.array(list(listed), np.int64).T
    values = dict(zip(names, others, strict=True))
    rows = table(name).rows(
        router, action, policy=policy, egress_router=egress, priority=ORDER, **values
    )
    return sort_cells(table(name), rows)


def _all_rows(plan: Plan) -> Iterator[tuple[str, _Row]]:
    classes, network = classes_of(plan), plan.problem.network
    if not classes.of_flow:
        return
    for key, number in classes.of_flow.items():
        claim = plan.placement[key].claim
        yield "detour_classes", (key.policy, claim.dst, claim.src, *key[1:], number)

    routers, ports, metrics = network.src.tolist(), network.port.tolist(), network.metrics.tolist()
    policies = plan.problem.policies
    bounds = {name: policy.bounds().tolist() for name, policy in policies.items()}
    choices_at = defaultdict[int, set[int]](set)
    choice_of: dict[tuple[int, int], int] = {}  # by router and tag

    def stack(way: Arcs, hop: int) -> tuple[int, int]:
        """The ports of the start of a way, and the segment that has the rest."""
        packed = sum(ports[arc] << PORT_BITS * i for i, arc in enumerate(way[:STACK_DEPTH]))
        return packed, _CLASS_SEGMENT | hop if len(way) > STACK_DEPTH else 0

    @cache
    def last_resort(policy: str, destination: int, router: int) -> int:
        """The port of the row of `transit` that takes any packet."""
        cell = plan.entries[policy][destination].primary_at(router)
        return int(cell[-1, PORT]) if len(cell) else 0

    for own, number in sorted(classes.numbers.items()):
        policy = policies[own.policy].id
        delay_left, jitter_left, _ = bounds[own.policy]
        for hop, (arc, way) in reversed(list(enumerate(zip(own.arcs, own.detours, strict=True)))):
            delay_left, jitter_left = delay_left - metrics[arc][0], jitter_left - metrics[arc][1]
            # A class that has left a queue stays away, whatever becomes of its other detours.
            router, tag = routers[arc], fingerprint(policy, own.arcs, way)
            if (router, tag) not in choice_of:
                choice_of[router, tag] = free_number(tag, choices_at[router], _NUM_CHOICES)
            most = (min(max(left, 0), METRIC_MAX) for left in (delay_left, jitter_left))
            ways = ports[arc], last_resort(own.policy, own.destination, router), *stack(way, hop)
            choice = choice_of[router, tag], tag
            yield "detours", (policy, own.destination, router, number, *ways, *most, *choice)
            for start in range(STACK_DEPTH, len(way), STACK_DEPTH):
                cell = policy, own.destination, routers[way[start]], number, _CLASS_SEGMENT | hop
                yield "detour_segments", (*cell, *stack(way[start:], hop))
