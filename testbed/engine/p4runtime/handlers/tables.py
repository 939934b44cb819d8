"""A table's entries and its default entry, with their direct counters, meters and timeouts."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qroute.controlplane.p4runtime import codec
from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.controlplane.p4runtime.wire.decoder import decode_updates
from qroute.p4src.schema import SWITCH
from qroute.testbed.engine.meters import METER_WORDS
from qroute.testbed.engine.p4runtime.handlers import arrays, checks
from qroute.testbed.engine.p4runtime.handlers.checks import Code
from qroute.testbed.engine.p4runtime.handlers.idle import IdleTimers, Key
from qroute.testbed.engine.p4runtime.handlers.profiles import Profile
from qroute.testbed.engine.store import BYTES, LAST_HIT_NS, METER, PACKETS, Status, Store

_DEFAULT: Key = ()
_NO_METADATA = (0, b"")
_PLAIN_FIELDS = {"table_id", "match", "priority", "action"}


class MatchTable:
    """One table of one switch. Its methods raise `EntryError`."""

    def __init__(
        self,
        store: Store,
        switch: int,
        p4info: Any,
        profile: Profile | None,
        now_ns: Callable[[], int],
    ) -> None:
        self._store, self._switch, self._profile = store, switch, profile
        self._table = table = store.table
        self.name = table.name
        self.has_counter = any(c.direct_table_id == table.id for c in p4info.direct_counters)
        self.has_meter = any(m.direct_table_id == table.id for m in p4info.direct_meters)
        self.timers = IdleTimers(self._last_hit_ns, now_ns) if table.has_timeouts else None
        self._metadata: dict[Key, tuple[int, bytes]] = {}  # which clients keep with entries
        self._is_const = store.is_const or bool(table.info.get("isConstTable"))
        self._plain = not (profile or self.has_meter or self.timers or self._is_const)

    def plain_row(self, operation: Operation, entry: Any) -> list[int] | None:
        """The row for an update that concerns nothing but the store, and so can join a batch."""
        fields = {field.name for field, _ in entry.ListFields()}
        if not self._plain or self._metadata or not fields <= _PLAIN_FIELDS:
            return None
        if operation == Operation.MODIFY and "action" not in fields:
            return None
        row = self._decode_key(entry)
        if operation != Operation.DELETE:
            self._decode_action(entry, row)
        return row

    def plain_rows(self, operation: Operation, request: Any) -> NDArray | None:
        """The rows for a whole WriteRequest, if it has only such updates, and none is invalid."""
        if not self._plain or self._metadata or not self._table.keys:
            return None
        data, count = request.SerializeToString(), len(request.updates)
        return decode_updates(operation, self._table, data, count, self._switch)

    def write_rows(self, operation: Operation, rows: ArrayLike) -> dict[int, EntryError]:
        """Write to the store. Returns the errors, by the index of their row."""
        statuses = self._store.write(operation, np.asarray(rows, np.int64))
        return {i: self._refusal(Status(statuses[i])) for i in np.flatnonzero(statuses).tolist()}

    def _refusal(self, status: Status) -> EntryError:
        return EntryError(f"{self.name}: {status.cause}", Code[status.name])

    def write(self, operation: Operation, entry: Any) -> None:
        """Any update. If it is refused, nothing changes."""
        if entry.is_const:
            raise EntryError("a client cannot make an entry constant")
        if entry.is_default_action:
            self._write_default(operation, entry)
            return
        is_modify, has_action = operation == Operation.MODIFY, entry.HasField("action")
        if self._is_const and (has_action or not is_modify):
            raise EntryError(f"{self.name}: its entries are constant", Code.PERMISSION_DENIED)
        row = self._decode_key(entry)
        if operation == Operation.DELETE:
            self._delete(row)
            return
        self._check_resources(entry)
        meter = arrays.decode_meter(entry, "meter_config")
        if is_modify and not has_action:
            self._find(row)
        else:
            self._put(operation, entry, row)
        self._keep_metadata(self._store.key_of(row), entry)
        if entry.HasField("counter_data"):
            self.set_counter(row, entry.counter_data)
        if self.has_meter:
            self.meter(row)[:] = meter
        if self.timers:
            self.timers.set(self._store.key_of(row), entry.idle_timeout_ns)

    def _put(self, operation: Operation, entry: Any, row: list[int]) -> None:
        profile, column = self._profile, self._table.reference
        if profile is None or column is None:
            self._decode_action(entry, row)
            self._write_row(operation, row)
            return
        former = self._find(row) if operation == Operation.MODIFY else None
        row[column] = profile.hold(entry.action)
        try:
            self._write_row(operation, row)
        except EntryError:
            profile.release(row[column])
            raise
        if former:
            profile.release(former[column])

    def _delete(self, row: list[int]) -> None:
        former = self._find(row)
        self._write_row(Operation.DELETE, row)
        self._metadata.pop(self._store.key_of(row), None)
        if self._profile and self._table.reference:
            self._profile.release(former[self._table.reference])
        if self.timers:
            self.timers.remove(self._store.key_of(row))

    def _write_row(self, operation: Operation, row: list[int]) -> None:
        if errors := self.write_rows(operation, [row]):
            raise errors[0]

    def _write_default(self, operation: Operation, entry: Any) -> None:
        """Without an action, it goes back to the program's."""
        if operation != Operation.MODIFY or entry.match or entry.priority or entry.idle_timeout_ns:
            raise EntryError("a default entry has no key or timeout, and can only be modified")
        if self._store.default_is_const or self._table.default_action or self._profile:
            raise EntryError(f"{self.name}: the default entry is constant", Code.PERMISSION_DENIED)
        self._check_resources(entry)
        if entry.HasField("counter_data") or entry.HasField("meter_config"):
            raise checks.unsupported("a default entry's direct counter or meter")
        if not entry.HasField("action"):
            self._store.set_default(self._switch, None)
            self._metadata.pop(_DEFAULT, None)
            return
        row = [0] * len(self._table.columns)
        row[SWITCH] = self._switch
        if codec.decode_action(self._table, entry.action.action, row).table_only:
            cause = f"{self.name}: that action cannot be the default"
            raise EntryError(cause, Code.PERMISSION_DENIED)
        self._store.set_default(self._switch, row)
        self._keep_metadata(_DEFAULT, entry)

    def _decode_key(self, entry: Any) -> list[int]:
        if not self._table.keys:
            raise EntryError(f"{self.name} has no key, and so only a default entry")
        return codec.decode_key(self._table, entry, self._switch)

    def _decode_action(self, entry: Any, row: list[int]) -> None:
        if codec.decode_action(self._table, entry.action.action, row).default_only:
            raise EntryError(f"{self.name}: that action is only a default", Code.PERMISSION_DENIED)

    def _check_resources(self, entry: Any) -> None:
        if entry.HasField("counter_data") and not self.has_counter:
            raise EntryError(f"{self.name} has no direct counter")
        if entry.HasField("meter_config") and not self.has_meter:
            raise EntryError(f"{self.name} has no direct meter")
        if entry.idle_timeout_ns and not self.timers:
            raise EntryError(f"{self.name} has no idle timeout")
        if entry.idle_timeout_ns < 0 or entry.HasField("time_since_last_hit"):
            raise EntryError("a write needs a timeout of 0 or more, and no time_since_last_hit")
        arrays.refuse_colour_counters(entry, "meter_counter_data")

    def _keep_metadata(self, key: Key, entry: Any) -> None:
        self._metadata[key] = entry.controller_metadata, entry.metadata
        if self._metadata[key] == _NO_METADATA:
            del self._metadata[key]

    def read(self, wanted: Any) -> Iterator[Any]:
        """The entries that a request matches, with the direct resources that it asks for."""
        arrays.refuse_colour_counters(wanted, "meter_counter_data")
        asks_idle_time = wanted.HasField("time_since_last_hit")
        if asks_idle_time and (wanted.is_default_action or (wanted.table_id and not self.timers)):
            raise EntryError(f"{self.name}: that entry has no idle timeout")
        if wanted.is_default_action:
            yield p4r.Entity(table_entry=self._default_entry(wanted))
            return
        filters = [(i, value) for i, value in enumerate(_filters(wanted)) if value]
        for row in self.select(wanted):
            entity = p4r.Entity()
            entry = entity.table_entry
            self._describe(row, entry)
            if self.has_counter and wanted.HasField("counter_data"):
                self.get_counter(row, entry.counter_data)
            if self.has_meter and wanted.HasField("meter_config"):
                arrays.encode_meter(self.meter(row).tolist(), entry.meter_config)
            if self.timers and asks_idle_time:
                entry.time_since_last_hit.elapsed_ns = self.timers.idle_ns(self._store.key_of(row))
            if not filters or all(_filters(entry)[i] == value for i, value in filters):
                yield entity

    def _default_entry(self, wanted: Any) -> Any:
        if wanted.match or wanted.priority:
            raise EntryError("a default entry has no key")
        table, row = self._table, self._store.default(self._switch)
        entry = p4r.TableEntry(table_id=table.id, is_default_action=True)
        entry.controller_metadata, entry.metadata = self._metadata.get(_DEFAULT, _NO_METADATA)
        if row is not None:
            codec.encode_action(table, row.tolist(), entry.action.action)
        elif "NoAction" in table.action_index:
            entry.action.action.action_id = table.actions[table.action_index["NoAction"]].id
        return entry

    def _describe(self, row: list[int], entry: Any) -> None:
        table, key = self._table, self._store.key_of(row)
        self.describe_key(row, entry)
        if self._profile and table.reference and row[table.reference]:
            self._profile.describe(row[table.reference], entry.action)
        else:
            codec.encode_action(table, row, entry.action.action)
        if key in self._metadata:
            entry.controller_metadata, entry.metadata = self._metadata[key]
        if self._is_const:
            entry.is_const = True
        if self.timers:
            entry.idle_timeout_ns = self.timers.timeout_ns(key)

    def describe_key(self, row: list[int], entry: Any) -> None:
        """Fill in what identifies a TableEntry."""
        codec.encode_key(self._table, row, entry, pad_ranges=False)

    def idle_entries(self) -> Iterator[Any]:
        """The entries whose timeout has just expired, without their actions."""
        for key in self.timers.expired() if self.timers else ():
            entry = p4r.TableEntry()
            self._describe(self._find(self._row(key)), entry)
            entry.ClearField("action")
            yield entry

    def select(self, wanted: Any) -> list[list[int]]:
        """The row with a request's match, if there is one; without a match, all of its priority."""
        if wanted.match:
            found = self._store.find(self._decode_key(wanted))
            return [] if found is None else [found.tolist()]
        rows = self._store.read(self._switch).tolist()
        return [row for row in rows if wanted.priority in (0, row[self._table.priority])]

    def find(self, entry: Any) -> list[int]:
        """The row with an entry's key, which must exist."""
        return self._find(self._decode_key(entry))

    def _find(self, row: list[int]) -> list[int]:
        found = self._store.find(row)
        if found is None:
            raise self._refusal(Status.NOT_FOUND)
        return list(found.tolist())

    def _row(self, key: Key) -> list[int]:
        return [*key, *[0] * (len(self._table.columns) - len(key))]

    def _direct(self, row: list[int]) -> NDArray:
        cells = self._store.direct(row)
        assert cells is not None  # `check_p4info` has seen to that
        return cells

    def _last_hit_ns(self, key: Key) -> int:
        return int(self._direct(self._row(key))[LAST_HIT_NS])

    def get_counter(self, row: list[int], data: Any) -> None:
        """Fill in a CounterData from an entry's direct counter."""
        data.packet_count, data.byte_count = self._direct(row)[[PACKETS, BYTES]].tolist()

    def set_counter(self, row: list[int], data: Any) -> None:
        """Set an entry's direct counter from a CounterData."""
        self._direct(row)[[PACKETS, BYTES]] = data.packet_count, data.byte_count

    def meter(self, row: list[int]) -> NDArray:
        """A live view of the words of an entry's direct meter."""
        return self._direct(row)[METER : METER + METER_WORDS]


def _filters(entry: Any) -> tuple[int, int, bytes, bool]:
    """What a read can ask of entries, besides their key."""
    return entry.action.action.action_id, entry.controller_metadata, entry.metadata, entry.is_const


class Tables:
    """A switch's tables, for the entity `TableEntry`."""

    def __init__(self, by_id: dict[int, MatchTable]) -> None:
        self._by_id = by_id

    def write(self, operation: Operation, entry: Any) -> None:
        """Pass an entry to its table."""
        checks.named(self._by_id, entry.table_id, "table").write(operation, entry)

    def read(self, wanted: Any) -> Iterator[Any]:
        """From one table, or from all."""
        for table in checks.selected(self._by_id, wanted.table_id, "table"):
            yield from table.read(wanted)
