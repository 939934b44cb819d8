"""What the testbed reads from one BMv2 switch, whose inside it cannot otherwise see."""

import asyncio
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.program import drop_reasons, qroute_program
from qroute.p4src.schema import SWITCH
from qroute.support.errors import SwitchError
from qroute.testbed.engine.pipeline import Pipeline

if TYPE_CHECKING:
    from qroute.controlplane.p4runtime.client import RemoteSwitches


async def read_entries(switches: "RemoteSwitches", router: int) -> dict[str, NDArray]:
    """The rows of each table that a packet can meet. A switch without a program has none."""
    tables, connection = qroute_program().schema.tables, switches.connection(router)
    try:
        entries = {"link_state": await connection.read(tables["link_state"])}
        # Most entries are backup entries, which only a dead port brings into play.
        unused = {"link_state"} if len(entries["link_state"]) else {"link_state", "backup"}
        names = [name for name in tables if name not in unused]
        found = await asyncio.gather(*(connection.read(tables[name]) for name in names))
    except SwitchError:
        return {}
    return entries | dict(zip(names, found, strict=True))


def stand_in(entries: dict[str, NDArray]) -> Pipeline:
    """An engine whose only switch holds these entries."""
    pipeline = Pipeline(qroute_program(), 1)
    for name, rows in entries.items():
        rows[:, SWITCH] = 0
        pipeline.tables[name].write(Operation.INSERT, rows)
    return pipeline


async def read_drops(switches: "RemoteSwitches", router: int, ports: int) -> list[int] | None:
    """Packets by reason, where 0 stands for a dead port in egress; None without a program."""
    counters, connection = qroute_program().schema.counters, switches.connection(router)
    last = max(drop_reasons())
    drops, exits = np.zeros((last + 1, 2), np.int64), np.zeros((ports + 1, 2), np.int64)
    try:
        await asyncio.gather(
            connection.read_counter(counters["drops"], last, drops),
            connection.read_counter(counters["dead_exits"], ports, exits),
        )
    except SwitchError:
        return None
    return [int(exits[:, 0].sum()), *drops[1:, 0].tolist()]
