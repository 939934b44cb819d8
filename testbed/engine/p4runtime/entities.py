"""All that one switch holds, as P4Runtime writes and reads it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.config import p4info_of
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.support.errors import InputError
from qroute.testbed.engine.p4runtime.agreement import check_p4info
from qroute.testbed.engine.p4runtime.handlers import checks
from qroute.testbed.engine.p4runtime.handlers.arrays import Counters, Meters, Registers
from qroute.testbed.engine.p4runtime.handlers.digests import Digests
from qroute.testbed.engine.p4runtime.handlers.direct import DirectCounters, DirectMeters
from qroute.testbed.engine.p4runtime.handlers.profiles import Profiles
from qroute.testbed.engine.p4runtime.handlers.replication import Replication
from qroute.testbed.engine.p4runtime.handlers.tables import MatchTable, Tables
from qroute.testbed.engine.p4runtime.handlers.value_sets import ValueSets
from qroute.testbed.engine.pipeline import Pipeline

_OPERATIONS = {int(operation): operation for operation in Operation}


class _Handler(Protocol):
    """What serves one kind of entity. Both methods raise `EntryError`."""

    def write(self, operation: Operation, entry: Any, /) -> None: ...

    def read(self, wanted: Any, /) -> Iterator[Any]: ...


class _Waiting(NamedTuple):
    """A table entry that is checked, and not yet written."""

    table: MatchTable
    operation: Operation
    row: list[int]
    outcome: Any


class Entities:
    """`now_ns` reads the run clock. Whoever empties the switch makes a new one.

    Raises `InputError` if the program's P4Info does not describe it.
    """

    def __init__(
        self, pipeline: Pipeline, switch: int, now_ns: Callable[[], int] = lambda: 0
    ) -> None:
        check_p4info(pipeline.program)
        p4info = p4info_of(pipeline.program)
        profiles = Profiles(pipeline, switch, p4info)
        self._tables: dict[int, MatchTable] = {}
        for table in pipeline.program.schema.tables.values():
            store, profile = pipeline.tables[table.name], profiles.by_id.get(table.profile_id)
            self._tables[table.id] = MatchTable(store, switch, p4info, profile, now_ns)
        self.has_timeouts = any(table.timers for table in self._tables.values())
        self.digests = Digests(p4info, now_ns)
        self._handlers: dict[str, _Handler] = {
            "table_entry": Tables(self._tables),
            "action_profile_member": profiles,
            "action_profile_group": profiles,
            "counter_entry": Counters(pipeline, switch, p4info),
            "direct_counter_entry": DirectCounters(self._tables),
            "meter_entry": Meters(pipeline, switch, p4info),
            "direct_meter_entry": DirectMeters(self._tables),
            "register_entry": Registers(pipeline, switch, p4info),
            "value_set_entry": ValueSets(pipeline, switch, p4info),
            "packet_replication_engine_entry": Replication(pipeline, switch),
            "digest_entry": self.digests,
        }

    def write_request(self, request: Any) -> list[Any]:
        """Apply a WriteRequest. Returns the outcome of each update if any fails, and else none.

        A kernel decodes a request that does the same to plain entries of one table.
        """
        if not request.updates:
            return []
        first = request.updates[0]
        operation = _OPERATIONS.get(first.type)
        table = self._tables.get(first.entity.table_entry.table_id)
        if not (operation and table) or (rows := table.plain_rows(operation, request)) is None:
            outcomes = self.write(request.updates)
            return outcomes if any(outcome.canonical_code for outcome in outcomes) else []
        faults = table.write_rows(operation, rows)
        outcomes = [p4r.Error() for _ in rows] if faults else []
        for index, fault in faults.items():
            _record(fault, outcomes[index])
        return outcomes

    def write(self, updates: Sequence[Any]) -> list[Any]:
        """Apply updates in order, and return the outcome of each.

        Plain table entries that follow each other go to their store together, which is quicker.
        """
        outcomes = [p4r.Error() for _ in updates]
        waiting: list[_Waiting] = []
        for update, outcome in zip(updates, outcomes, strict=True):
            try:
                operation, entity = _OPERATIONS.get(update.type), update.entity
                if operation is None:
                    raise EntryError("unknown type of update")
                entry = entity.table_entry
                table = self._tables.get(entry.table_id)
                if table and (row := table.plain_row(operation, entry)):
                    waiting.append(_Waiting(table, operation, row, outcome))
                else:
                    _flush(waiting)
                    handler, message = self._handler_of(entity)
                    handler.write(operation, message)
            except EntryError as fault:
                _record(fault, outcome)
            except InputError as fault:  # one of the pipeline's own limits
                _record(EntryError(str(fault)), outcome)
        _flush(waiting)
        return outcomes

    def read(self, wanted: Any) -> Iterator[Any]:
        """The entities that a request matches. Raises `EntryError`."""
        handler, message = self._handler_of(wanted)
        return handler.read(message)

    def idle_entries(self) -> list[Any]:
        """The table entries whose timeout has expired. Each comes again after another timeout."""
        return [entry for table in self._tables.values() for entry in table.idle_entries()]

    def _handler_of(self, entity: Any) -> tuple[_Handler, Any]:
        kind = entity.WhichOneof("entity")
        if kind is None:
            raise EntryError("the entity is empty")
        if kind not in self._handlers:
            raise checks.unsupported(kind)
        return self._handlers[kind], getattr(entity, kind)


def _flush(waiting: list[_Waiting]) -> None:
    for (table, operation), same in itertools.groupby(waiting, key=lambda item: item[:2]):
        batch = list(same)
        for index, fault in table.write_rows(operation, [item.row for item in batch]).items():
            _record(fault, batch[index].outcome)
    waiting.clear()


def _record(fault: EntryError, outcome: Any) -> None:
    outcome.canonical_code, outcome.message = fault.code.value[0], str(fault)
