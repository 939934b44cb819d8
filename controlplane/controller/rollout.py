"""Moves the switches from one plan to the next, so that no packet meets a mixture of the two.

A packet carries the version that its first router gave it. A cell that changes is inserted again
under a new version, where it hides the old one from new packets only. Then the hosts' ports start
giving that version; and when the old packets have drained, the hidden cells are deleted. Cells that
do not change serve both versions, and are not written at all.

The next update need not wait for that: its cells hide the older ones in their turn.

The update can stop after any write. The next one reads the tables back and starts from there.
"""

import asyncio
import math
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller import tables
from qroute.controlplane.controller.detour_rows import detour_chunks
from qroute.controlplane.controller.difference import CellDifference, cell_difference, sort_cells
from qroute.controlplane.controller.entitlements import Entitlements
from qroute.controlplane.controller.plain_tables import PlainTables
from qroute.controlplane.controller.route_rows import (
    DESTINATIONS_PER_CHUNK,
    Chunk,
    Place,
    route_chunks,
)
from qroute.controlplane.controller.tables import CELL, ERA, stamp, table
from qroute.controlplane.p4runtime.switches import Operation, Switches
from qroute.controlplane.planner.plan import Plan
from qroute.model.hosts import Attachment
from qroute.p4src.qroute import Variant
from qroute.p4src.schema import SWITCH
from qroute.support.errors import InputError

_ROWS_PER_WRITE = 200_000
_ROUNDING_S = 1e-6


class _Change(NamedTuple):
    place: Place
    old: Chunk
    new: Chunk
    difference: CellDifference


class Rollout:
    """`compute` runs slow work in a way that suits the clock."""

    def __init__(
        self,
        switches: Switches,
        hosts: Sequence[Attachment],
        compute: Callable[..., Awaitable[Any]],
        margin_s: float,
    ) -> None:
        self.version = 0
        self.plain = PlainTables(switches)
        self.entitlements = Entitlements(switches, self.plain)
        self._switches, self._hosts, self._compute = switches, hosts, compute
        self._margin_s = margin_s
        self._versioned_writes = 0
        self._chunks: dict[Place, Chunk] = {}
        self._counts: dict[str, NDArray] = {}
        self._fixed: dict[str, NDArray] = {}
        self._highest = [0, ERA]  # the highest version known in each era
        # Of each update: when its old packets will have drained, and what only they use.
        self._obsolete: deque[tuple[float, list[_Change]]] = deque()
        self._longest_s = self._drain_s = 0.0

    @property
    def writes(self) -> int:
        """How many entries it has inserted, changed or deleted."""
        return self._versioned_writes + self.plain.writes

    @property
    def clean_up_at_s(self) -> float:
        """When `clean_up` will have something to delete, on the event loop's clock."""
        return self._obsolete[0][0] if self._obsolete else math.inf

    async def read_back(self) -> None:
        """Take what the switches hold as the starting point."""
        self._chunks, self._obsolete, self._counts = {}, deque(), {}
        self.plain.forget()
        self.entitlements.forget()
        repairs = ("backup", "alternates")  # no planner fills both
        await asyncio.gather(*map(self._read_back, repairs))
        for name in CELL:
            if name not in repairs:
                await self._read_back(name)  # one large table at a time, to spare memory
        given = (await self.plain.get("port_roles"))[:, table("port_roles").column("version")]
        self._see(given)
        self.version = int(given.max(initial=0))

    async def _read_back(self, name: str) -> None:
        rows = await self._switches.read(table(name))
        self._chunks |= _split(name, sort_cells(table(name), rows))
        self._counts[name] = np.bincount(rows[:, SWITCH])
        self._see(rows[:, table(name).column("version")])

    def _see(self, versions: NDArray) -> None:
        for version in np.unique(versions).tolist():
            self._highest[version > ERA] = max(self._highest[version > ERA], version)

    async def switch_to(self, plan: Plan) -> None:
        """Install a plan, and move new packets to it. Call `clean_up` some time afterwards."""
        network = plan.problem.network
        self._fixed = self._fixed or tables.fixed_rows(plan.problem, self._hosts)
        era = self.version > ERA
        if self._highest[era] == self.version | ERA:
            era = not era
            await self.clean_up()
        version = self._highest[era] + 1
        wanted = dict(_chunks_of(plan))
        changes, peak = await self._compute(self._compare, wanted, version, len(network.routers))
        for name, rows in self._fixed.items():
            peak[name] = np.bincount(rows[:, SWITCH], minlength=1)
        sizes = plan.problem.variant.program.schema.tables
        if self._obsolete and any(rows.max() > sizes[name].size for name, rows in peak.items()):
            await self.clean_up()
            return await self.switch_to(plan)
        _check_sizes(peak, network.routers, plan.problem.variant)

        for name, rows in self._fixed.items():
            await self.plain.set(name, rows)
        writes = self.writes
        for name in CELL:
            fresh = (_inserts(c, version) for c in changes if c.place.table == name)
            await self._write(Operation.INSERT, name, fresh)
        if self.writes > writes or self._highest[era] > self.version or not self.version:
            self.version = self._highest[era] = version
            self._highest[not era] = ERA * (not era)
        await self.plain.set("port_roles", tables.port_rows(network, self._hosts, self.version))
        await self.entitlements.set(plan)  # only now, since an entry may lead its flow to a new pin

        for place, _, new, difference in changes:
            rows_of = partial(_stamped, place.table, new.rows, difference.born)
            self._chunks[place] = Chunk(rows_of, new.source)
        # A repaired packet may go most of its way, back again, and the long way round.
        longest_s = (
            max((sum(e.most_spent.tolist()[:2]) for e in plan.all_entries()), default=0) / 1e6
        )
        slowest_link_s = network.metrics[:, :2].sum(axis=1).max(initial=0) / 1e6
        self._drain_s = 3 * max(longest_s, self._longest_s) + slowest_link_s + self._margin_s
        self._longest_s = longest_s
        if obsolete := [change for change in changes if change.difference.obsolete.any()]:
            self._obsolete.append((asyncio.get_running_loop().time() + self._drain_s, obsolete))

    async def drain(self) -> None:
        """Wait until every packet of an older version must have left the network."""
        await asyncio.sleep(self._drain_s)

    async def clean_up(
        self, still_given: Callable[[], bool] = lambda: False, *, wait: bool = True
    ) -> None:
        """Delete what only the packets of older versions used, once those are gone.

        Without `wait`, only where they are gone already. If such a version is `still_given` by some
        router, all is left to the update after the next `read_back`.
        """
        clock = asyncio.get_running_loop().time
        while self._obsolete:
            if (left_s := self.clean_up_at_s - clock()) > _ROUNDING_S:
                if not wait:
                    return
                await asyncio.sleep(left_s)
            if still_given():
                self._obsolete.clear()
                return
            await self._delete(self._obsolete[0][1])
            self._obsolete.popleft()

    async def _delete(self, obsolete: list[_Change]) -> None:
        for name in CELL:
            changes = [change for change in obsolete if change.place.table == name]
            hidden = (change.old.rows()[change.difference.obsolete] for change in changes)
            await self._write(Operation.DELETE, name, hidden)
            await self._write(Operation.DELETE, name, (c.difference.tombstones for c in changes))

    def _compare(
        self, wanted: dict[Place, Chunk], version: int, routers: int
    ) -> tuple[list[_Change], dict[str, NDArray]]:
        """The changes, and how many rows each router will hold at the height of the update."""
        changes, peak = [], {name: np.zeros(routers, np.int64) for name in CELL}
        for name, counts in self._counts.items():
            peak[name][: len(counts)] = counts[:routers]
        same_era = (version > ERA) == (self.version > ERA)
        for place in dict.fromkeys([*wanted, *self._chunks]):
            nothing = Chunk(table(place.table).empty)
            old, new = self._chunks.get(place, nothing), wanted.get(place, nothing)
            if same_era and old.source is not None and old.source == new.source:
                continue
            rows = new.rows()
            difference = cell_difference(table(place.table), old.rows(), rows, version)
            changes.append(_Change(place, old, new, difference))
            for added in (rows[difference.written, SWITCH], difference.tombstones[:, SWITCH]):
                peak[place.table] += np.bincount(added, minlength=routers)
        return changes, peak

    async def _write(self, operation: Operation, name: str, parts: Iterable[NDArray]) -> None:
        for rows in _gathered(parts):
            self._versioned_writes += len(rows)
            await self._switches.write(operation, table(name), rows)
            before = self._counts.get(name, np.zeros(0, np.int64))
            change = np.bincount(rows[:, SWITCH], minlength=len(before))
            self._counts[name] = change if operation == Operation.INSERT else -change
            self._counts[name][: len(before)] += before


