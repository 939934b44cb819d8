"""Direct counters and meters as entities of their own, which name their table entry."""

from collections.abc import Iterator
from typing import Any

from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.testbed.engine.p4runtime.handlers import arrays, checks
from qroute.testbed.engine.p4runtime.handlers.tables import MatchTable


class DirectCounters:
    """A switch's direct counters."""

    def __init__(self, tables: dict[int, MatchTable]) -> None:
        self._tables = {number: table for number, table in tables.items() if table.has_counter}

    def write(self, operation: Operation, entry: Any) -> None:
        """Without data, a counter stays as it is."""
        table, row = _written(self._tables, operation, entry, "direct counter")
        if entry.HasField("data"):
            table.set_counter(row, entry.data)

    def read(self, wanted: Any) -> Iterator[Any]:
        """One entity for each table entry."""
        for table, row in _read(self._tables, wanted, "direct counter"):
            entry = p4r.DirectCounterEntry()
            table.describe_key(row, entry.table_entry)
            table.get_counter(row, entry.data)
            yield p4r.Entity(direct_counter_entry=entry)


class DirectMeters:
    """A switch's direct meters."""

    def __init__(self, tables: dict[int, MatchTable]) -> None:
        self._tables = {number: table for number, table in tables.items() if table.has_meter}

    def write(self, operation: Operation, entry: Any) -> None:
        """Without a configuration, a meter goes back to passing everything."""
        arrays.refuse_colour_counters(entry, "counter_data")
        table, row = _written(self._tables, operation, entry, "direct meter")
        table.meter(row)[:] = arrays.decode_meter(entry, "config")

    def read(self, wanted: Any) -> Iterator[Any]:
        """One entity for each table entry."""
        arrays.refuse_colour_counters(wanted, "counter_data")
        for table, row in _read(self._tables, wanted, "direct meter"):
            entry = p4r.DirectMeterEntry()
            table.describe_key(row, entry.table_entry)
            arrays.encode_meter(table.meter(row).tolist(), entry.config)
            yield p4r.Entity(direct_meter_entry=entry)


def _written(
    tables: dict[int, MatchTable], operation: Operation, entry: Any, kind: str
) -> tuple[MatchTable, list[int]]:
    checks.check_modify(operation, kind)
    table = _table(tables, entry.table_entry, kind)
    return table, table.find(entry.table_entry)


def _read(
    tables: dict[int, MatchTable], wanted: Any, kind: str
) -> Iterator[tuple[MatchTable, list[int]]]:
    entry = wanted.table_entry
    is_wildcard = not (entry.table_id or entry.is_default_action)
    for table in tables.values() if is_wildcard else [_table(tables, entry, kind)]:
        for row in [table.find(entry)] if entry.match else table.select(entry):
            yield table, row


def _table(tables: dict[int, MatchTable], entry: Any, kind: str) -> MatchTable:
    if entry.is_default_action:
        raise checks.unsupported(f"a default entry's {kind}")
    if entry.table_id not in tables:
        raise EntryError(f"there is no table {entry.table_id} with a {kind}")
    return tables[entry.table_id]
