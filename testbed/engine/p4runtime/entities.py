"""One switch's table entries, counters, meters and digests, as P4Runtime writes and reads them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import grpc
import numpy as np

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.p4src.schema import Table
from qroute.testbed.engine.meters import meter_config, meter_words
from qroute.testbed.engine.p4runtime.digests import Digests
from qroute.testbed.engine.pipeline import Pipeline
from qroute.testbed.engine.store import Status

Code = grpc.StatusCode
_NO_NOTE = (0, b"")


class Entities:
    """Whoever empties the switch makes a new one."""

    def __init__(
        self, pipeline: Pipeline, switch: int, now_ns: Callable[[], int] = lambda: 0
    ) -> None:
        schema = pipeline.program.schema
        self._pipeline, self._switch, self.digests = pipeline, switch, Digests(schema)
        self._tables = {table.id: table for table in schema.tables.values()}
        self._counters = {counter.id: counter for counter in schema.counters.values()}
        self._meters = {meter.id: meter for meter in schema.meters.values()}
        self._notes: dict[tuple[int, ...], tuple[int, bytes]] = {}  # the entries' metadata

    def write(self, updates: Sequence[Any]) -> list[Any]:
        """The outcome of each update."""
        errors, pending = [p4r.Error() for _ in updates], []
        for update, error in zip(updates, errors, strict=True):
            try:
                if update.type not in iter(Operation):
                    raise EntryError("unknown type of update")
                operation, kind = Operation(update.type), update.entity.WhichOneof("entity")
                if kind == "table_entry":
                    entry = update.entity.table_entry
                    pending.append((*self._decode(operation, entry), entry, error))
                elif kind == "digest_entry":
                    self.digests.write(operation, update.entity.digest_entry)
                elif kind == "counter_entry":
                    self._set_counter(operation, update.entity.counter_entry)
                elif kind == "meter_entry":
                    self._set_meter(operation, update.entity.meter_entry)
                else:
                    raise _unsupported(kind)
            except EntryError as fault:
                error.canonical_code, error.message = fault.code.value[0], str(fault)
        for (table, operation), same in itertools.groupby(pending, key=lambda item: item[:2]):
            _, _, rows, entries, outcomes = zip(*same, strict=True)
            status = self._pipeline.tables[table.name].write(operation, np.array(rows)).tolist()
            for row, entry, outcome, code in zip(rows, entries, outcomes, status, strict=True):
                note = entry.controller_metadata, entry.metadata
                if code:
                    outcome.canonical_code = code
                    outcome.message = Status(code).name.lower().replace("_", " ")
                elif note != _NO_NOTE and operation != Operation.DELETE:
                    self._notes[_key(table, row)] = note
                elif self._notes:
                    self._notes.pop(_key(table, row), None)
        return errors

    def _decode(self, operation: Operation, entry: Any) -> tuple[Table, Operation, list[int]]:
        if entry.table_id not in self._tables:
            raise EntryError(f"unknown table {entry.table_id}")
        table = self._tables[entry.table_id]
        if entry.is_default_action:
            if operation != Operation.MODIFY or entry.match or entry.priority:
                raise EntryError("a default entry has no key, and can only be modified")
            code = Code.PERMISSION_DENIED if table.default_action else Code.UNIMPLEMENTED
            raise EntryError(f"{table.name}: the default entry is fixed", code)
        if entry.is_const:
            raise EntryError("a client cannot make an entry constant")
        deleting = operation == Operation.DELETE
        extras = entry.HasField("counter_data") or entry.HasField("meter_config")
        if not deleting and (extras or entry.idle_timeout_ns):
            raise EntryError(f"{table.name} has no direct counter, meter or timeout")
        if operation == Operation.MODIFY and not entry.HasField("action"):
            for row in self._with_key(table, entry):
                return table, operation, row
            raise EntryError("not found", Code.NOT_FOUND)
        row = codec.decode(table, entry, self._switch, with_action=not deleting)
        if not deleting and table.actions[row[table.action]].default_only:
            raise EntryError(f"{table.name}: that action is only a default", Code.PERMISSION_DENIED)
        return table, operation, row

    def _set_counter(self, operation: Operation, entry: Any) -> None:
        if operation != Operation.MODIFY or not entry.counter_id:
            raise EntryError("a counter must be named, and can only be modified")
        for _, cells, index in self._counter_cells(entry):
            cells[index] = entry.data.packet_count, entry.data.byte_count

    def _set_meter(self, operation: Operation, entry: Any) -> None:
        """Without a configuration, a meter goes back to passing everything."""
        if operation != Operation.MODIFY or not entry.meter_id:
            raise EntryError("a meter must be named, and can only be modified")
        config = entry.config
        if not (0 <= config.cir <= config.pir and min(config.cburst, config.pburst) >= 0):
            raise EntryError("a meter needs 0 <= cir <= pir, and bursts of 0 or more")
        words = meter_words(config.cir, config.cburst, config.pir, config.pburst)
        for _, cells, index in self._meter_cells(entry):
            cells[index] = words if entry.HasField("config") else 0

    def read(self, wanted: Any) -> Iterator[Any]:
        """The entities that a request matches. Raises `EntryError`."""
        kind = wanted.WhichOneof("entity")
        if kind == "table_entry":
            find = self._default if wanted.table_entry.is_default_action else self._entries
            for table in _select(self._tables, wanted.table_entry.table_id):
                yield from find(table, wanted.table_entry)
        elif kind == "counter_entry":
            for counter_id, cells, index in self._counter_cells(wanted.counter_entry):
                entity = p4r.Entity()
                entry = entity.counter_entry
                entry.counter_id, entry.index.index = counter_id, index
                entry.data.packet_count, entry.data.byte_count = cells[index].tolist()
                yield entity
        elif kind == "meter_entry":
            for meter_id, cells, index in self._meter_cells(wanted.meter_entry):
                entry = p4r.MeterEntry(meter_id=meter_id, index=p4r.Index(index=index))
                if found := meter_config(cells[index].tolist()):
                    config = entry.config
                    config.cir, config.cburst, config.pir, config.pburst = found
                yield p4r.Entity(meter_entry=entry)
        elif kind == "digest_entry":
            yield from self.digests.read(wanted.digest_entry)
        else:
            raise _unsupported(kind)

    def _default(self, table: Table, wanted: Any) -> Iterator[Any]:
        action = next((a for a in table.actions if a.name == table.default_action), None)
        if action is None or action.parameters:  # P4Info does not give those
            raise _unsupported(f"reading the default entry of {table.name}")
        entry = p4r.TableEntry(table_id=table.id, is_default_action=True)
        entry.action.action.action_id = action.id
        yield p4r.Entity(table_entry=entry)

    def _entries(self, table: Table, wanted: Any) -> Iterator[Any]:
        store = self._pipeline.tables[table.name]
        for row in (
            self._with_key(table, wanted) if wanted.match else store.read(self._switch).tolist()
        ):
            entity = p4r.Entity()
            entry = entity.table_entry
            codec.encode(table, row, entry, pad_ranges=False)
            entry.controller_metadata, entry.metadata = self._notes.get(_key(table, row), _NO_NOTE)
            if all(not a or a == b for a, b in zip(_filters(wanted), _filters(entry), strict=True)):
                yield entity

    def _with_key(self, table: Table, entry: Any) -> list[list[int]]:
        rows = self._pipeline.tables[table.name].read(self._switch)
        key = codec.decode(table, entry, self._switch, with_action=False)[: table.action]
        return rows[(rows[:, : table.action] == key).all(axis=1)].tolist()

    def _counter_cells(self, entry: Any) -> Iterator[tuple[int, Any, int]]:
        return self._cells(_select(self._counters, entry.counter_id), self._pipeline.counter, entry)

    def _meter_cells(self, entry: Any) -> Iterator[tuple[int, Any, int]]:
        return self._cells(_select(self._meters, entry.meter_id), self._pipeline.meter, entry)

    def _cells(
        self, arrays: list[Any], view: Callable[[str], Any], entry: Any
    ) -> Iterator[tuple[int, Any, int]]:
        """The array's id, its cells and an index, for each cell that `entry` names."""
        for array in arrays:
            cells, index = view(array.name)[self._switch], entry.index.index
            if not 0 <= index < len(cells):
                code = Code.INVALID_ARGUMENT if index < 0 else Code.OUT_OF_RANGE
                raise EntryError(f"{array.name} has no such index", code)
            for each in [index] if entry.HasField("index") else range(len(cells)):
                yield array.id, cells, each


def _key(table: Table, row: Sequence[int]) -> tuple[int, ...]:
    return table.id, *row[: table.action]


def _filters(entry: Any) -> tuple[int, int, int, bytes]:
    return entry.priority, entry.action.action.action_id, entry.controller_metadata, entry.metadata


def _unsupported(what: str | None) -> EntryError:
    if what is None:
        return EntryError("the entity is empty")
    return EntryError(f"the engine does not support {what}", Code.UNIMPLEMENTED)


def _select(by_id: dict[int, Any], wanted: int) -> list[Any]:
    """An id of 0 is a wildcard."""
    if wanted and wanted not in by_id:
        raise EntryError(f"unknown id {wanted}", Code.NOT_FOUND)
    return [by_id[wanted]] if wanted else list(by_id.values())
