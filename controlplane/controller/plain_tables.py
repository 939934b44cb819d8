"""Keeps tables without versions at the rows that they should have."""

import numpy as np
from numpy.typing import NDArray

from qroute.controlplane.controller.tables import table
from qroute.controlplane.p4runtime.switches import Operation, Switches
from qroute.p4src.qroute import qroute_program
from qroute.p4src.schema import Table


class PlainTables:
    """The switches are taken to be empty until `forget`, or a failed write, casts doubt on that."""

    def __init__(self, switches: Switches) -> None:
        self.writes = 0
        self._switches = switches
        self._rows = {name: t.empty() for name, t in qroute_program().schema.tables.items()}

    def forget(self) -> None:
        """Read each table from the switches before its next change."""
        self._rows = {}

    async def get(self, name: str) -> NDArray:
        """The rows that the switches hold."""
        known = self._rows  # if it is forgotten meanwhile, the answer must be too
        if name not in known:
            known[name] = await self._switches.read(table(name))
        return known[name]

    async def set(self, name: str, rows: NDArray) -> None:
        """Write what differs from these rows. Raises `SwitchError` if a switch refuses."""
        known = self._rows
        old = await self.get(name)
        if rows is old or np.array_equal(rows, old):
            return
        known.pop(name, None)
        for operation, part in _difference(table(name), old, rows).items():
            if len(part):
                self.writes += len(part)
                await self._switches.write(operation, table(name), part)
        known[name] = rows


def _difference(target: Table, old: NDArray, new: NDArray) -> dict[Operation, NDArray]:
    if not len(old):
        return {Operation.INSERT: new}
    before = {tuple(row[: target.action]): row for row in old.tolist()}
    insert, modify = [], []
    for row in new.tolist():
        former = before.pop(tuple(row[: target.action]), None)
        if former is None:
            insert.append(row)
        elif former != row:
            modify.append(row)
    changes = {
        Operation.DELETE: [*before.values()],
        Operation.MODIFY: modify,
        Operation.INSERT: insert,
    }
    return {op: np.array(rows, np.int64).reshape(-1, new.shape[1]) for op, rows in changes.items()}