def _chunks_of(plan: Plan) -> Iterator[tuple[Place, Chunk]]:
    links = plan.problem.network, plan.problem.places_flows
    yield Place("link_metrics"), Chunk(partial(tables.metric_rows, *links), links)
    yield from route_chunks(plan, plan.problem.policies)
    yield from detour_chunks(plan)


def _split(name: str, rows: NDArray) -> dict[Place, Chunk]:
    """Sorted rows that were read back, in the chunks that a plan would have."""
    if "egress_router" not in CELL[name]:
        return {Place(name): Chunk(rows.view)}
    places = np.zeros((len(rows), 2), np.int64)
    if "policy" in CELL[name]:
        places[:, 0] = rows[:, table(name).column("policy")]
    places[:, 1] = rows[:, table(name).column("egress_router")] // DESTINATIONS_PER_CHUNK
    found, starts = np.unique(places, axis=0, return_index=True)
    parts = zip(found.tolist(), np.split(rows, starts[1:]), strict=False)
    return {Place(name, *place): Chunk(part.view) for place, part in parts}


def _stamped(name: str, rows: Callable[[], NDArray], born: NDArray) -> NDArray:
    return stamp(table(name), rows(), born)


def _inserts(change: _Change, version: int) -> NDArray:
    written, tombstones = change.difference.written, change.difference.tombstones
    if not written.any():
        return tombstones
    rows = change.new.rows()
    rows = stamp(table(change.place.table), rows if written.all() else rows[written], version)
    return np.concatenate([rows, tombstones]) if len(tombstones) else rows


def _gathered(parts: Iterable[NDArray]) -> Iterator[NDArray]:
    """The same rows, in fewer and larger pieces."""
    waiting: list[NDArray] = []
    for part in filter(len, parts):
        waiting.append(part)
        if sum(map(len, waiting)) >= _ROWS_PER_WRITE:
            yield np.concatenate(waiting)
            waiting = []
    if waiting:
        yield np.concatenate(waiting)


def _check_sizes(counts: dict[str, NDArray], routers: Sequence[str], variant: Variant) -> None:
    for name, count in counts.items():
        size = variant.program.schema.tables[name].size
        if count.max() > size:
            raise InputError(
                f"router {routers[int(count.argmax())]!r} needs {count.max():,} entries in table "
                f"{name}, whose limit is {size:,}; raise it in "
                + (f"{variant.sources}/" if variant.sources else "a `qroute variant`'s ")
                + "include/sizes.p4"
            )
