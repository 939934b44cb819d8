"""The table rows of a plan's routes, a few destinations at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.tables import CELL, ORDER, table
from qroute.controlplane.planner import entries as column
from qroute.controlplane.planner import splits
from qroute.controlplane.planner.entries import Entries, SharedRows
from qroute.controlplane.planner.plan import Plan
from qroute.model.policy import Policy
from qroute.model.units import METRIC_MAX
from qroute.p4src.qroute import NEVER_REPAIRED, port_bit

# A large plan is many gigabytes as rows, so they are made a chunk at a time, when needed.
DESTINATIONS_PER_CHUNK = 64


class Place(NamedTuple):
    """Which rows a chunk holds."""

    table: str
    policy: int = 0
    block: int = 0  # of destinations


class Chunk(NamedTuple):
    """Rows that are made when they are needed."""

    rows: Callable[[], NDArray]
    source: object = None  # chunks with equal sources have equal rows


class Routing(NamedTuple):
    """The entries of one policy and destination."""

    policy: Policy
    destination: int
    entries: Entries


def route_chunks(plan: Plan, policies: Iterable[str]) -> Iterator[tuple[Place, Chunk]]:
    """The rows that these policies need."""
    for block, destinations in _blocks(shared := plan.shared_rows()):
        some = {destination: shared[destination] for destination in destinations}
        for name, shared_rows_of in _SHARED_ROWS.items():
            yield Place(name, 0, block), Chunk(partial(shared_rows_of, some), some)
    if groups := plan.groups:
        yield Place("members"), Chunk(partial(_member_rows, groups), groups)
        yield Place("live_members"), Chunk(partial(_live_member_rows, groups), groups)
    for policy in map(plan.problem.policies.__getitem__, policies):
        entries = plan.entries[policy.name]
        for block, destinations in _blocks(entries):
            part = [Routing(policy, d, entries[d]) for d in destinations]
            for name, rows_of in _ROUTE_ROWS.items():
                yield Place(name, policy.id, block), Chunk(partial(rows_of, part), part)
            if groups:
                yield Place("splits", policy.id, block), Chunk(partial(_split_rows, part), part)


def _blocks(destinations: Iterable[int]) -> Iterator[tuple[int, Iterator[int]]]:
    return itertools.groupby(destinations, lambda number: number // DESTINATIONS_PER_CHUNK)


def _start(
    name: str, action: str, routings: Sequence[Routing], parts: list[NDArray]
) -> tuple[NDArray, NDArray]:
    """The planner's rows, joined, and table rows with their router, policy and destination."""
    source, sizes = np.concatenate(parts), [len(part) for part in parts]
    rows = table(name).rows(
        source[:, column.ROUTER],
        action,
        policy=np.repeat([routing.policy.id for routing in routings], sizes),
        egress_router=np.repeat([routing.destination for routing in routings], sizes),
        priority=ORDER,
    )
    return source, rows


def _set_ranges(name: str, source: NDArray, rows: NDArray) -> None:
    """Fill in the most that a packet may have spent."""
    for k, metric in enumerate(("elapsed_delay", "elapsed_jitter", "elapsed_loss")):
        rows[:, table(name).column(f"{metric}.high")] = source[:, column.MAX_DELAY + k]


def _order_cells(name: str, rows: NDArray) -> NDArray:
    """Give each cell's rows falling priorities. Returns a mask of each cell's last row."""
    target = table(name)
    starts_cell = np.zeros(len(rows), bool)
    starts_cell[:1] = True
    for key in map(target.column, CELL[name]):
        starts_cell[1:] |= rows[1:, key] != rows[:-1, key]
    index = np.arange(len(rows))
    start_of_own_cell = np.maximum.accumulate(index * starts_cell)
    rows[:, target.priority] = ORDER - (index - start_of_own_cell)
    return np.roll(starts_cell, -1)


