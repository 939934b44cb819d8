"""Waits until no other client is in charge of any switch.

A controller takes all the switches or none, since an update is only safe if one makes all of it.

A frozen controller keeps its connections, and BMv2 never drops them. So the one in charge sends
each switch a beacon, which the program counts and drops, and those that stand by read that counter.
When it stands still everywhere they outbid it, and the switches refuse whatever it still writes.
"""

import asyncio
import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qroute.controlplane.controller.monitor.probes import PROBE, as_bytes
from qroute.controlplane.p4runtime.config import config_of
from qroute.controlplane.p4runtime.connection import Connection, Endpoint
from qroute.controlplane.p4runtime.election import Primacy, is_ours
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Switches
from qroute.controlplane.p4runtime.unattended import PATIENCE_S
from qroute.model.addresses import CPU_PORT
from qroute.p4src.program import Program
from qroute.p4src.qroute import ETHERTYPE_PROBE
from qroute.support.errors import QrouteError, SwitchError

FROZEN_S = 3.0
_LOADING_S = 30.0  # allowed instead, where a switch has no program to count with yet
_BEACON_S, _READING_S, _RETRY_S = 0.5, 0.25, 0.5
_GATHERING_S = PATIENCE_S + 2 * _RETRY_S  # in which every switch is tried anew
_DROP_PORT = 511


async def send_beacons(switches: Switches, count: int) -> None:
    """Show those who stand by that this controller runs, for as long as the task does."""
    frames = np.zeros(count, PROBE)
    frames["ether_type"], frames["port"] = ETHERTYPE_PROBE, _DROP_PORT
    while True:
        switches.send(np.arange(count), as_bytes(frames))
        await asyncio.sleep(_BEACON_S)


class Vacancy(NamedTuple):
    """The chance to take over."""

    highest: int  # of the election ids that the switches know
    absent: frozenset[int]  # the switches that cannot be used now
    is_frozen: bool  # whether the last controller is still connected


@dataclass
class _View:
    """What is known of a switch that answers."""

    primacy: Primacy
    beacons: int | None = None  # None if it cannot count them
    still_s: float = 0.0  # by the number of readings, so that a stall of this process adds nothing

    @property
    def is_still(self) -> bool:
        patience_s = _LOADING_S if self.beacons is None else FROZEN_S
        return is_ours(self.primacy.highest) and self.still_s >= patience_s


class Standby:
    """`on_contact` is told of each attempt to reach a switch, and what is wrong, if anything.

    With `keeps_pipelines`, a switch that runs another than `program` counts as absent.
    """

    def __init__(
        self,
        program: Program,
        endpoints: Sequence[Endpoint],
        on_contact: Callable[[int, SwitchError | None], None],
        keeps_pipelines: bool,
    ) -> None:
        self._endpoints, self._on_contact = endpoints, on_contact
        self._program = program
        self._only_config = config_of(program) if keeps_pipelines else None
        self._views: dict[int, _View | None] = {}  # of those that were tried; None if absent
        self._news = asyncio.Event()

    async def wait(self, on_wait: Callable[[int | None, int], None]) -> Vacancy:
        """Whenever it must wait, `on_wait` gets a switch that is taken and its primary's id.

        That switch is None if none answers.
        """
        every = range(len(self._endpoints))
        tasks: list[asyncio.Task] = [asyncio.create_task(self._watch(switch)) for switch in every]
        vacancy = asyncio.create_task(self._vacancy(on_wait))
        tasks.append(vacancy)
        try:
            await next(asyncio.as_completed(tasks))  # a watcher ends only with an error
            return vacancy.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _vacancy(self, on_wait: Callable[[int | None, int], None]) -> Vacancy:
        while True:
            await self._news.wait()
            self._news.clear()
            if len(self._views) < len(self._endpoints):
                continue
            views = {switch: view for switch, view in sorted(self._views.items()) if view}
            taken = {switch: view for switch, view in views.items() if view.primacy.is_taken}
            held = [switch for switch, view in taken.items() if not view.is_still]
            if all(view.beacons == 0 for view in taken.values()):
                held = list(taken)  # they cannot count, as with a wrong CPU port
            if held:
                on_wait(held[0], views[held[0]].primacy.highest)
            elif not views:
                on_wait(None, 0)
                await self._gather()
            else:
                highest = max(view.primacy.highest for view in views.values())
                return Vacancy(highest, frozenset(self._views.keys() - views.keys()), bool(taken))

    async def _gather(self) -> None:
        """Wait for one switch, and then a while for the others.

        If it was this machine that was cut off, they still forward, and must not count as dead.
        """
        await self._until(any)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._until(all), _GATHERING_S)
        self._news.set()

    async def _until(self, answer: Callable[[Iterable[object]], bool]) -> None:
        while not answer(self._views.values()):
            self._news.clear()
            await self._news.wait()

    def _see(self, switch: int, view: _View | None) -> None:
        self._views[switch] = view
        self._news.set()

    async def _watch(self, switch: int) -> None:
        while True:
            connection = Connection(self._endpoints[switch], switch)
            try:
                await self._follow(connection)
            except* SwitchError as errors:
                self._on_contact(switch, SwitchError(str(errors.exceptions[0])))
            finally:
                await connection.close()
            self._see(switch, None)
            await asyncio.sleep(_RETRY_S)

    async def _follow(self, connection: Connection) -> None:
        await connection.reach(PATIENCE_S)
        async with connection.answering(PATIENCE_S):
            if self._only_config:
                await connection.refuse_other_program(self._only_config)
            view = _View(await connection.look())
        self._on_contact(connection.number, None)
        self._see(connection.number, view)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._count_beacons(connection, view))
            while True:
                view.primacy, view.still_s = await connection.next_primacy(), 0.0
                self._news.set()

    async def _count_beacons(self, connection: Connection, view: _View) -> None:
        counter = self._program.schema.counters["probes"]
        cell = p4r.CounterEntry(counter_id=counter.id, index=p4r.Index(index=CPU_PORT))
        while True:
            await asyncio.sleep(_READING_S)
            async with connection.answering(PATIENCE_S):
                try:
                    found = await connection.read_entities(
                        [p4r.Entity(counter_entry=cell)], "probes"
                    )
                except QrouteError:
                    found = []  # if the switch has gone, its stream says so
            beacons = found[0].counter_entry.data.packet_count if found else None
            view.still_s = view.still_s + _READING_S if beacons == view.beacons else 0.0
            view.beacons = beacons
            self._news.set()
