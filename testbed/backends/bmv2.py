"""What the testbed reads from one BMv2 switch, whose inside it cannot otherwise see."""

import asyncio
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.program import Program
from qroute.p4src.schema import SWITCH
from qroute.support.errors import SwitchError
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.layout import Dataplane

if TYPE_CHECKING:
    from qroute.controlplane.p4runtime.client import RemoteSwitches


async def read_entries(
    switches: "RemoteSwitches", dataplane: Dataplane, router: int
) -> dict[str, NDArray]:
    """The rows of each table that a packet can meet. A switch without a program has none."""
    tables, connection = dataplane.program.schema.tables, switches.connection(router)

    async def read(names: list[str]) -> dict[str, NDArray]:
        found = await asyncio.gather(*(connection.read(tables[name]) for name in names))
        return dict(zip(names, found, strict=True))

    try:
        entries = await read([name for name in tables if name not in dataplane.only_with])
        in_use = [name for name, other in dataplane.only_with.items() if len(entries[other])]
        return entries | await read(in_use)
    except SwitchError:
        return {}


def stand_in(program: Program, entries: dict[str, NDArray]) -> Pipeline:
    """An engine whose only switch holds these entries."""
    pipeline = Pipeline(program, 1)
    for name, rows in entries.items():
        rows[:, SWITCH] = 0
        pipeline.tables[name].write(Operation.INSERT, rows)
    return pipeline


async def read_drops(
    switches: "RemoteSwitches", dataplane: Dataplane, router: int, ports: int
) -> list[int] | None:
    """Packets by reason, as `DropCounters` numbers them; None if the switch has no program."""
    if not (names := dataplane.drops):
        return []
    counters, connection = dataplane.program.schema.counters, switches.connection(router)
    last = max(names.reasons)
    drops, exits = np.zeros((last + 1, 2), np.int64), np.zeros((ports + 1, 2), np.int64)
    try:
        await asyncio.gather(
            connection.read_counter(counters[names.by_reason], last, drops),
            connection.read_counter(counters[names.by_port], ports, exits),
        )
    except SwitchError:
        return None
    return [int(exits[:, 0].sum()), *drops[1:, 0].tolist()]