def _transit_rows(routings: Sequence[Routing]) -> NDArray:
    transit = table("transit")
    at = transit.column
    source, rows = _start("transit", "forward", routings, [r.entries.primary for r in routings])
    rows[:, at("port")] = source[:, column.PORT]

    # Each routing has two rows at its destination: for packets in time, and then for the rest.
    at_destination = np.flatnonzero(source[:, column.ROUTER] == rows[:, at("egress_router")])
    in_time, late = at_destination.reshape(-1, 2).T
    rows[in_time, transit.action] = transit.action_index["arrive"]
    rows[late, transit.action] = transit.action_index["arrive_late"]

    # Headroom tightens the plan, but a packet that arrives is judged by the policy itself.
    bounds = np.minimum([routing.policy.bounds() for routing in routings], METRIC_MAX)
    source[in_time, column.MAX_DELAY : column.MAX_LOSS + 1] = bounds
    _set_ranges("transit", source, rows)
    is_last = _order_cells("transit", rows)
    is_default = is_last & (source[:, column.MAX_DELAY : column.PORT] == METRIC_MAX).all(axis=1)

    # A packet that is `on_tree` skips the rows that need the bit to be 0, and so takes the default,
    # which may be the shared row.
    needs_zero = ~is_default
    needs_zero[at_destination] = False
    rows[:, at("on_tree.mask")] = needs_zero
    return rows


def _set_repairs(name: str, source: NDArray, rows: NDArray) -> None:
    """Fill in each backup row's fault and detour."""
    at = table(name).column
    rows[:, at("fault")] = source[:, column.FAULT]
    high = source[:, column.PORTS_HIGH].astype(np.int64)
    rows[:, at("ports")] = high << 32 | source[:, column.PORTS_LOW]
    rows[:, at("segment")], rows[:, at("rank")] = source[:, column.SEGMENT], source[:, column.RANK]
    rows[:, at("on_tree")] = source[:, column.FLAGS] & column.ON_TREE != 0
    rows[:, at("low_bandwidth")] = source[:, column.FLAGS] & column.LOW_BANDWIDTH != 0
    rows[rows[:, at("ports")] == 0, at("action")] = table(name).action_index["no_detour"]


def _backup_rows(routings: Sequence[Routing]) -> NDArray:
    at = table("backup").column
    source, rows = _start("backup", "repair", routings, [r.entries.backup for r in routings])
    _set_repairs("backup", source, rows)
    is_tentative = source[:, column.FLAGS] & column.TENTATIVE != 0
    rows[:, at("repaired.mask")] = is_tentative
    rows[is_tentative, at("rank")] = NEVER_REPAIRED - 1
    _set_ranges("backup", source, rows)
    _order_cells("backup", rows)
    return rows


def _shared_transit_rows(shared: Mapping[int, SharedRows]) -> NDArray:
    ports = np.stack([rows.port for rows in shared.values()])
    place, router = np.nonzero(ports)
    return table("shared_transit").rows(
        router,
        "forward",
        egress_router=np.array(list(shared))[place],
        port=ports[place, router],
        priority=ORDER,
    )


def _shared_backup_rows(shared: Mapping[int, SharedRows]) -> NDArray:
    parts = [rows.backup for rows in shared.values()]
    source, destination = np.concatenate(parts), np.repeat(list(shared), list(map(len, parts)))
    rows = table("shared_backup").rows(
        source[:, column.ROUTER], "repair", egress_router=destination, priority=ORDER
    )
    _set_repairs("shared_backup", source, rows)
    return rows


def _alternate_rows(routings: Sequence[Routing]) -> NDArray:
    at = table("alternates").column
    parts = [routing.entries.alternates for routing in routings]
    source, rows = _start("alternates", "take_alternate", routings, parts)
    rows[:, at("ports")] = source[:, column.PIN_PORTS]
    rows[:, at("segment")] = source[:, column.PIN_SEGMENT]
    rows[:, at("low_bandwidth")] = source[:, column.PIN_LOW_BANDWIDTH]
    rows[:, at("dead_ports")] = source[:, column.DEAD_PORTS]
    rows[:, at("dead_ports.mask")] = source[:, column.DEAD_PORTS]
    splitting = source[:, column.GROUP] != 0
    rows[splitting, at("action")] = table("alternates").action_index["split"]
    rows[splitting, at("group")] = source[splitting, column.GROUP]
    rows[splitting, at("salt")] = [*map(splits.salt, source[splitting, column.ROUTER].tolist())]
    _order_cells("alternates", rows)
    return rows


def _split_rows(routings: Sequence[Routing]) -> NDArray:
    found = [
        (policy.id, destination, router, splits.group_number(group), splits.salt(router))
        for policy, destination, entries in routings
        if entries.splitting
        for router, group in entries.splitting.first.items()
    ]
    policy, egress, router, group, salt = np.array(found, np.int64).reshape(-1, 5).T
    return table("splits").rows(
        router, "split", policy=policy, egress_router=egress, group=group, salt=salt, priority=ORDER
    )


def _member_rows(groups: Sequence[tuple[int, splits.Group]]) -> NDArray:
    shares = [
        (router, number, share)
        for router, number, group in _numbered(groups)
        for share in splits.shares(group)
    ]
    return _share_rows("members", "take_member", shares)


def _live_member_rows(groups: Sequence[tuple[int, splits.Group]]) -> NDArray:
    shares, dead_ports, known_ports = [], [], []
    for router, number, group in _numbered(groups):
        for dead, share in splits.live_shares(group):
            shares.append((router, number, share))
            dead_ports.append(dead)
            known_ports.append(dead | port_bit(share.member.port))  # its own must be alive
    rows, at = _share_rows("live_members", "take_alternate", shares), table("live_members").column
    rows[:, at("dead_ports")], rows[:, at("dead_ports.mask")] = dead_ports, known_ports
    return rows


def _numbered(groups: Sequence[tuple[int, splits.Group]]) -> list[tuple[int, int, splits.Group]]:
    """Each with its router and number, in the order of their cells."""
    return sorted((router, splits.group_number(group), group) for router, group in groups)


def _share_rows(name: str, action: str, shares: list[tuple[int, int, splits.Share]]) -> NDArray:
    """A row for each router, group number and share."""
    rows = table(name).rows(
        [router for router, _, _ in shares],
        action,
        group=[number for _, number, _ in shares],
        draw=[share.low for *_, share in shares],
        draw_high=[share.high for *_, share in shares],
        ports=[share.member.ports for *_, share in shares],
        segment=[share.member.segment for *_, share in shares],
        low_bandwidth=[share.member.low_bandwidth for *_, share in shares],
    )
    _order_cells(name, rows)
    return rows


def _segment_rows(routings: Sequence[Routing]) -> NDArray:
    at = table("segments").column
    source, rows = _start("segments", "refill", routings, [r.entries.segments for r in routings])
    rows[:, [at("segment"), at("ports"), at("next")]] = source[:, column.SEGMENT_ID :]
    return rows


def _admission_cells(entries: Entries) -> NDArray:
    """Each router's pinned flows, then the row for the whole pair, whose flow is 0.

    A pair that is simply admitted needs a row, with `NO_PIN`, only below a pinned flow.
    """
    if not len(entries.pins) + len(entries.admission):
        return entries.pins
    plain = np.setdiff1d(entries.pins[:, column.ROUTER], entries.admission[:, column.ROUTER])
    last = np.zeros((len(entries.admission) + len(plain), column.PIN_FLOW + 1), np.int64)
    last[len(plain) :, : column.PIN_FLOW] = entries.admission
    last[: len(plain), column.ROUTER], last[: len(plain), column.PIN_PORTS] = plain, column.NO_PIN
    rows = np.concatenate([entries.pins, last])
    return rows[np.argsort(rows[:, column.ROUTER], kind="stable")]


def _admission_rows(routings: Sequence[Routing]) -> NDArray:
    admission = table("admission")
    at = admission.column
    cells = [_admission_cells(routing.entries) for routing in routings]
    source, rows = _start("admission", "pin", routings, cells)
    stacks, flow = source[:, column.PIN_PORTS : column.PIN_FLOW], source[:, column.PIN_FLOW]
    rows[:, [at("ports"), at("segment"), at("low_bandwidth")]] = np.maximum(stacks, 0)
    rows[stacks[:, 0] == 0, admission.action] = admission.action_index["refuse"]
    rows[stacks[:, 0] == column.NO_PIN, admission.action] = admission.action_index["admit"]
    rows[flow > 0, at("flow") : at("flow") + 2] = flow[flow > 0, None]
    _order_cells("admission", rows)
    return rows


# Each takes routings in order of policy id and destination.
_ROUTE_ROWS: Mapping[str, Callable[[Sequence[Routing]], NDArray]] = {
    "segments": _segment_rows,
    "backup": _backup_rows,
    "alternates": _alternate_rows,
    "transit": _transit_rows,
    "admission": _admission_rows,
}
# Each takes the shared rows of some destinations, in rising order.
_SHARED_ROWS: Mapping[str, Callable[[Mapping[int, SharedRows]], NDArray]] = {
    "shared_backup": _shared_backup_rows,
    "shared_transit": _shared_transit_rows,
}
